"""The training loop on a store, without Ray."""

import os

import pytest
import torch
from torch import distributed, multiprocessing

from geosemi.feed.pseudo_labelled import PseudoLabels
from geosemi.feed.reader import RawBatch, SampleReader, WindowSource
from geosemi.feed.sampler import FeedConfig, validation_samples
from geosemi.feed.tiling import WINDOW, choose_windows
from geosemi.methods import SEGMENTERS
from geosemi.methods.base import Context
from geosemi.methods.segmentation.stages import Fitted, Taught
from geosemi.nets.inputs import Normaliser
from geosemi.runtime.loopback import LOOPBACK_ONLY
from geosemi.training.backend import TorchBackend
from geosemi.training.batches import device_batches
from geosemi.training.checkpoints import Checkpoints
from geosemi.training.loop import Loop, LoopConfig
from geosemi.training.validation import WindowValidator

CPU = torch.device("cpu")
WITH_A_LOOP = [name for name, kind in SEGMENTERS.items() if not issubclass(kind, Fitted)]


class StopError(Exception):
    pass


class Trial:
    """Needs `method`, `loop`, `batches` and `validator`."""

    def run(self, folder, stop_after=None):
        checkpoints = Checkpoints(str(folder))
        if state := checkpoints.load_latest(print):
            self.loop.load_state_dict(state)

        def on_step(step, row):
            if step == stop_after:
                raise StopError

        self.loop.run(self.batches(), self.validator(), checkpoints, on_step)
        return self

    def weights(self):
        """Of all networks, and any other tensors that the method keeps."""
        parts = self.method.state
        return {name: part.state_dict() for name, part in parts.items() if "optimiser" not in name}


class Training(Trial):
    def __init__(
        self,
        method,
        store,
        steps=6,
        window=32,
        batch_size=6,
        precision="auto",
        every=3,
        weights=None,
        compile=False,
        **options,
    ):
        torch.manual_seed(0)
        self.store, self.backend = store, TorchBackend(CPU, precision, compile)
        self.feed = FeedConfig(window=window, batch_size=batch_size)
        manifest, kind = store.manifest, SEGMENTERS[method]
        options = {"width": 4, "learning_rate": 1e-2, "schedule": "cosine"} | options
        bands, pixels = len(manifest.bands.names), manifest.class_pixels("labeled")
        context = Context(bands, manifest.legend, pixels, steps, self.backend, weights)
        self.method = kind(kind.config_type(**options), context)
        config = LoopConfig(steps=steps, log_every=every, val_every=every, checkpoint_every=every)
        self.loop = Loop(self.method, self.backend, config, seed=0)
        self.normalise = Normaliser(manifest.bands, CPU)

    def batches(self):
        pool = true_pseudo_labels(self.store) if isinstance(self.method, Taught) else None
        read = WindowSource(self.store, self.feed, self.method.uses_unlabelled, pool).open()
        backend = self.backend
        share = self.feed.batch_size // backend.workers
        raw = (
            RawBatch(step, share, read([step], backend.rank, backend.workers))
            for step in range(self.loop.step, self.method.context.steps)
        )
        return device_batches(raw, self.normalise, CPU)

    def validator(self):
        samples = validation_samples(self.store.manifest, 48, 1)
        reader, backend = SampleReader(self.store, 48), self.backend
        batches = [reader.read([sample]) for sample in samples[backend.rank :: backend.workers]]
        return WindowValidator(batches, self.store.manifest.legend, self.normalise, backend)


def true_pseudo_labels(store):
    """A perfect teacher's, on the labelled scenes."""
    windows = choose_windows(store.manifest, store.manifest.scorable("labeled"), True, 1)
    return PseudoLabels(windows, SampleReader(store, WINDOW).read(windows).target)


def run_twice(make, folder, stop_after):
    """Unbroken, and stopped and resumed."""
    unbroken = make().run(folder / "unbroken")
    with pytest.raises(StopError):
        make().run(folder / "resumed", stop_after)
    return unbroken, make().run(folder / "resumed")


def assert_same_run(ours, theirs):
    assert_identical(ours.weights(), theirs.weights())
    for a, b in zip(ours.loop.history, theirs.loop.history, strict=True):
        measured = [key for key in b.values if not key.startswith(("speed/", "system/"))]
        assert [a.values[key] for key in measured] == [b.values[key] for key in measured]


def _as_worker(rank, work, store, folder):
    torch.set_num_threads(1)
    os.environ["GLOO_SOCKET_IFNAME"] = LOOPBACK_ONLY["GLOO_SOCKET_IFNAME"]
    distributed.init_process_group("gloo", f"file://{folder}/rendezvous", rank=rank, world_size=3)
    torch.save(work(store, folder), folder / f"{rank}.pt")
    distributed.destroy_process_group()


def on_three_workers(work, store, folder):
    """Three, since sums over two cannot differ in their order."""
    # The imports take longer than most of the work, and a fork server makes them once.
    multiprocessing.set_forkserver_preload(["geosemi.recipes", "timm", "torch._dynamo"])
    multiprocessing.start_processes(_as_worker, (work, store, folder), 3, start_method="forkserver")
    return [torch.load(folder / f"{rank}.pt") for rank in range(3)]


def assert_identical(actual, expected):
    torch.testing.assert_close(actual, expected, rtol=0, atol=0)
