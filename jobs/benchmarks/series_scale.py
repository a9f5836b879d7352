"""Time and peak memory to ingest and to map strips of a generated Sentinel-2 time series."""

import argparse
import os
import subprocess
import sys
import time
from datetime import date, timedelta
from pathlib import Path

from _turns import positive, workplace  # isort: skip

import numpy as np
import rasterio
from affine import Affine

_BANDS = ("B02", "B03", "B04", "B05", "B06", "B07", "B08", "B8A", "B11", "B12")
_GRID = {"crs": "EPSG:32631", "transform": Affine(10, 0, 500_000, 0, -10, 5_000_000)}


def write_series(folder: Path, dates: int, height: int, width: int, tiled: bool) -> None:
    """Write fields of three classes, with a fifth of each date as nodata."""
    rows, columns = np.ogrid[:height, :width]
    truth, random = (
        ((rows // 32 + columns // 32) % 3 + 1).astype(np.uint8),
        np.random.default_rng(0),
    )
    profile = {"height": height, "width": width, "tiled": tiled, "compress": "zstd", **_GRID}
    (folder / "images").mkdir(parents=True)
    with rasterio.open(folder / "mask.tif", "w", count=1, dtype="uint8", **profile) as file:
        file.write(truth, 1)
    for number in range(dates):
        pixels = random.integers(1000, 1016, (len(_BANDS), height, width), np.uint16)
        pixels += (truth * np.uint16(40 * (1 + number % 4))).astype(np.uint16)
        pixels *= (columns // 50 + number) % 5 > 0
        path = folder / f"images/S2_{date(2023, 1, 5) + timedelta(15 * number)}.tif"
        with rasterio.open(
            path, "w", count=len(pixels), dtype="uint16", nodata=0, **profile
        ) as file:
            file.write(pixels)
            file.descriptions = _BANDS


def measure(*words: object) -> str:
    started = time.perf_counter()
    command = [sys.executable, "-m", "geosemi", *map(str, words)]
    _, status, usage = os.wait4(subprocess.Popen(command, stdout=subprocess.DEVNULL).pid, 0)
    if status:
        sys.exit(f"geosemi {words[0]} failed.")
    return f"{time.perf_counter() - started:.0f} s, {usage.ru_maxrss / 1e6:.2f} GB"


def main() -> None:
    flags = argparse.ArgumentParser(description=__doc__)
    flags.add_argument("--rows", type=positive, nargs="+", default=(256, 512))
    flags.add_argument("--width", type=positive, default=10_980)
    flags.add_argument("--dates", type=positive, default=24)
    flags.add_argument("--striped", action="store_true", help="write files without tiles")
    flags.add_argument("--work", help="keeps the files")
    given = flags.parse_args()
    with workplace(given.work) as work:
        write_series(work / "small", given.dates, 128, 128, True)
        series, run = ("--dates=series", "--engine=local"), work / "run"
        measure(
            "train", "segment", f"--data={work}/small", "--method=forest", f"--out={run}", *series
        )
        for rows in given.rows:
            write_series(
                data := work / str(rows), given.dates, rows, given.width, not given.striped
            )
            ingest = measure("ingest", data, f"{data}-store", *series)
            mapping = measure("predict", run, data / "images", f"--out={data}-maps", *series)
            print(f"{rows} rows: ingest {ingest}; predict {mapping}", flush=True)


if __name__ == "__main__":
    main()
