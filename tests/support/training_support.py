"""One training loop, step by step and without Ray."""

import os

import numpy as np
import torch
from torch import distributed, multiprocessing

from geosemi.feed.reader import SampleReader
from geosemi.feed.sampler import FeedConfig
from geosemi.feed.tiling import choose_windows
from geosemi.inference.segmentation.sliding_window import PredictConfig
from geosemi.methods.backend import TorchBackend
from geosemi.methods.base import LoopMethod
from geosemi.methods.registry import SEGMENTERS
from geosemi.methods.segmentation.auxiliary.feature_tasks import FEATURE_TASKS
from geosemi.methods.segmentation.distillation import StudentMethod
from geosemi.nets.inputs import Normaliser
from geosemi.recipes.config import Config, Selection
from geosemi.runtime.loopback import LOOPBACK_ONLY
from geosemi.samples import WINDOW, PseudoLabels, RawBatch
from geosemi.tasks.segmentation.data import SceneData
from geosemi.training.batches import device_batches
from geosemi.training.checkpoints import Checkpoints
from geosemi.training.job import LoopJob
from geosemi.training.loop import LoopConfig

CPU = torch.device("cpu")
WITH_A_LOOP = [name for name, kind in SEGMENTERS.items() if issubclass(kind, LoopMethod)]


class Trial:
    def __init__(self, job, precision, compile=False):
        self.job, self.backend = job, TorchBackend(CPU, precision, compile)
        self.loop = job.start(self.backend)
        self.method, self.normalise = self.loop.method, Normaliser(job.data.bands, CPU)

    def raw_batches(self):
        read, backend = self.job.samples().open(), self.backend
        share = self.job.data.batch_size // backend.workers
        for step in range(self.loop.step, self.job.loop.steps):
            yield RawBatch(step, share, read([step], backend.rank, backend.workers))

    def batches(self):
        return device_batches(self.raw_batches(), self.normalise, CPU)

    def run(self, folder):
        checkpoints = Checkpoints(str(folder))
        if state := checkpoints.load_latest(print):
            self.loop.load_state_dict(state)
        self.job.run(self.loop, self.raw_batches(), checkpoints)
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
        self.store, kind = store, SEGMENTERS[method]
        options = {"width": 4, "learning_rate": 1e-2, "schedule": "cosine"} | options
        config = Config(
            Selection(method=method),
            kind.config_type(**options),
            FeedConfig(window=window, batch_size=batch_size),
            LoopConfig(steps=steps, log_every=every, val_every=every, checkpoint_every=every),
            PredictConfig(predict_window=48),
            method_type=kind,
        )
        data = SceneData.of(store, config, store.manifest.bands)
        is_taught = issubclass(kind, StudentMethod)
        unlabelled = true_pseudo_labels(store) if is_taught else kind.uses_unlabelled
        if options.get("auxiliary") in FEATURE_TASKS:  # the classes stand in for codes
            codebook = np.random.default_rng(0).normal(size=(3, 5)).astype("float32")
            unlabelled = true_pseudo_labels(store)._replace(codebook=codebook)
        job = LoopJob(kind, config.method_config, config.loop, data, unlabelled, weights)
        super().__init__(job, precision, compile)


def true_pseudo_labels(store):
    """A perfect teacher's, on the labelled scenes."""
    windows = choose_windows(store.manifest, store.manifest.scorable("labeled"), True, 1)
    return PseudoLabels(windows, SampleReader(store, WINDOW).read(windows).target)


def run_twice(make, folder):
    """Unbroken, and resumed from that run's last checkpoint but one."""
    unbroken = make().run(folder)
    unbroken.backend.sum(torch.ones(1))  # all wait until the first worker has written it
    if unbroken.backend.rank == 0:
        max(folder.glob("step-*")).unlink()
    unbroken.backend.sum(torch.ones(1))
    assert list(folder.glob("step-*"))
    return unbroken, make().run(folder)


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
