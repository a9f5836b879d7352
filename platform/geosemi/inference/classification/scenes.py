"""Maps a large scene patch by patch, with one class and one log p(x) for each patch."""

from contextlib import ExitStack
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from datasets_ingest.rasters.pixels import resize
from datasets_ingest.rasters.sources import ImageSource
from datasets_ingest.schema.legend import NO_CONFIDENCE, NODATA
from geosemi.inference.classification.inputs import Input, Strip, cut_scene
from geosemi.inference.classification.predictor import Predictor
from geosemi.inference.outputs.cog import (
    Provenance,
    as_percent,
    write_cog,
    write_confidence,
    write_land_cover,
    write_probabilities,
)
from geosemi.metrics.classification import softmax

_PREVIEW_SIDE = 768


class SceneJob(NamedTuple):
    scene: Input
    map: str
    log_p: str | None
    confidence: str | None
    provenance: Provenance = Provenance()

    probabilities: str | None = None

    @property
    def image(self) -> ImageSource:
        return self.scene.source

    @property
    def others(self) -> list[str]:
        return []

    @property
    def uri(self) -> str:
        return self.scene.uri

    @property
    def rasters(self) -> list[str]:
        return [uri for uri in (self.map, self.log_p, self.confidence, self.probabilities) if uri]


class Preview(NamedTuple):
    picture: NDArray[np.uint8]  # (H, W, 3)
    classes: NDArray[np.uint8]  # for each cell: an index, or NODATA
    log_p: NDArray[np.float32] | None


def map_by_patches(job: SceneJob, predictor: Predictor) -> Preview:
    card, side = predictor.card, predictor.card.data.side
    with ExitStack() as files:
        image = files.enter_context(job.scene.input.open())
        land_cover = files.enter_context(write_land_cover(job.map, image, card.legend))
        confidence = job.confidence and files.enter_context(write_confidence(job.confidence, image))
        log_p = job.log_p and files.enter_context(
            write_cog(job.log_p, image, "float32", np.nan, "AVERAGE", "log p(x), unnormalised")
        )
        shares = job.probabilities and files.enter_context(
            write_probabilities(job.probabilities, image, card.legend)
        )
        job.provenance.tag(land_cover, confidence, log_p, shares)
        grid = [-(-length // side) for length in (image.box.height, image.box.width)]
        dot = max(1, min(card.network.side, _PREVIEW_SIDE // max(grid)))
        picture = np.full((*grid, dot, dot, 3), 255, np.uint8)
        classes, density = np.full(grid, NODATA, np.uint8), np.full(grid, np.nan, np.float32)
        confidences = np.full(grid, NO_CONFIDENCE, np.uint8)

        percents = np.full((len(card.legend.classes), *grid), NO_CONFIDENCE, np.uint8)
        for strip in cut_scene(image, job.scene.preprocessor):
            if strip.cells:
                places = tuple(np.array(strip.cells)[:, :2].T // side)
                found = predictor.predict(strip.patches)
                probabilities = softmax(found["logits"], card.temperature)
                classes[places] = probabilities.argmax(axis=1)
                confidences[places] = (100 * probabilities.max(axis=1)).round()
                percents[:, *places] = as_percent(probabilities.T)
                density[places] = found.get("log_p", np.nan)
                picture[places] = card.bands.picture(resize(strip.patches, dot, dot))
            values = card.legend.value_table()[_paint(strip, classes, side, NODATA)]
            land_cover.write(values, 1, window=strip.box.window)
            layers = ((confidence, confidences[None]), (log_p, density[None]), (shares, percents))
            for raster, cells in layers:
                if raster:
                    painted = [_paint(strip, band, side, raster.nodata) for band in cells]
                    raster.write(np.stack(painted), window=strip.box.window)
    mosaic = picture.swapaxes(1, 2).reshape(grid[0] * dot, grid[1] * dot, 3)
    return Preview(mosaic, classes, density if job.log_p else None)


def _paint(strip: Strip, cells: NDArray[Any], side: int, nodata: float) -> NDArray[Any]:
    box = strip.box
    row = cells[box.top // side, np.arange(box.left, box.right) // side]
    return np.asarray(np.where(strip.valid, row, nodata), cells.dtype)
