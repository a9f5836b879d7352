"""What the user is told, and what is tried next, when a GPU fails."""

import pytest
import torch

import geosemi
from geosemi import GeosemiError
from geosemi.engine.failures import DIED, first_cause
from geosemi.methods.single_network import SingleNetworkMethod
from geosemi.runtime.resources import Capacity, NodeGroup
from geosemi.settings import ComputeConfig
from geosemi.tracking.server import TrackingServer
from support import SHORT, make_model, write_dataset, write_scene


@pytest.mark.parametrize("passes_needed", [4, 8])
def test_a_step_that_does_not_fit_is_split_until_it_does(
    tmp_path, monkeypatch, messages, passes_needed
):
    step = SingleNetworkMethod.step

    def on_a_small_gpu(method, batch):
        if method.config.accumulate < passes_needed:
            raise torch.OutOfMemoryError("CUDA out of memory. Tried to allocate 2 GiB.")
        return step(method, batch)

    monkeypatch.setattr(SingleNetworkMethod, "step", on_a_small_gpu)
    settings = SHORT | {"batch_size": 4, "data": write_dataset(tmp_path / "d")}
    if passes_needed > 4:
        with pytest.raises(GeosemiError, match="however the batch is split"):
            geosemi.train("segment", **settings)
    else:
        assert geosemi.train("segment", **settings).metrics["model_step"] == 6
    assert messages.text.count("training continues with --accumulate") == 2


@pytest.mark.skipif(torch.cuda.is_available(), reason="it needs a GPU that does not work")
def test_a_gpu_that_is_counted_but_does_not_work_is_named(tmp_path, monkeypatch):
    monkeypatch.setattr("torch.cuda.device_count", lambda: 1)
    make_model().save(str(tmp_path / "model"))
    write_scene(tmp_path, "a")
    unusable = pytest.raises(GeosemiError, match=r"GPU 0 of .* cannot be used .* --device cpu")
    with unusable:
        geosemi.predict(tmp_path / "model", tmp_path / "images", out=tmp_path / "maps")
    with unusable:
        geosemi.train("segment", data=write_dataset(tmp_path / "d"), profile="cpu", **SHORT)


def test_the_worker_that_failed_first_gives_the_cause():
    collateral = "RuntimeError: Connection closed by peer [10.0.0.2]:4711"
    assert first_cause([collateral, "ValueError: own"]) == "ValueError: own"
    assert [first_cause([collateral]), first_cause([])] == [DIED, None]


def test_from_an_empty_cluster_training_takes_all_gpus_of_one_node():
    head = NodeGroup(0, 0)
    capacity = Capacity([head], [NodeGroup(24, 4, 2), NodeGroup(7, 0, 4), head])
    assert capacity.plan_training(ComputeConfig(), batch_size=8)[:2] == (4, True)


def test_databricks_is_asked_for_an_experiments_path_at_once(monkeypatch):
    monkeypatch.setenv("MLFLOW_TRACKING_URI", "databricks")
    with pytest.raises(GeosemiError, match="MLFLOW_EXPERIMENT_NAME"):
        TrackingServer(".")
