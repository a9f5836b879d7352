"""Ranks the user's features by how much predictions from other places disagree with them."""

from collections.abc import Iterator, Sequence
from contextlib import suppress
from functools import cache, partial
from typing import Any, NamedTuple
from xml.etree.ElementTree import Element

import numpy as np
import shapely
import torch
from numpy.typing import NDArray

from datasets_ingest.errors import GeosemiError, notify, warn
from datasets_ingest.labels.locating import Locator, Part, pixels_in
from datasets_ingest.labels.own_files import REVIEW
from datasets_ingest.labels.rasterize import feature_key
from datasets_ingest.labels.vectors import IMAGE_FIELD, VectorSource, value_of
from datasets_ingest.rasters.gdal import gdal_env
from datasets_ingest.rasters.ground import Grid, as_crs, transform_points
from datasets_ingest.schema.geometry import Box
from datasets_ingest.schema.legend import NODATA
from datasets_ingest.schema.manifest import Manifest
from datasets_ingest.storage import uris
from datasets_ingest.stores.scenes import TileFiles, WindowReader
from geosemi.artifacts.run_dir import REVIEW_FILE
from geosemi.engine.module_pass import Workers
from geosemi.methods.segmentation.quick.doubts import MOST_JUDGED, Verdict, judge
from geosemi.methods.segmentation.quick.head import Examples
from geosemi.methods.segmentation.quick.held_out import place_side
from geosemi.nets.probe import Probe
from geosemi.tasks.segmentation.data import SceneData
from geosemi.tasks.segmentation.pixel_features import Pixels, describe

_MOST_ROWS, _PIXELS_OF_A_FEATURE = 12_000, 32
_WINDOW, _CELL = 112, 80  # a window is centred on its cell, whose pixels then all have context
_MOST_WINDOWS, _WINDOWS_OF_A_FEATURE = 400, 3  # beyond which a feature has one

Cell = tuple[int, int, int]  # a tile, a row and a column


class Feature(NamedTuple):
    source: VectorSource
    number: int
    shape: Any
    image: str | None  # of a shape in pixels
    class_index: int
    parts: Sequence[Part] = ()


def write_review(data: SceneData, probe: Probe | None, workers: Workers, out: str) -> None:
    manifest = data.store.manifest
    try:
        with gdal_env():
            features = [*_read(manifest)]
            features = _placed(features, manifest)
    except GeosemiError as error:  # a store outlasts the files that it was made from
        warn(f"There is no {REVIEW_FILE}: {error}")
        return
    if features:
        verdicts = _judge(features, data, probe, workers)
        _write(uris.join(out, REVIEW_FILE), features, verdicts, manifest)


def _read(manifest: Manifest) -> Iterator[Feature]:
    indices = manifest.legend.indices()
    for source in map(VectorSource.of, manifest.vectors):
        from datasets_ingest.labels.vector_files import open_vectors

        with open_vectors(source.files) as file:
            if source.layer not in file.layers:
                raise GeosemiError(f"{source.uri} no longer has the layer {source.layer}.")
            rows = file.read(source.layer, source.field)
            images = file.cells(source.layer, IMAGE_FIELD) if source.is_in_pixels else None
        for at, (number, shape, cell) in enumerate(zip(*rows, strict=True)):
            with suppress(KeyError):  # no class, or one that this run does not have
                if shape is not None and not shape.is_empty:
                    index = indices[value_of(source, cell)]
                    yield Feature(source, number, shape, images[at] if images else None, index)


def _placed(features: Sequence[Feature], manifest: Manifest) -> list[Feature]:
    """Keep the features that lie on the imagery, or a random part of them."""
    grids, sources = [*map(Grid.of, manifest.tiles)], [tile.source for tile in manifest.tiles]
    locator, found = cache(partial(Locator, grids, sources)), list[tuple[int, Feature]]()
    keys = {tile: {*own.table[:, 6].tolist()} for tile, own in manifest.features.items()}
    for at in np.random.default_rng(0).permutation(len(features)).tolist():
        source, number, shape, image, *_ = features[at]
        if parts := [*locator(source.is_in_pixels).to_scenes(shape, source.crs, image)]:
            if len(found) == MOST_JUDGED:
                notify(f"{REVIEW_FILE} has a random {MOST_JUDGED:,} of the features.")
                break
            key = feature_key(source, number)  # a dated label lies on other years' imagery too
            parts = [part for part in parts if key in keys.get(part[0], ())] or parts
            found.append((at, features[at]._replace(parts=parts)))
    return [feature for _, feature in sorted(found, key=lambda pair: pair[0])]


