"""Plans which windows of a store to analyse, in chunks that a worker can read."""

import logging
import re
from collections import Counter
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import shapely
from affine import Affine
from numpy.typing import NDArray

from datasets_ingest.batching import batched
from datasets_ingest.errors import GeosemiError
from datasets_ingest.ingest.subsample import choose_boxes, choose_patches, grid_boxes
from datasets_ingest.rasters.gdal import gdal_env
from datasets_ingest.rasters.ground import LONGITUDE_LATITUDE, Grid, is_on_globe
from datasets_ingest.rasters.pixels import fill_gaps, resize
from datasets_ingest.schema.geometry import Box
from datasets_ingest.schema.legend import NODATA, UNLABELLED, Legend
from datasets_ingest.schema.manifest import Area, Manifest, Tile
from datasets_ingest.stores.patch_splits import hash64, split_patches
from datasets_ingest.stores.patches import Indices, PatchStore
from datasets_ingest.stores.scenes import Store, TileFiles, WindowReader
from geosemi.analysis.config import AnalysisConfig
from geosemi.analysis.samples import TileInfo
from geosemi.feed.patch_cache import PatchView
from geosemi.feed.patches import PatchFeedConfig
from geosemi.inference.classification.card import BandRanges

logger = logging.getLogger(__name__)

_SIDES = (1024, 512, 256, 128, 64)
_ENOUGH_WINDOWS = 1000
_CHUNK_PIXELS = 1 << 22
_LEAST_VALID_SHARE = 0.25
_SHOWN_STDS = 2.5
_EVERYWHERE = "all"


class Window(NamedTuple):
    unit: int
    pixels: NDArray[Any]  # (C, side, side), with nodata filled
    class_counts: NDArray[np.int64]


class SceneChunk(NamedTuple):
    legend: Legend
    side: int
    places: list[tuple[int, TileFiles, Box]]

    def read(self) -> list[Window]:
        reader, windows = WindowReader(self.legend), []
        with gdal_env(sidecars=False):
            for unit, files, box in self.places:
                pixels, target = reader.read(files, box)
                if (valid := target != NODATA).mean() >= _LEAST_VALID_SHARE:
                    counts = np.bincount(target.ravel(), minlength=NODATA)
                    filled = resize(fill_gaps(pixels, valid), self.side, self.side)
                    windows.append(Window(unit, filled, counts[: len(self.legend.classes)]))
        return windows


class PatchChunk(NamedTuple):
    view: PatchView
    indices: Indices

    def read(self) -> list[Window]:
        store = self.view.store
        classes, labels = np.arange(len(store.manifest.legend.classes)), store.labels
        pairs = zip(self.indices.tolist(), self.view.read(self.indices), strict=True)
        return [Window(i, pixels, (classes == labels[i]).astype(int)) for i, pixels in pairs]


class SamplingPlan(NamedTuple):
    units: list[TileInfo]
    chunks: Sequence[SceneChunk | PatchChunk]
    ranges: BandRanges  # from black to white
    dtype: str
    side: int  # of a window
    metres: float | None  # the same


