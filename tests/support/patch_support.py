"""Small sets of patches, and the training loop on them without Ray."""

import numpy as np
import torch

from geosemi.artifacts.run_dir import RunDir
from geosemi.engine.data import ensure_store, plan_store
from geosemi.engine.initialisation import load_pretrained
from geosemi.engine.preflight import plan_training_data
from geosemi.engine.trainer import Trainer
from geosemi.feed.reader import RawBatch
from geosemi.methods import CLASSIFIERS
from geosemi.methods.classification.frozen import FrozenMethod
from geosemi.nets.inputs import Normaliser
from geosemi.recipes import find_recipe
from geosemi.runtime.executor import LocalExecutor
from geosemi.runtime.resources import TrainPlan
from geosemi.settings import DataConfig
from geosemi.tasks.dispatch import export_and_evaluate, make_task
from geosemi.training.backend import TorchBackend
from geosemi.training.batches import device_batches
from geosemi.training.checkpoints import Checkpoints
from geosemi.training.loop import Loop
from support import write_raster
from training_support import CPU, Trial

CLASSES = ("dark", "grey", "light")
FROZEN = [name for name, kind in CLASSIFIERS.items() if issubclass(kind, FrozenMethod)]


def make_patch(label, seed=0, bands=3, dtype="uint8", shape=(16, 16)):
    """Brightness tells the class."""
    random = np.random.default_rng([label, seed])
    image = 30 + 70 * label + random.integers(15) + random.integers(25, size=(bands, *shape))
    return (image * {"uint8": 1, "uint16": 251}.get(dtype, 0.004)).astype(dtype)


def write_patches(root, count=20, classes=CLASSES, first=0, **patch):
    for label, name in enumerate(classes):
        for seed in range(first, first + count):
            write_raster(root / name / f"{seed}.tif", make_patch(label, seed, **patch), crs=None)
    return root


def store_of(source, store=None, **config):
    planned = plan_store(DataConfig(data=source, **config), str(store or f"{source}-store"))
    return ensure_store(planned, LocalExecutor())


class PatchTraining(Trial):
    def __init__(self, method, store, steps=6, every=3, **flags):
        settings = {"data": store.uri, "method": method, "steps": steps, "batch_size": 6}
        settings |= {"log_every": every, "val_every": every, "checkpoint_every": every}
        settings |= {"labels_per_class": 4, "val_share": 0.25, "patience": 0, "max_rollbacks": 0}
        if method in FROZEN:
            settings |= {"encoder": "test_resnet", "pretrained": False, "encoder_size": 64}
            has_peer = "peer_encoder" in CLASSIFIERS[method].config_type.fields()
            settings |= {"peer_encoder": "test_efficientnet"} if has_peer else {}
        elif method == "degan":
            settings |= {"learning_rate": 1e-2, "ema": 0.5, "distortion": 0, "width": 16}
            settings |= {"generator_width": 8, "transfer": "encoder" in flags}
        else:
            settings |= {"learning_rate": 1e-2, "ema": 0.5, "distortion": 0}
            # These patches' detail is noise.
            settings |= {} if "encoder" in flags else {"width": 8, "grid": 8, "detail": 0}
        settings |= {"buffer_size": 10, "sgld_steps": 2} if "jem" in method else {}
        settings |= {"latent": 4} if method == "vae" else {}
        recipe = find_recipe("eurosat_jem")
        config = recipe.configure(settings | flags, "cpu")
        self.pretrained = load_pretrained(config, None)
        _, *extra = plan_training_data(recipe, [config], f"{store.uri}-run")
        extra = [ensure_store(planned, LocalExecutor()) for planned in extra]
        task = make_task(config, [store, *extra], self.pretrained)

        self.task, self.config = task, task.config
        self.backend = TorchBackend(CPU, self.config.predict.precision)
        torch.manual_seed(0)
        self.method = self.task.make_method(self.backend)
        self.loop = Loop(self.method, self.backend, self.config.loop, seed=0)
        self.normalise = Normaliser(self.task.start.bands, CPU)

    def batches(self):
        read, backend = self.task.samples().open(), self.backend
        share = self.config.feed.batch_size // backend.workers
        raw = (
            RawBatch(step, share, read([step], backend.rank, backend.workers))
            for step in range(self.loop.step, self.config.loop.steps)
        )
        return device_batches(raw, self.normalise, CPU)

    def validator(self):
        return self.task.make_validator(self.backend, self.normalise)

    def finish(self, out):
        """Write all that `train` leaves in `out`, but for the run's record."""
        run = RunDir(f"{out}-absent")  # a folder with checkpoints would need a record
        run.uri, run.checkpoints = str(out), Checkpoints(f"{out}/checkpoints")
        plan = TrainPlan(1, False, 1, 1, 1, 1, in_process=True)
        trainer = Trainer(run, LocalExecutor(), plan, self.pretrained)
        state = trainer.fit(self.task)
        return export_and_evaluate(self.task, state, trainer, run.uri)