def _judge(
    features: Sequence[Feature], data: SceneData, probe: Probe | None, workers: Workers
) -> dict[int, Verdict]:
    tiles = data.store.manifest.tiles
    most = min(_PIXELS_OF_A_FEATURE, _MOST_ROWS // len(features))
    windows = max(1, min(_WINDOWS_OF_A_FEATURE, _MOST_WINDOWS // len(features)))
    side = place_side(sum(tile.box.pixels for tile in tiles))
    cells, places = dict[Cell, list[tuple[int, int, int]]](), list[Cell]()
    for number, feature in enumerate(features):
        own: dict[Cell, list[tuple[int, int, int]]] = {}
        for tile, shape in feature.parts:
            for row, column in pixels_in(shape, tiles[tile].box, most).tolist():
                own.setdefault((tile, row // _CELL, column // _CELL), []).append(
                    (number, row, column)
                )
        fullest = sorted(own, key=lambda cell: -len(own[cell]))[:windows]
        for cell in fullest:
            cells.setdefault(cell, []).extend(own[cell])
        _, row, column = own[fullest[0]][len(own[fullest[0]]) // 2]
        places.append((fullest[0][0], row // side, column // side))

    wanted, owners = [], list[int]()
    for (tile, down, across), pixels in sorted(cells.items()):
        centre = down * _CELL + _CELL // 2, across * _CELL + _CELL // 2
        box = tiles[tile].box.square_around(*centre, _WINDOW)
        read = partial(_read_window, data.store.files(tile)._replace(mask=None), box)
        wanted.append(Pixels(read, [(row - box.top, col - box.left) for _, row, col in pixels]))
        owners += (number for number, *_ in pixels)
    rows, valid = describe("Review", wanted, data.bands, probe, workers)
    label = torch.tensor(owners)[valid]
    classes = torch.tensor([feature.class_index for feature in features])[label]
    return (
        judge(Examples(rows, classes, label), places, len(data.bands.names)) if len(label) else {}
    )


def _read_window(files: TileFiles, box: Box) -> tuple[NDArray[Any], NDArray[Any]]:
    with gdal_env(sidecars=False):
        pixels, target = WindowReader({}).read(files, box)
    return pixels, target != NODATA


def _write(
    uri: str, features: Sequence[Feature], verdicts: dict[int, Verdict], manifest: Manifest
) -> None:
    from datasets_ingest.labels.geopackage import new_geopackage

    order = sorted(range(len(features)), key=lambda n: -verdicts[n].doubt if n in verdicts else 0)
    ranked, found = [features[n] for n in order], [verdicts.get(n) for n in order]
    # Each class is written as the labels have it.
    by_name = any(feature.source.names for feature in features)
    called = (
        np.array(manifest.legend.names, object) if by_name else np.array(manifest.legend.values)
    )
    predicted = called[[verdict.predicted if verdict else 0 for verdict in found]]
    columns = {
        "rank": np.arange(1, len(ranked) + 1),
        "label": called[[feature.class_index for feature in ranked]],
        "predicted": np.ma.array(predicted, mask=[verdict is None for verdict in found]),
        "doubt": np.round([verdict.doubt if verdict else np.nan for verdict in found], 3),
        "file": np.array([uris.name(feature.source.uri) for feature in ranked], object),
        "feature": np.array([feature.number for feature in ranked]),
    }
    if ranked[0].source.is_in_pixels:
        columns[IMAGE_FIELD] = np.array([feature.image for feature in ranked], object)
    crs = features[0].source.crs or manifest.tiles[0].crs
    with gdal_env():
        shapes = [
            shapely.transform(f.shape, partial(transform_points, f.source.crs or crs, crs))
            for f in ranked
        ]
    kinds = {shape.geom_type for shape in shapes}
    kind, style = "Unknown" if len(kinds) > 1 else kinds.pop(), Element("qgis")
    with new_geopackage(uri, REVIEW, kind, as_crs(crs), style) as append:
        append(shapes, columns)
