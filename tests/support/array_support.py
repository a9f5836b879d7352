"""Small data sets as arrays. It imports no GDAL, Ray or MLflow."""

import numpy as np

from datasets_ingest.schema.legend import infer_legend
from datasets_ingest.schema.manifest import Bands
from geosemi.training.arrays import ArrayData, Chips


def make_chips(count, seed, bands=3, side=32, cell=16):
    """Squares whose brightness tells their class. With one cell, they are patches."""
    random, cells = np.random.default_rng(seed), -(-side // cell)
    index = random.permutation(np.arange(count * cells**2) % 3).reshape(count, cells, cells)
    target = index.repeat(cell, 1).repeat(cell, 2)[:, :side, :side]
    pixels = 30 + 70 * target[:, None] + random.integers(25, size=(count, bands, side, side))
    return Chips(pixels.astype("uint8"), (target if cells > 1 else index).astype("uint8"))


def array_data(bands=3, side=32, cell=16, batch_size=4):
    names = tuple(f"band {number}" for number in range(1, bands + 1))
    scale = Bands(names=names, dtype="uint8", mean=(127.5,) * bands, std=(127.5,) * bands)
    splits = (make_chips(count, seed, bands, side, cell) for seed, count in enumerate((12, 12, 6)))
    return ArrayData.of(infer_legend("test", (1, 2, 3), ()), scale, *splits, batch_size)
