"""Small sets of patches, and the training loop on them without Ray."""

import numpy as np

from geosemi.artifacts.run_dir import RunDir
from geosemi.engine.data import ensure_store, plan_store
from geosemi.engine.initialisation import Sources
from geosemi.engine.preflight import plan_training_data
from geosemi.methods.classification.frozen import FrozenMethod
from geosemi.methods.registry import CLASSIFIERS
from geosemi.recipes import find_recipe
from geosemi.runtime.executor import LocalExecutor
from geosemi.runtime.resources import TrainPlan
from geosemi.settings import DataConfig
from geosemi.tasks.binding import make_task
from geosemi.training.job import LoopJob
from support import write_raster
from training_support import Trial

CLASSES = ("dark", "grey", "light")
FROZEN = [name for name, kind in CLASSIFIERS.items() if issubclass(kind, FrozenMethod)]
WITH_A_LOOP = [name for name in CLASSIFIERS if name not in FROZEN]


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


def small_settings(method, steps=6, every=3, **flags):
    settings = {"method": method, "steps": steps, "batch_size": 6}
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
    return settings | flags


def patch_task(method, store, *timing, **flags):
    recipe = find_recipe("eurosat_jem")
    config = recipe.configure({"data": store.uri} | small_settings(method, *timing, **flags), "cpu")
    _, *extra = plan_training_data(recipe, [config], f"{store.uri}-run")
    extra = [ensure_store(planned, LocalExecutor()) for planned in extra]
    return make_task(config, [store, *extra], Sources())


def finish(task, out):
    """Write all that `train` leaves in `out`, but for the run's record."""
    folder = RunDir(f"{out}-absent")  # a folder with checkpoints would need a record
    folder.uri = str(out)
    plan = TrainPlan(1, False, 1, 1, 1, 1, in_process=True)
    return task.train(task.run_in(folder, LocalExecutor(), plan), folder.uri)


class PatchTraining(Trial):
    def __init__(self, method, store, *timing, **flags):
        task = self.task = patch_task(method, store, *timing, **flags)
        config = self.config = task.config
        options = config.method_config
        weights = task.pretrained.weights(options, task.data)
        job = LoopJob(
            config.method_type, options, config.loop, task.data, options.unlabelled, weights
        )
        super().__init__(job, config.predict.precision)
