"""The contract that every registered method inherits."""

from dataclasses import replace

import pytest
import torch
from torch import distributed, multiprocessing

from datasets_ingest.classes import NODATA, UNLABELLED
from geosemi.methods import METHODS
from geosemi.nets.segmenter import Segmenter
from geosemi.training.backend import TorchBackend
from geosemi.training.loop import DivergedError
from geosemi.workflows.loopback import LOOPBACK_ONLY
from support import ingest_here, write_dataset
from training_support import CPU, StopError, Training, assert_identical

pytestmark = pytest.mark.parametrize("name", METHODS)


@pytest.fixture(scope="module")
def store(tmp_path_factory):
    return ingest_here(write_dataset(tmp_path_factory.mktemp("methods") / "d"))


def test_it_learns_and_keeps_its_best_validated_weights(name, store, tmp_path):
    training = Training(name, store, steps=90, width=8).run(tmp_path)
    history = [row.values for row in training.loop.history]
    assert history[-1]["loss/cross_entropy"] < history[0]["loss/cross_entropy"] / 2
    best = max(values["val_windows/miou"] for values in history)
    assert best > 0.7
    reloaded = Segmenter(training.method.predictor.spec).to(memory_format=torch.channels_last)
    reloaded.load_state_dict(training.loop.state_dict()["best"]["weights"])
    assert training.validator()(reloaded).miou == best


@pytest.mark.parametrize(("bands", "dtype"), [(1, "float32"), (13, "uint16")])
def test_any_bands_and_odd_windows_work(name, tmp_path, bands, dtype):
    store = ingest_here(write_dataset(tmp_path / "d", bands=bands, dtype=dtype))
    training = Training(name, store, steps=3, window=37).run(tmp_path / "out")
    assert training.method.predictor(torch.zeros(1, bands, 5, 43)).shape == (1, 3, 5, 43)


@pytest.mark.parametrize("fill", [UNLABELLED, NODATA])
def test_a_batch_without_labels_is_finite_and_teaches_only_through_the_auxiliary_loss(
    name, store, fill
):
    training = Training(name, store)
    batch = next(training.batches())
    terms = training.method.step(replace(batch, target=torch.full_like(batch.target, fill)))
    assert terms["cross_entropy"] == 0
    assert terms["total"].isfinite()
    gradient = next(training.method.predictor.backbone.parameters()).grad
    assert gradient.isfinite().all()
    assert gradient.any() == (training.method.uses_unlabelled and fill == UNLABELLED)


@pytest.mark.parametrize("precision", ["auto", "float32"])
def test_resuming_is_exact(name, store, tmp_path, precision):
    unbroken = Training(name, store, precision=precision).run(tmp_path / "a")
    with pytest.raises(StopError):
        Training(name, store, precision=precision).run(tmp_path / "b", stop_after=4)
    resumed = Training(name, store, precision=precision).run(tmp_path / "b")
    assert_identical(resumed.weights(), unbroken.weights())
    assert [row.step for row in resumed.loop.history] == [3, 6]


def test_float16_scales_its_gradients_and_checkpoints_the_scale(name, store, tmp_path):
    first = Training(name, store, steps=1, batch_size=1, precision="float16")
    first.backend.scaler.load_state_dict(first.backend.scaler.state_dict() | {"scale": 8.0})
    first.run(tmp_path)
    second = Training(name, store, steps=1, precision="float16").run(tmp_path)
    assert second.backend.scaler.get_scale() == 8


def test_divergence_stops_before_it_is_checkpointed(name, store, tmp_path):
    with pytest.raises(DivergedError, match="Lower --learning-rate"):
        Training(name, store, learning_rate=1e30).run(tmp_path)
    assert not list(tmp_path.glob("*.safetensors"))


def _train_as_one_of_three(rank, name, store, folder):
    torch.set_num_threads(1)
    distributed.init_process_group("gloo", f"file://{folder}/rendezvous", rank=rank, world_size=3)
    mean = TorchBackend(CPU, "auto").global_mean(torch.tensor(12.0 * rank), torch.tensor(rank))
    unbroken = Training(name, store).run(folder / "a")
    with pytest.raises(StopError):
        Training(name, store).run(folder / "b", stop_after=4)
    resumed = Training(name, store).run(folder / "b")
    torch.save([mean, unbroken.weights(), resumed.weights()], folder / f"{rank}.pt")
    distributed.destroy_process_group()


def test_three_workers_stay_in_step_and_resume_exactly(name, store, tmp_path, monkeypatch):
    monkeypatch.setenv("GLOO_SOCKET_IFNAME", LOOPBACK_ONLY["GLOO_SOCKET_IFNAME"])
    multiprocessing.spawn(_train_as_one_of_three, (name, store, tmp_path), nprocs=3)
    means, unbroken, resumed = zip(
        *(torch.load(tmp_path / f"{rank}.pt") for rank in range(3)), strict=True
    )
    assert sum(means) / 3 == (0 + 12 + 24) / (0 + 1 + 2)
    for weights in (*unbroken, *resumed):
        assert_identical(weights, unbroken[0])
