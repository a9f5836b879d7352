"""How many good tiles a model refuses, and how many that have been spoilt in the usual ways."""

import argparse
import tempfile
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import _turns  # noqa: F401  # it puts the checkout on the path
import numpy as np
import rasterio

import geosemi
from datasets_ingest.storage import uris
from geosemi.reports.tables import as_markdown
from geosemi.settings import InputAdaptConfig
from geosemi.tasks.segmentation.inputs import Inspector

CHANGES: dict[str, Callable[[Any], Any]] = {
    "as they are": lambda pixels: pixels,
    "10 % brighter": lambda pixels: 1.1 * pixels,
    "times 257": lambda pixels: 257 * pixels,
    "over 255": lambda pixels: pixels / 255,
    "plus 1,000": lambda pixels: pixels + 1000,
    "red for blue, unnamed": lambda pixels: pixels[[2, 1, 0, *range(3, len(pixels))]],
}


def is_refused(inspect: Inspector, tile: Path, change: str, folder: str) -> bool:
    with rasterio.open(tile) as file:
        pixels, valid = file.read().astype(np.float32), file.dataset_mask() > 0
        grid = {key: file.profile[key] for key in ("crs", "transform", "width", "height", "count")}
    with rasterio.open(path := f"{folder}/a.tif", "w", dtype="float32", **grid) as file:
        file.write(np.where(valid, CHANGES[change](pixels), np.nan))
    try:
        inspect(uris.Entry(path, ""))
    except geosemi.GeosemiError:
        return True
    return False


def main() -> None:
    flags = argparse.ArgumentParser(description=__doc__)
    flags.add_argument("run")
    flags.add_argument("tiles", type=Path, nargs="+")
    given = flags.parse_args()
    warnings.simplefilter("ignore")
    model = geosemi.load_model(given.run)
    assert isinstance(model, geosemi.Model)
    inspect = Inspector(model, InputAdaptConfig())
    with tempfile.TemporaryDirectory() as folder:
        counts = [sum(is_refused(inspect, t, c, folder) for t in given.tiles) for c in CHANGES]
    print(as_markdown(["Tiles", *CHANGES], [list(map(str, [len(given.tiles), *counts]))]))


if __name__ == "__main__":
    main()
