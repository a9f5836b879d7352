"""Finds the separate features in a tile's sparse labels, and writes each pixel's feature."""

import math
from contextlib import ExitStack
from typing import Any, NamedTuple

import numpy as np
import rasterio
import shapely
from affine import Affine
from numpy.typing import NDArray
from rasterio.features import shapes

from datasets_ingest.labels.rasterize import Shape, ShapeIndex, VectorMask
from datasets_ingest.labels.vectors import VectorLabels
from datasets_ingest.rasters.gdal import BLOCK, gdal_env, open_dataset, reading
from datasets_ingest.rasters.geotiff import COMPRESSION, create_geotiff
from datasets_ingest.rasters.ground import Grid
from datasets_ingest.schema.geometry import Box, pack
from datasets_ingest.schema.legend import Legend, index_table, to_indices
from datasets_ingest.schema.manifest import Features, Tile, digest
from datasets_ingest.storage import uris

_LEAST_ANCHOR_SPACING = 16  # pixels: half the smallest window


class FeatureJob(NamedTuple):
    store: str
    tile: Tile
    legend: Legend
    vectors: VectorLabels | None  # None: each connected area of one value is a feature
    anchors: int  # about how many


def write_features(job: FeatureJob) -> tuple[str, Features]:
    """Write the tile's file of features. Returns the tile's name, and the record."""
    tile, indices = job.tile, job.legend.indices()
    assert tile.labels
    mask_uri, table = uris.join(job.store, tile.labels.file), index_table(indices)
    file = tile.labels.file.replace(".tif", f".{digest(sorted(indices))[:8]}.features.tif")
    labelled = sum(tile.labels.counts.get(value, 0) for value in indices)
    spacing = max(_LEAST_ANCHOR_SPACING, math.isqrt(labelled // job.anchors))
    with gdal_env(sidecars=False), ExitStack() as files:
        mask = files.enter_context(open_dataset(mask_uri))
        index = _find_shapes(job, mask_uri, mask)
        keys, numbers = np.unique([s.key for s in index.shapes], return_inverse=True)
        path = files.enter_context(uris.staged(uris.join(job.store, file)))
        copy = files.enter_context(
            create_geotiff(path, mask, count=1, dtype="int32", **COMPRESSION)
        )
        found = _Accumulator(keys, spacing)
        for box in tile.box.cut(BLOCK, 32 * BLOCK):
            with reading(mask_uri):
                classes = to_indices(mask.read(1, window=box.window), table)
            features = index.burn(box, numbers.tolist(), -1)
            features[classes >= len(job.legend.classes)] = -1
            found.add(box, features, classes)
            copy.write(features, 1, window=box.window)
    return tile.name, Features(
        file=file, packed_table=pack(found.table), packed_anchors=pack(np.vstack(found.anchors))
    )


def _find_shapes(job: FeatureJob, mask_uri: str, mask: Any) -> ShapeIndex:
    if job.vectors:
        return VectorMask(job.vectors, job.tile.source, Grid.of(job.tile)).index
    wanted, to_pixels = job.legend.indices(), ~Affine(*job.tile.transform)
    with reading(mask_uri):
        outlines = [
            pair for pair in shapes(rasterio.band(mask, 1), connectivity=8) if pair[1] in wanted
        ]
    return ShapeIndex(
        [
            Shape(
                shapely.affinity.affine_transform(
                    shapely.geometry.shape(outline), to_pixels.to_shapely()
                ),
                int(value),
                int(digest(job.tile.name, number), 16) >> 1,
            )
            for number, (outline, value) in enumerate(outlines)
        ]
    )


class _Accumulator:
    """Collects the rows of `Features.table` and `Features.anchors`, chunk by chunk."""

    def __init__(self, keys: NDArray[np.int64], spacing: int) -> None:
        self.table = np.zeros((len(keys), 7), np.int64)
        self.table[:, :2], self.table[:, 6] = np.iinfo(np.int32).max, keys
        self.anchors, self._spacing = [np.empty((0, 3), np.int64)], spacing

    def add(self, box: Box, features: NDArray[np.int32], classes: NDArray[np.uint8]) -> None:
        inside = features >= 0
        places, numbers = np.argwhere(inside) + box[:2], features[inside].astype(np.int64)
        for axis in (0, 1):
            np.minimum.at(self.table[:, axis], numbers, places[:, axis])
            np.maximum.at(self.table[:, 2 + axis], numbers, places[:, axis] + 1)
        self.table[numbers, 4] = classes[inside]
        self.table[:, 5] += np.bincount(numbers, minlength=len(self.table))
        rows, columns = ((places - box[:2]) // self._spacing).T
        cells = (numbers * box.height + rows) * box.width + columns
        _, first, counts = np.unique(cells, return_index=True, return_counts=True)
        middle = np.argsort(cells, kind="stable")[np.cumsum(counts) - 1 - counts // 2]
        self.anchors.append(np.column_stack([places[middle], numbers[first]]))
