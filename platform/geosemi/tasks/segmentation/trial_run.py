"""The parts of `geosemi check`: quick data, a worker that is killed, and one mapped tile."""

import logging
import os
import signal
import time
from dataclasses import replace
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
from geosemi.engine.data import need_masks, plan_beside
from geosemi.engine.events import Event, Started
from geosemi.engine.module_pass import Workers
from geosemi.engine.progress import show_progress
from geosemi.engine.run import FolderRun
from geosemi.inference.image_input import ImageInput
from geosemi.inference.segmentation.scenes import MapJob
from geosemi.methods.base import Batch, Context, Fit
from geosemi.methods.segmentation.auxiliary.methods import BerundaLateMethod, MultiTaskConfig
from geosemi.settings import DataConfig
from geosemi.tasks.segmentation.batch_inference import map_scenes
from geosemi.tasks.segmentation.task import SegmentationTask
from geosemi.training.checkpoints import Checkpoints

logger = logging.getLogger(__name__)

_LONGEST_INGEST_SECONDS = 300  # on one core
_GENERATED_SIDE = 512
_CORNER = Box.square(0, 0, 128)


def quick_store(source: DataConfig, out: str) -> tuple[Store | IngestPlan, bool]:
    """Plan the user's store, or else a generated one, and say whether it is that."""

    def plan(data: str, options: DataConfig) -> Store | IngestPlan:
        options = options.model_copy(update={"data": uris.resolve(data)})
        planned = plan_beside(options, out)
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


class _FatalConfig(MultiTaskConfig):
    folder: str  # of the checkpoints
    after: int  # steps


class _LosesAWorker(BerundaLateMethod):
    """Its last worker kills itself once, a step after the first checkpoint."""

    config: _FatalConfig

    def __init__(self, config: _FatalConfig, context: Context) -> None:
        super().__init__(config, context)
        self._checkpoints, backend = Checkpoints(config.folder), context.backend
        self._is_doomed = backend.rank == backend.workers - 1 and not self._checkpoints.steps()

    def step(self, batch: Batch) -> dict[str, Any]:
        if self._is_doomed and batch.step > self.config.after:
            while not self._checkpoints.steps():  # it is written in the background
                time.sleep(0.5)
            os.kill(os.getpid(), signal.SIGKILL)
        return super().step(batch)


class Restart(NamedTuple):
    step: int
    seconds: float  # from the last news of the workers to their next start


def train_through_a_failure(task: SegmentationTask, run: FolderRun) -> tuple[Fit, Restart]:
    restarts, last_step = list[Restart](), time.monotonic()

    def on_event(event: Event) -> None:
        nonlocal last_step
        show(event)
        if isinstance(event, Started) and event.step:
            restarts.append(Restart(event.step, time.monotonic() - last_step))
        last_step = time.monotonic() if hasattr(event, "step") else last_step

    after, folder = run.loop.checkpoint_every, run.folder.path("checkpoints")
    logger.info(f"A worker will be killed after step {after}.")
    config = _FatalConfig(**task.config.method_config.model_dump(), folder=folder, after=after)
    with show_progress(lambda history: None) as show:
        fit = _LosesAWorker.fit(config, task.data, replace(run, on_event=on_event))
    if not restarts:
        raise GeosemiError(
            f"Training did not resume from its checkpoint in {run.folder.uri}. Give --out a "
            "bucket, or a folder that all nodes share."
        )
    return fit, restarts[0]


def map_one_tile(
    task: SegmentationTask, fit: Fit, workers: Workers, out: str, is_whole: bool
) -> float:
    """Map a validation tile, or only its corner, and return the megapixels."""
    store = task.data.store
    area = store.manifest.scorable("val")[0]
    image, box = store.files(area).image, store.manifest.tiles[area.tile].box
    if not is_whole:
        with open_image(image) as tile:
            pixels, _ = tile.read(box := box.clip(_CORNER))
        with (
            uris.staged(image := uris.join(out, "corner.tif")) as path,
            rasterio.open(path, "w", "GTiff", *pixels.shape[::-1], dtype=pixels.dtype) as file,
        ):
            file.write(pixels)
    model, config = task.model_of(fit.module, fit.step), task.config
    predict = (
        config.predict if is_whole else config.predict.model_copy(update={"predict_window": 128})
    )
    map_scenes(model, [MapJob(ImageInput(image), uris.join(out, "map.tif"))], predict, workers)
    return box.pixels / 1e6
