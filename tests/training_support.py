"""The training loop on a store, without Ray."""

import torch

from geosemi.feed.reader import RawBatch, SampleReader
from geosemi.feed.sampler import FeedConfig, Sampler, validation_samples
from geosemi.methods import METHODS
from geosemi.methods.base import Context
from geosemi.nets.inputs import Normaliser
from geosemi.training.backend import TorchBackend
from geosemi.training.batches import device_batches
from geosemi.training.checkpoints import Checkpoints
from geosemi.training.loop import Loop, LoopConfig
from geosemi.training.validation import Validator

CPU = torch.device("cpu")


class StopError(Exception):
    pass


class Training:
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
        **options,
    ):
        torch.manual_seed(0)
        self.store, self.backend = store, TorchBackend(CPU, precision)
        self.feed = FeedConfig(window=window, batch_size=batch_size)
        manifest, kind = store.manifest, METHODS[method]
        options = {"width": 4, "learning_rate": 1e-2, "schedule": "cosine"} | options
        bands, pixels = len(manifest.bands.names), manifest.class_pixels("labeled")
        context = Context(bands, manifest.legend, pixels, steps, self.backend, weights)
        self.method = kind(kind.config_type(**options), context)
        config = LoopConfig(steps=steps, log_every=every, val_every=every, checkpoint_every=every)
        self.loop = Loop(self.method, self.backend, config, seed=0)
        self.normalise = Normaliser(manifest.bands, CPU)

    def batches(self):
        sampler = Sampler(self.store.manifest, self.feed, self.method.uses_unlabelled)
        reader, backend = SampleReader(self.store, self.feed.window), self.backend
        share = self.feed.batch_size // backend.workers
        raw = (
            RawBatch(step, share, reader.read(sampler.draw(step, backend.rank, backend.workers)))
            for step in range(self.loop.step, self.method.context.steps)
        )
        return device_batches(raw, self.normalise, CPU)

    def validator(self):
        samples = validation_samples(self.store.manifest, 48, 1)
        reader, backend = SampleReader(self.store, 48), self.backend
        batches = [reader.read([sample]) for sample in samples[backend.rank :: backend.workers]]
        return Validator(batches, self.store.manifest.legend, self.normalise, backend)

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
        return {name: part.state_dict() for name, part in parts.items() if name != "optimiser"}


def assert_identical(actual, expected):
    torch.testing.assert_close(actual, expected, rtol=0, atol=0)
