"""Maps one scene to a Cloud-Optimised GeoTIFF, and counts its confusion matrices."""

import copy
from collections.abc import Callable, Iterator
from contextlib import ExitStack
from typing import Any, NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray

from datasets_ingest.errors import GeosemiError
from datasets_ingest.rasters.gdal import RasterReader
from datasets_ingest.rasters.ground import Grid
from datasets_ingest.rasters.neighbours import Context
from datasets_ingest.rasters.sources import ImageSource
from datasets_ingest.rasters.warp import blank
from datasets_ingest.schema.geometry import Box, intersecting
from datasets_ingest.schema.legend import NO_CONFIDENCE, NODATA, UNLABELLED
from datasets_ingest.storage.retry import OutageError
from datasets_ingest.stores.scenes import TileFiles, WindowReader
from geosemi.inference.image_input import ImageInput
from geosemi.inference.outputs.cog import (
    Provenance,
    as_percent,
    write_cog,
    write_confidence,
    write_land_cover,
    write_probabilities,
)
from geosemi.inference.outputs.cutline import Cutline
from geosemi.inference.outputs.polygons import write_polygons
from geosemi.inference.outputs.sieve import margin_for, on_disk, without_specks
from geosemi.inference.segmentation.applicability import NO_DISSIMILARITY
from geosemi.inference.segmentation.footprints import Seen
from geosemi.inference.segmentation.model import ModelCard
from geosemi.inference.segmentation.sliding_window import Piece, Read, SlidingWindows
from geosemi.metrics.segmentation import Confusion, count_confusion
from geosemi.nets.inputs import Normaliser


class Block(NamedTuple):
    """Labels to score."""

    split: str
    box: Box
    files: TileFiles
    unit: int  # blocks with the same one are no independent evidence


class MapJob(NamedTuple):
    input: ImageInput
    map: str | None  # None: only score
    confidence: str | None = None
    scored: tuple[Block, ...] = ()
    seen: Seen | None = None  # by the model: never test data
    indices: dict[int, int] | None = None  # of the mask's values, if the model's legend has others
    provenance: Provenance = Provenance()
    context: Context | None = None
    cutline: Cutline | None = None
    least_pixels: int = 0  # of a patch in the map
    polygons: str | None = None
    dissimilarity: str | None = None

    probabilities: str | None = None

    @property
    def rasters(self) -> list[str]:
        return [*filter(None, (self.map, self.confidence, self.dissimilarity, self.probabilities))]

    @property
    def others(self) -> list[str]:
        return [self.polygons] if self.polygons else []

    @property
    def uri(self) -> str:
        return self.input.uri

    @property
    def image(self) -> ImageSource | str:
        return self.input.source


def _reader(job: MapJob, image: RasterReader, context: Context, files: ExitStack) -> Read:
    """Read boxes of the whole scene. A neighbour that fails is nodata; its own job reports it."""
    opened: dict[ImageSource | str, RasterReader] = {}

    def read(box: Box) -> tuple[NDArray[Any], NDArray[np.bool_]]:
        if context.own.clip(box) == box:
            return image.read(box.relative_to(context.own))
        pixels = np.zeros((len(image.band_names), box.height, box.width), image.dtype)
        valid = np.zeros(pixels.shape[1:], bool)
        if (part := context.own.clip(box)).pixels:
            inside = part.within(box)
            pixels[:, *inside], valid[inside] = image.read(part.relative_to(context.own))
        for source, place in context.neighbours:
            if (part := place.clip(box)).pixels:
                try:
                    if source not in opened:
                        opened[source] = files.enter_context(
                            job.input._replace(source=source).open()
                        )
                    inside = part.within(box)
                    pixels[:, *inside], valid[inside] = opened[source].read(part.relative_to(place))
                except GeosemiError as error:
                    if isinstance(error, OutageError):
                        raise
        return pixels, valid

    return read


