import gc
import logging
import os
import sqlite3
from contextlib import closing
from pathlib import Path

import pytest
import torch
from PIL import Image

from geosemi.process import take_over_process

_SUPPORT = [str(Path(__file__).parent / folder) for folder in ("support", "support/startup")]

# No test may reach a real account, cluster or server that the developer's shell points at.
for name in list(os.environ):
    if name.startswith(("AWS_", "AZURE_", "GEOSEMI_", "GOOGLE_", "GS_", "HF_", "MLFLOW_", "RAY_")):
        del os.environ[name]
os.environ.update(
    AWS_ACCESS_KEY_ID="testing",
    AWS_SECRET_ACCESS_KEY="testing",
    AWS_DEFAULT_REGION="us-east-1",
    AWS_EC2_METADATA_DISABLED="true",
    CPL_AWS_AUTODETECT_EC2="NO",
    HF_HUB_CACHE=str(Path(__file__).parent / "no-hub-cache"),
    HF_HUB_OFFLINE="1",
    MLFLOW_DISABLE_TELEMETRY="true",
    MLFLOW_MODEL_CATALOG_URI="",
    OMP_WAIT_POLICY="PASSIVE",  # a thread that spins would take the other lane's core
    OPENBLAS_NUM_THREADS="1",  # its threads spin while NumPy and SciPy are imported
    PYTHONPATH=os.pathsep.join(filter(None, [*_SUPPORT, os.environ.get("PYTHONPATH")])),
    RAY_ADDRESS="local",
    # Ray's polling and its spare workers would take about a fifth of a core.
    LOG_NAME_UPDATE_INTERVAL_S="1",
    RAY_LOG_MONITOR_MANY_FILES_THRESHOLD="0",
    RAY_metrics_report_interval_ms="60000",
    RAY_prestart_worker_first_driver="0",
    REPORTER_UPDATE_INTERVAL_MS="60000",
    SCAN_EVENT_DIR_INTERVAL_SECONDS="60",
)
torch.set_num_threads(1)  # tiny networks gain nothing from more, and the other lane needs a core
take_over_process()
pytest.register_assert_rewrite("support")


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    """Keep a file's tests in one process, for their fixtures, and all on the cluster in one.

    The longest groups start first.
    """
    for item in items:
        group = "cluster" if "cluster" in item.fixturenames else item.path.stem
        item.add_marker(pytest.mark.xdist_group(group))
        if "three_workers" in item.fixturenames:
            item.add_marker(pytest.mark.slow)
    items.sort(
        key=lambda item: ("cluster" not in item.fixturenames, "methods" not in item.path.parts)
    )
    gc.freeze()  # else every full collection walks torch's, Ray's and MLflow's modules


@pytest.hookimpl(wrapper=True)
def pytest_runtest_protocol(item):
    """Rendering figures is about half of a tiny run's time.

    So figures are built but not rendered, except in `integration` and where a test asks for it.
    """
    with pytest.MonkeyPatch.context() as patch:
        if "integration" not in item.path.parts and not item.get_closest_marker("renders"):
            patch.setattr("matplotlib.figure.Figure.savefig", _save_blank)
        return (yield)


def _save_blank(figure, file, **options):
    Image.new("RGB", (1, 1)).save(file, "png")


@pytest.fixture(autouse=True)
def one_thread():
    """A test that calls a worker directly would leave all later ones with its threads."""
    yield
    torch.set_num_threads(1)


@pytest.fixture(scope="session", autouse=True)
def mlflow_schema_made_once():
    """MLflow's migrations take a second for each new SQLite file, so later files copy the first."""
    from mlflow.store.db import utils

    migrate, first = utils._initialize_tables, sqlite3.connect(":memory:", check_same_thread=False)

    def initialise(engine):
        if engine.dialect.name != "sqlite":
            return migrate(engine)
        with closing(sqlite3.connect(engine.url.database)) as database:
            if first.execute("SELECT 1 FROM sqlite_master").fetchone():
                return first.backup(database)
            migrate(engine)
            return database.backup(first)

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(utils, "_initialize_tables", initialise)
        yield


@pytest.fixture
def messages(caplog):
    """What geosemi tells the user."""
    caplog.set_level(logging.INFO, "geosemi")
    return caplog


@pytest.fixture(autouse=True)
def runs_in_a_temporary_folder(tmp_path, tmp_path_factory, monkeypatch):
    monkeypatch.setenv("GEOSEMI_RUNS", str(tmp_path / "runs"))
    monkeypatch.setenv("GEOSEMI_CACHE_DIR", str(tmp_path_factory.getbasetemp()))
