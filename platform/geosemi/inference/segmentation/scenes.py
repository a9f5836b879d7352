"""Maps one scene to a Cloud-Optimised GeoTIFF, and counts its confusion matrices."""

from collections.abc import Callable, Iterator
from contextlib import ExitStack
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from datasets_ingest.rasters.imagery import ImageSource, open_image
from datasets_ingest.rasters.pixels import Rescale
from datasets_ingest.schema.geometry import Box, intersecting
from datasets_ingest.schema.legend import UNLABELLED
from datasets_ingest.schema.sensors import AS_STORED, Reading
from datasets_ingest.stores.scenes import TileFiles, WindowReader
from geosemi.inference.outputs.cog import set_origin, write_confidence, write_land_cover
from geosemi.inference.segmentation.footprints import Seen
from geosemi.inference.segmentation.model import ModelCard
from geosemi.inference.segmentation.sliding_window import PredictConfig, SlidingWindows
from geosemi.metrics.segmentation import Confusion, count_confusion


class MapJob(NamedTuple):
    image: ImageSource | str
    map: str | None  # None: only score
    confidence: str | None = None
    scored: tuple[tuple[str, Box, TileFiles], ...] = ()  # the split of each box, and its labels
    seen: Seen | None = None  # by the model: never test data
    bands: tuple[int, ...] | None = None
    indices: dict[int, int] | None = None  # of the mask's values, if the model's legend has others
    resolution: float | None = None  # to resample it to
    rescale: Rescale | None = None
    reading: Reading = AS_STORED  # as a store's tiles are
    origin: str = ""  # a hash of the model, the settings and the input

    @property
    def rasters(self) -> list[str]:
        return [uri for uri in (self.map, self.confidence) if uri]

    @property
    def uri(self) -> str:
        return self.image if isinstance(self.image, str) else self.image.uri

    @classmethod
    def writing(cls, image: ImageSource | str, stem: str, config: PredictConfig) -> "MapJob":
        return cls(image, f"{stem}.tif", f"{stem}.confidence.tif" if config.confidence else None)


def map_scene(
    job: MapJob,
    card: ModelCard,
    windows: SlidingWindows,
    on_progress: Callable[[float], None] = lambda share: None,
) -> dict[str, Confusion]:
    classes, values = len(card.legend.classes), card.legend.value_table()
    confusions: dict[str, Confusion] = {}
    truth = WindowReader(job.indices or card.legend)
    with ExitStack() as files:
        image = files.enter_context(
            open_image(job.image, job.resolution, bands=job.bands, reading=job.reading)
        )
        land_cover = job.map and files.enter_context(write_land_cover(job.map, image, card.legend))
        confidence = job.confidence and files.enter_context(write_confidence(job.confidence, image))
        set_origin(job.origin, land_cover, confidence)

        def read(box: Box) -> tuple[NDArray[Any], NDArray[np.bool_]]:
            pixels, valid = image.read(box)
            return job.rescale(pixels) if job.rescale else pixels, valid

        done = 0
        for piece in windows.pieces(image.box, read, confidence=bool(confidence)):
            done += piece.box.pixels
            on_progress(done / image.box.pixels)
            if land_cover:
                land_cover.write(values.take(piece.indices), 1, window=piece.box.window)
            if confidence:
                confidence.write(piece.confidence, 1, window=piece.box.window)
            for split, area, labels in job.scored:
                if (part := area.clip(piece.box)).pixels:
                    predicted = piece.indices[part.within(piece.box)]
                    for name, true in _unseen(
                        split, truth.labels(labels, part), part, job.seen or {}
                    ):
                        confusions[name] = confusions.get(name, 0) + count_confusion(
                            true, predicted, classes
                        )
    return confusions


def _unseen(
    split: str, labels: NDArray[np.uint8], box: Box, seen: Seen
) -> Iterator[tuple[str, NDArray[np.uint8]]]:
    """Drop the labels on ground that the model was trained on. Those that selected it are val."""
    for use, boxes in sorted(seen.items()):
        inside = np.zeros(labels.shape, bool)
        for row in boxes[intersecting(boxes, box)].tolist():
            inside[Box(*row).clip(box).within(box)] = True
        if use == "val":
            yield "val", np.where(inside, labels, np.uint8(UNLABELLED))
        labels[inside] = UNLABELLED
    yield split, labels