def map_scene(
    job: MapJob,
    card: ModelCard,
    windows: SlidingWindows,
    on_progress: Callable[[float], None] = lambda share: None,
) -> dict[tuple[str, int], Confusion]:
    """Write a job's files. Returns the confusion matrix of each split's units."""
    values, scorer = card.legend.value_table(), _Scorer(job, card)
    with ExitStack() as files:
        image = files.enter_context(job.input.open())
        scene, whole, _ = context = job.context or Context(image.box, image.box)
        read, own, done = _reader(job, image, context, files), whole, 0
        if job.cutline:
            own = job.cutline.box.relative_to(Box(-whole.top, -whole.left, 0, 0))
            image = copy.copy(image)  # the writers take only its grid
            crs, transform, image.box = job.cutline.grid
            image.dataset = files.enter_context(blank(crs, transform, *image.box[2:]))
        land_cover = job.map and files.enter_context(write_land_cover(job.map, image, card.legend))
        confidence = job.confidence and files.enter_context(write_confidence(job.confidence, image))
        shares = job.probabilities and files.enter_context(
            write_probabilities(job.probabilities, image, card.legend)
        )
        job.provenance.tag(land_cover, confidence, shares)
        region = own.grown(margin_for(job.least_pixels)).clip(scene)
        draft = on_disk(region) if job.least_pixels or job.polygons else None

        wanted = {"confidence": bool(confidence), "probabilities": bool(shares)}
        for piece in windows.pieces(scene, read, part=region, **wanted):
            on_progress((done := done + piece.box.pixels) / region.pixels)
            if job.cutline:
                _blank_out(piece, job.cutline.outside(piece.box.relative_to(whole)))
            part = own.clip(piece.box)
            box, inside = part.relative_to(own), part.within(piece.box)
            if draft is not None:
                draft[piece.box.within(region)] = piece.indices
            elif land_cover:
                land_cover.write(values.take(piece.indices), 1, window=box.window)
            if confidence and piece.confidence is not None and part.pixels:
                confidence.write(piece.confidence[inside], 1, window=box.window)
            if shares and piece.probabilities is not None and part.pixels:
                shares.write(as_percent(piece.probabilities[:, *inside]), window=box.window)
            scorer.add(box, piece.indices[inside])

        if draft is not None and land_cover:
            final = on_disk(image.box)
            for part, indices in without_specks(draft, own.relative_to(region), job.least_pixels):
                box = part.relative_to(own.relative_to(region))
                final[box.within(image.box)] = indices
                land_cover.write(values.take(indices), 1, window=box.window)
            del draft  # its pages count as this process's memory
            if job.polygons:
                grid = Grid.of(image.dataset)
                write_polygons(job.polygons, final, grid, card.legend, job.provenance.origin)
        if job.dissimilarity and card.applicability:
            title = "dissimilarity, per cent of the threshold"
            with write_cog(
                job.dissimilarity, image, "uint8", NO_DISSIMILARITY, "AVERAGE", title
            ) as raster:
                job.provenance.tag(raster)
                normalise = Normaliser(card.bands, torch.device("cpu"))
                for part, layer in card.applicability.pieces(scene, own, read, normalise):
                    if job.cutline:
                        layer[job.cutline.outside(part.relative_to(whole))] = NO_DISSIMILARITY
                    raster.write(layer, 1, window=part.relative_to(own).window)
    return scorer.confusions


def _blank_out(piece: Piece, outside: NDArray[np.bool_]) -> None:
    for planes, nodata in zip(piece[1:], (NODATA, NO_CONFIDENCE, np.nan), strict=True):
        if planes is not None:
            planes[..., outside] = nodata


class _Scorer:
    def __init__(self, job: MapJob, card: ModelCard) -> None:
        self._job, self._classes = job, len(card.legend.classes)
        self._truth = WindowReader(job.indices or card.legend)
        self.confusions: dict[tuple[str, int], Confusion] = {}

    def add(self, box: Box, predicted: NDArray[np.uint8]) -> None:
        for split, block, files, unit in self._job.scored:
            if (part := block.clip(box)).pixels:
                labels = self._truth.labels(files, part)
                for name, true in _unseen(split, labels, part, self._job.seen or {}):
                    counts = count_confusion(true, predicted[part.within(box)], self._classes)
                    self.confusions[name, unit] = self.confusions.get((name, unit), 0) + counts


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
