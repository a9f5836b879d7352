"""The parts of `geosemi check`: quick data, a worker that is killed, and one mapped tile."""

import logging
import os
import signal
import time
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import rasterio

from datasets_ingest.errors import GeosemiError
from datasets_ingest.ingest.scenes import IngestPlan
from datasets_ingest.rasters.imagery import open_image
from datasets_ingest.schema.geometry import Box
from datasets_ingest.sources.synthetic import generate_minifrance
from datasets_ingest.storage import uris
from datasets_ingest.stores.scenes import Store
from geosemi.artifacts import paths
from geosemi.artifacts.run_dir import LOG
from geosemi.engine.data import need_masks, plan_store
from geosemi.engine.events import Event, Started
from geosemi.engine.failures import WorkerError
from geosemi.engine.progress import show_progress
from geosemi.engine.trainer import Trainer
from geosemi.inference.segmentation.scenes import MapJob
from geosemi.methods.base import Batch
from geosemi.methods.segmentation.base import SegmentationMethod
from geosemi.runtime.executor import Executor
from geosemi.settings import DataConfig
from geosemi.tasks.segmentation.batch_inference import map_scenes
from geosemi.tasks.segmentation.task import SegmentationTask
from geosemi.training.backend import TorchBackend
from geosemi.training.checkpoints import Checkpoints, State

logger = logging.getLogger(__name__)

_LONGEST_INGEST_SECONDS = 300  # on one core
_GENERATED_SIDE = 512
_CORNER = Box.square(0, 0, 128)


def quick_store(source: DataConfig, out: str) -> tuple[Store | IngestPlan, bool]:
    """Plan the user's store, or else a generated one, and say whether it is that."""

    def plan(data: str, options: DataConfig) -> Store | IngestPlan:
        options = options.model_copy(update={"data": uris.resolve(data)})
        planned = plan_store(options, paths.store_for(str(options.data), out, options))
        return need_masks(planned, data, "Give --data scenes with masks.")

    if data := source.data or os.environ.get("GEOSEMI_DATA"):
        planned = plan(data, source)
        if isinstance(planned, Store) or planned.estimated_seconds < _LONGEST_INGEST_SECONDS:
            return planned, False
        logger.info(
            f"{data} would take long to ingest, so this check uses generated tiles. To check with "
            f"yours, first run `geosemi ingest {data} {planned.store}`."
        )
    generated = uris.join(paths.stores_root(out), "generated-check")
    generate_minifrance(generated, _GENERATED_SIDE)
    return plan(generated, DataConfig()), True


@dataclass(frozen=True)
class TaskThatLosesAWorker(SegmentationTask):
    """Its last worker kills itself once, a step after the first checkpoint."""

    checkpoints: Checkpoints | None = None

    def make_method(self, backend: TorchBackend) -> SegmentationMethod[Any]:
        method, checkpoints = super().make_method(backend), self.checkpoints
        if not checkpoints or checkpoints.steps() or backend.rank < backend.workers - 1:
            return method
        step = method.step

        def step_or_die(batch: Batch) -> Any:
            if batch.step > self.config.loop.checkpoint_every:
                while not checkpoints.steps():  # it is written in the background
                    time.sleep(0.5)
                os.kill(os.getpid(), signal.SIGKILL)
            return step(batch)

        method.step = step_or_die  # type: ignore[method-assign]
        return method


class Restart(NamedTuple):
    step: int
    seconds: float  # from the last news of the workers to their next start


def train_through_a_failure(task: TaskThatLosesAWorker, trainer: Trainer) -> tuple[State, Restart]:
    restarts, last_step = list[Restart](), time.monotonic()

    def on_event(event: Event) -> None:
        nonlocal last_step
        show(event)
        if isinstance(event, Started) and event.step:
            restarts.append(Restart(event.step, time.monotonic() - last_step))
        last_step = time.monotonic() if hasattr(event, "step") else last_step

    logger.info(f"A worker will be killed after step {task.config.loop.checkpoint_every}.")
    try:
        with show_progress(lambda history: None) as show:
            trainer.launch(replace(task, checkpoints=trainer.run.checkpoints), on_event)
    except WorkerError as error:
        log = trainer.run.path(LOG)
        raise GeosemiError(f"Training failed: {error} The details are in {log}") from error
    state = trainer.final_state(task)
    if not restarts:
        raise GeosemiError(
            f"Training did not resume from its checkpoint in {trainer.run.uri}. Give --out a "
            "bucket, or a folder that all nodes share."
        )
    return state, restarts[0]


def map_one_tile(
    task: SegmentationTask, state: State, executor: Executor, out: str, is_whole: bool
) -> float:
    """Map a validation tile, or only its corner, and return the megapixels."""
    area = task.store.manifest.scorable("val")[0]
    image, box = task.store.files(area).image, task.store.manifest.tiles[area.tile].box
    if not is_whole:
        with open_image(image) as tile:
            pixels, _ = tile.read(box := box.clip(_CORNER))
        with (
            uris.staged(image := uris.join(out, "corner.tif")) as path,
            rasterio.open(path, "w", "GTiff", *pixels.shape[::-1], dtype=pixels.dtype) as file,
        ):
            file.write(pixels)
    model, config = task.model_of(task.network_of(state), state["step"]), task.config
    predict = (
        config.predict if is_whole else config.predict.model_copy(update={"predict_window": 128})
    )
    map_scenes(model, [MapJob(image, uris.join(out, "map.tif"))], predict, config.compute, executor)
    return box.pixels / 1e6
