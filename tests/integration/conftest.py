import json
import os
import shlex
import shutil
import subprocess
import sys

import pytest
from commands import TOOLS, Cluster, local_cluster

from datasets_ingest.sources.synthetic import generate_minifrance
from support import REAL_DATA


@pytest.fixture(scope="session")
def running_cluster(tmp_path_factory):
    """Real Ray, MLflow and S3, with real orthophotos in the bucket where there are some."""
    state, data = tmp_path_factory.mktemp("cluster"), tmp_path_factory.mktemp("data") / "tiles"
    real = REAL_DATA / "ign-sample"
    for folder in real.glob("*/*/"):
        (copy := data / folder.relative_to(real)).mkdir(parents=True)
        for tile in sorted(folder.glob("*.tif"))[:4]:
            shutil.copy(tile, copy)
    if not real.exists():
        generate_minifrance(str(data))
    printed = local_cluster("start", "--any-ports", "--state", state, "--data", data)
    try:
        dump = shlex.join(
            [sys.executable, "-c", "import os, json; print(json.dumps(dict(os.environ)))"]
        )
        evaluated = subprocess.check_output(["bash", "-c", f"{printed}\n{dump}"])
        variables = json.loads(evaluated) | {"PATH": f"{TOOLS}{os.pathsep}{os.environ['PATH']}"}
        cluster = Cluster(state, data, printed, variables)
        yield cluster
        processes = cluster.processes()
    finally:
        local_cluster("stop", "--state", state)
    assert not [p for p in processes if p.is_running() and p.status() != "zombie"]


@pytest.fixture
def cluster(running_cluster, runs_in_a_temporary_folder, monkeypatch):
    for name, value in running_cluster.variables.items():
        monkeypatch.setenv(name, value)
    return running_cluster
