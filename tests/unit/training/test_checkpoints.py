import threading

import pytest
import torch

from geosemi import GeosemiError
from geosemi.training.checkpoints import BackgroundWriter, Checkpoints


def test_a_tree_comes_back_whole_with_its_strides(tmp_path):
    weight = torch.randn(4, 3, 2, 2).contiguous(memory_format=torch.channels_last)
    plain = {"keys": {0: [1.5, None, "text"]}, "tensor": "not one", "empty": {}}
    Checkpoints(str(tmp_path)).save(1, {**plain, "w": weight, "tied": weight, "n": torch.tensor(3)})
    loaded = Checkpoints(str(tmp_path)).load_latest(print)
    assert {key: loaded[key] for key in plain} == plain
    assert torch.equal(loaded["tied"], weight)
    assert (loaded["w"].stride(), loaded["n"].item()) == (weight.stride(), 3)


@pytest.mark.parametrize(
    "spoil", [lambda b: b"", lambda b: b[: len(b) // 2], lambda b: b[:-100] + bytes(100)]
)
def test_a_damaged_checkpoint_is_passed_over_and_two_are_kept(tmp_path, spoil):
    checkpoints = Checkpoints(str(tmp_path))
    (tmp_path / ".abandoned.partial").touch()
    for step in (1, 2, 3):
        checkpoints.save(step, {"step": step, "w": torch.ones(1000)})
    earlier, latest = sorted(tmp_path.iterdir())
    latest.write_bytes(spoil(latest.read_bytes()))
    damaged = []
    assert checkpoints.load_latest(damaged.append)["step"] == 2
    assert damaged == [str(latest)]
    assert earlier.name == "step-00000002.safetensors"


class Held(Checkpoints):
    """Writes only once it is released."""

    def __init__(self, folder):
        super().__init__(str(folder))
        self.released = threading.Event()

    def write(self, *arguments):
        assert self.released.wait(60)
        super().write(*arguments)


def test_a_background_save_returns_before_the_write_with_the_state_as_it_was(tmp_path):
    writer, weight = BackgroundWriter(checkpoints := Held(tmp_path)), torch.zeros(3)
    writer.save(1, {"w": weight})
    weight += 1
    assert checkpoints.steps() == []
    checkpoints.released.set()
    writer.close()
    assert checkpoints.load_latest()["w"].tolist() == [0, 0, 0]


def test_a_background_write_that_fails_stops_the_next_save(tmp_path):
    (tmp_path / "file").touch()
    writer = BackgroundWriter(Checkpoints(str(tmp_path / "file/checkpoints")))
    writer.save(1, {})
    with pytest.raises(GeosemiError, match="file/checkpoints"):
        writer.save(2, {})
