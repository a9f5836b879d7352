"""Stand-in scenes and patches: parcels whose colour and texture follow their class."""

from typing import Any

import numpy as np
import rasterio
from affine import Affine
from numpy.typing import NDArray

from datasets_ingest.layouts.minifrance import CITIES
from datasets_ingest.storage import uris

# Mask value: mean colour, then the size in pixels and the strength of the texture.
_LOOKS = {
    0: ((110, 115, 100), 4, 10),
    1: ((160, 125, 115), 6, 38),
    2: ((175, 175, 180), 14, 30),
    5: ((175, 160, 105), 2, 8),
    7: ((105, 140, 80), 10, 7),
    10: ((55, 90, 55), 3, 22),
    14: ((45, 80, 110), 20, 4),
}
_TILES = {"labeled": 3, "unlabeled": 1, "test": 1}  # in each city
_PATCH_CLASSES = {1: "town", 2: "industry", 5: "field", 7: "pasture", 10: "forest", 14: "water"}


def generate_minifrance(root: str, size: int = 384) -> None:
    """Write the scenes that `root` lacks. Their content is the same every time."""
    present = uris.list_files(root)
    for number, (city, split) in enumerate(CITIES.items()):
        for tile in range(_TILES[split]):
            east, north = 300 + 40 * number + 5 * tile, 6700
            name = f"{number + 1:02d}-2014-{east:04d}-{north}-LA93-0M50-E080"
            image, mask = _draw_scene(np.random.RandomState(10 * number + tile), size)
            files = {f"{split}/{city}/{name}.jp2.tif": image}
            if split != "unlabeled":
                files[f"labels/{city}/{name}_UA2012.tif"] = mask[None]
            for path in files.keys() - present:
                _write(uris.join(root, path), files[path], east * 1000, north * 1000)


def generate_patches(root: str, size: int = 32, count: int = 60) -> None:
    """Write the patches that `root` lacks, in a folder for each class."""
    present = uris.list_files(root)
    for value, name in _PATCH_CLASSES.items():
        for number in range(count):
            if (path := f"{name}/{name}_{number}.tif") not in present:
                random = np.random.RandomState(1000 * value + number)
                image = _expose(random, _draw_parcel(random, value, size))
                _write(uris.join(root, path), image, 300_000 + 100 * number, 6_700_000 + value)


def _draw_parcel(random: np.random.RandomState, value: int, size: int) -> NDArray[Any]:
    colour, grain, strength = _LOOKS[value]
    cells = np.arange(size) // grain
    texture = random.randn(size // grain + 1, size // grain + 1)[np.ix_(cells, cells)]
    tint = np.array(colour) + 7 * random.randn(3)
    return np.asarray(tint[:, None, None] + strength * texture)


def _expose(random: np.random.RandomState, image: NDArray[Any]) -> NDArray[np.uint8]:
    image = image * random.uniform(0.9, 1.1) + 4 * random.randn(*image.shape)
    return np.asarray(image.clip(0, 255), np.uint8)


def _draw_scene(random: np.random.RandomState, size: int) -> tuple[NDArray[Any], NDArray[Any]]:
    rows, columns = np.mgrid[:size, :size]
    seeds = random.randint(size, size=(3 * len(_LOOKS), 2))
    parcel = np.argmin([abs(rows - row) + abs(columns - column) for row, column in seeds], axis=0)
    values = np.resize(list(_LOOKS)[1:], len(seeds))
    values[-1] = 0
    image = np.zeros((3, size, size))
    for number, value in enumerate(values):
        image = np.where(parcel == number, _draw_parcel(random, value, size), image)
    return _expose(random, image), values[parcel].astype(np.uint8)


def _write(uri: str, pixels: NDArray[Any], west: float, north: float) -> None:
    count, height, width = pixels.shape
    profile = {"count": count, "height": height, "width": width, "dtype": pixels.dtype}
    place = {"crs": "EPSG:2154", "transform": Affine(0.5, 0, west, 0, -0.5, north)}
    with (
        uris.staged(uri) as path,
        rasterio.open(path, "w", driver="GTiff", compress="lzw", **profile, **place) as file,
    ):
        file.write(pixels)
