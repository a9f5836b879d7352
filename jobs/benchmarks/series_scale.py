"""Time and peak memory to ingest and to map strips of a generated Sentinel-2 time series.

With two dates, it measures `change` instead.
"""

import argparse
import subprocess
import sys
import time
from contextlib import suppress
from datetime import date, timedelta
from pathlib import Path

from _turns import positive, workplace  # isort: skip

import numpy as np
import psutil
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
    """Memory is the largest process's, and that of all together, with shared pages counted once."""
    started, largest, total = time.perf_counter(), 0, 0
    command = [sys.executable, "-m", "geosemi", *map(str, words)]
    process = psutil.Popen(command, stdout=subprocess.DEVNULL)
    while process.poll() is None:
        with suppress(psutil.Error):
            sizes = [each.memory_full_info() for each in (process, *process.children(True))]
            largest = max(largest, *(size.rss for size in sizes))
            total = max(total, sum(size.pss for size in sizes))
        time.sleep(0.5)
    if process.returncode:
        sys.exit(f"geosemi {words[0]} failed.")
    return f"{time.perf_counter() - started:.0f} s, {largest / 1e9:.2f} of {total / 1e9:.2f} GB"


def main() -> None:
    flags = argparse.ArgumentParser(description=__doc__)
    flags.add_argument("--rows", type=positive, nargs="+", default=(256, 512))
    flags.add_argument("--width", type=positive, default=10_980)
    flags.add_argument("--dates", type=positive, default=24)
    flags.add_argument("--striped", action="store_true", help="write files without tiles")
    flags.add_argument("--engines", nargs="+", choices=("local", "ray"), default=["local"])
    flags.add_argument("--work", help="keeps the files")
    given = flags.parse_args()
    with workplace(given.work) as work:
        run, series = work / "run", ["--dates=series"] * (given.dates > 2)
        write_series(work / "small", given.dates if series else 1, 128, 128, True)
        small = f"--data={work}/small/images", f"--labels={work}/small/mask.tif"
        measure("train", "segment", *small, "--method=forest", f"--out={run}", *series)
        for rows in given.rows:
            write_series(
                data := work / str(rows), given.dates, rows, given.width, not given.striped
            )
            for engine in given.engines:
                out, images = f"{data}-{engine}", data / "images"
                pair = "change", *sorted(images.iterdir()), f"--out={out}"
                commands = {"change": pair, "with a model": (*pair, f"--model={run}")}
                if series:
                    commands = {
                        "ingest": ("ingest", data, f"{out}-store", *series),
                        "predict": ("predict", run, images, f"--out={out}"),
                    }
                for name, words in commands.items():
                    print(f"{rows} rows, {engine}, {name}:", measure(*words, f"--engine={engine}"))


if __name__ == "__main__":
    main()
