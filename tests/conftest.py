import gc
import logging
import os
from pathlib import Path

import pytest
import torch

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
    PYTHONPATH=os.pathsep.join(filter(None, [*_SUPPORT, os.environ.get("PYTHONPATH")])),
    RAY_ADDRESS="local",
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
    items.sort(
        key=lambda item: ("cluster" not in item.fixturenames, "methods" not in item.path.parts)
    )
    gc.freeze()  # else every full collection walks torch's, Ray's and MLflow's modules


@pytest.fixture
def messages(caplog):
    """What geosemi tells the user."""
    caplog.set_level(logging.INFO, "geosemi")
    return caplog


@pytest.fixture(autouse=True)
def runs_in_a_temporary_folder(tmp_path, tmp_path_factory, monkeypatch):
    monkeypatch.setenv("GEOSEMI_RUNS", str(tmp_path / "runs"))
    monkeypatch.setenv("GEOSEMI_CACHE_DIR", str(tmp_path_factory.getbasetemp()))
