"""What a model records of its training imagery, so that other imagery can be checked against it."""

from collections import Counter
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray

from datasets_ingest.rasters.gdal import gdal_env
from datasets_ingest.rasters.ground import Grid
from datasets_ingest.schema.geometry import Box
from datasets_ingest.schema.legend import NODATA
from datasets_ingest.schema.manifest import Area
from datasets_ingest.storage import uris
from datasets_ingest.storage.retry import with_retries
from datasets_ingest.stores.scenes import Store, WindowReader
from geosemi.feed.sampler import AreaSampler, FeedConfig
from geosemi.inference.segmentation.controls import SIDE, Control
from geosemi.inference.segmentation.model import Model
from geosemi.inference.segmentation.sliding_window import PredictConfig, Read
from geosemi.inference.spectra import Pixels, thinned

_WINDOWS, _PIXELS_A_WINDOW = 400, 3
_CONTROLS, _CONTROLLED_TILES = 24, 6


def _reader(store: Store, tile: int) -> Read:
    reader, files = WindowReader({}), store.files(tile)._replace(mask=None)

    def read(box: Box) -> tuple[NDArray[Any], NDArray[np.bool_]]:
        pixels, target = reader.read(files, box)
        return pixels, target != NODATA

    return read


def _draw(store: Store, areas: Sequence[Area], side: int, count: int) -> dict[int, list[Box]]:
    """Draw windows on valid ground, wherever the labels are."""
    sampler, boxes = AreaSampler(store.manifest, areas, False), dict[int, list[Box]]()
    for slot in range(count):
        area, box, *_ = sampler.draw(FeedConfig(window=side), -2, slot)
        boxes.setdefault(area.tile, []).append(box)
    return boxes


def sample_store(store: Store, areas: Sequence[Area]) -> Pixels:
    @with_retries
    def of_tile(drawn: tuple[int, list[Box]]) -> Pixels:
        with gdal_env(sidecars=False):
            read, draws = _reader(store, drawn[0]), Counter(drawn[1]).items()  # small tiles repeat
            return np.vstack([thinned(*read(box), _PIXELS_A_WINDOW * n) for box, n in draws])

    return np.vstack(uris.map_reads(store.uri, of_tile, _draw(store, areas, 32, _WINDOWS).items()))


@with_retries
def controls_of(model: Model, store: Store) -> tuple[Control, ...]:
    """Map some windows of the images with most labels."""
    tiles = store.manifest.tiles
    areas = {
        area.tile: area.model_copy(update={"box": tiles[area.tile].box})
        for area in sorted(store.manifest.scorable("labeled"), key=lambda a: -a.labelled_pixels)
        if Grid.of(tiles[area.tile]).is_georeferenced
    }
    chosen, controls = list(areas.values())[:_CONTROLLED_TILES], []
    windows = model.sliding(PredictConfig(tta=False), torch.device("cpu"))
    with gdal_env(sidecars=False):
        for area in chosen:
            count = min(_CONTROLS // len(chosen), 1 + 2 * area.box.pixels // SIDE**2)
            grid, read = Grid.of(tiles[area.tile]), _reader(store, area.tile)
            boxes = _draw(store, [area], SIDE, count)[area.tile]
            controls += [Control.of(grid.part(box), read, windows.classes) for box in boxes]
    return tuple(controls)