def plan_patch_sampling(store: PatchStore, config: AnalysisConfig) -> SamplingPlan:
    """Sample patches with the splits that a run would make. Their classes serve as regions."""
    manifest, form, everything = store.manifest, store.manifest.form, np.arange(len(store.labels))
    split_indices = split_patches(store, PatchFeedConfig().hold_out)
    splits = np.full(len(everything), "unlabeled")
    splits[store.given("labeled")] = "labeled"
    splits[split_indices.val], splits[split_indices.test] = "val", "test"
    names, classes = store.names(everything), dict(enumerate(manifest.legend.names))
    counts = {label: tuple(int(label == i) for i in classes) for label in (*classes, UNLABELLED)}
    rows = zip(names, splits.tolist(), store.labels.tolist(), store.checksums.tolist(), strict=True)
    units = [
        TileInfo(
            name,
            name,
            split,
            _matched(config.regions, name) if config.regions else classes.get(label, "no class"),
            key,
            None,
            None,
            counts[label],
        )
        for name, split, label, key in rows
    ]
    view = PatchView(store, list(range(len(form.bands))), form.side)
    chosen = batched(
        choose_patches(store, config.windows, config.seed),
        max(1, _CHUNK_PIXELS // 4 // form.side**2),
    )
    ranges = BandRanges.of(form.bands, view.read(view.sample(everything, 256)))
    metres = form.resolution and form.resolution * form.side
    return SamplingPlan(
        units, [PatchChunk(view, chunk) for chunk in chosen], ranges, form.dtype, form.side, metres
    )


def plan_scene_sampling(
    store: Store, config: AnalysisConfig, like: SamplingPlan | None
) -> SamplingPlan:
    """Sample windows of scenes.

    With `like`, a window covers as much ground as one of that plan, in as many pixels.
    """
    manifest, bands = _one_area_for_features(store.manifest), store.manifest.bands
    side = like.side if like else config.window or _side_for_enough(manifest)
    metres = like.metres if like else manifest.resolution and side * manifest.resolution
    sizes = [
        max(8, round(metres / t.resolution)) if metres and t.resolution else side
        for t in manifest.tiles
    ]
    numbers = {area: number for number, area in enumerate(manifest.areas)}
    places = [
        (numbers[area], store.files(area), box)
        for area, box in choose_boxes(manifest, sizes, config.windows, config.seed)
    ]
    if len(places) > config.windows:  # there are more tiles than that
        kept = np.argsort(hash64(np.arange(len(places)), config.seed))[: config.windows]
        places = [places[index] for index in np.sort(kept)]
    chunks = batched(places, int(np.clip(_CHUNK_PIXELS // side**2, 1, 128)))
    regions = _regions(manifest, config.regions)
    units = [
        _unit(manifest.tiles[a.tile], a, r) for a, r in zip(manifest.areas, regions, strict=True)
    ]
    reach = _SHOWN_STDS * np.maximum(bands.std, 1e-12)
    limits = (
        [(0,) * len(reach), (255,) * len(reach)]
        if bands.dtype == "uint8"
        else [bands.mean - reach, bands.mean + reach]
    )
    ranges = BandRanges(names=bands.names, low=tuple(limits[0]), high=tuple(limits[1]))
    return SamplingPlan(
        units,
        [SceneChunk(manifest.legend, side, chunk) for chunk in chunks],
        ranges,
        bands.dtype,
        side,
        metres,
    )


def _one_area_for_features(manifest: Manifest) -> Manifest:
    """Keep only the training area of a tile that is split by feature: all cover the whole tile."""
    areas = [a for a in manifest.areas if a.features is None or a.split == "labeled"]
    return manifest.model_copy(update={"areas": tuple(areas)})


def _side_for_enough(manifest: Manifest) -> int:
    """Choose a window size that gives enough windows, and is no larger than most tiles."""
    usual = np.median([min(area.box.height, area.box.width) for area in manifest.areas])
    for side in _SIDES:
        if (
            side <= usual
            and sum(len(grid_boxes(manifest, a, side)) for a in manifest.areas) >= _ENOUGH_WINDOWS
        ):
            return side
    return int(min(_SIDES[-1], max(16, usual)))


def _matched(pattern: str, name: str) -> str:
    if not (match := re.search(pattern, name)):
        raise GeosemiError(f"--regions finds nothing in the name {name}. Change the expression.")
    return match[match.lastindex or 0] or _EVERYWHERE


def _regions(manifest: Manifest, pattern: str | None) -> list[str]:
    names = [manifest.tiles[area.tile].name for area in manifest.areas]
    if pattern:
        return [_matched(pattern, name) for name in names]
    if any(area.region for area in manifest.areas):
        return [area.region or "no folder" for area in manifest.areas]
    prefixes = [name.partition("_")[0] for name in names]
    if all("_" in name for name in names) and 1 < len(Counter(prefixes)) <= len(set(names)) / 2:
        logger.info(
            "A tile's region is taken to be its name up to the first _. --regions changes that."
        )
        return prefixes
    return [_EVERYWHERE] * len(names)


def _unit(tile: Tile, area: Area, region: str) -> TileInfo:
    outline, core = (_outline(tile, box) for box in (area.box, area.box.grown(-1)))
    counts = area.class_pixels if area.split != "unlabeled" else (0,) * len(area.class_pixels)
    return TileInfo(
        tile.name, tile.source, area.split, region, (tile.checksum, area.box), outline, core, counts
    )


def _outline(tile: Tile, box: Box) -> Any:
    if not is_on_globe(tile.crs) or (placing := Affine(*tile.transform)).is_identity:
        return None
    points = Grid(tile.crs, placing, box).outline(LONGITUDE_LATITUDE)
    return (
        shapely.orient_polygons(shapely.Polygon(points[:: len(points) // 4]))
        if len(points) > 3
        else None
    )
