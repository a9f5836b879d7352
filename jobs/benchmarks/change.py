"""The F1 of change with no labels and from 60 points.

A folder has two dates in images/, and mask.tif with 1 for unchanged and 2 for changed. The defaults
were chosen on its northern half, with other seeds.
"""

import argparse
from pathlib import Path
from typing import Any

from _turns import mean_and_deviation, positive, show_only_errors, workplace  # isort: skip

import numpy as np
import rasterio
from sklearn.metrics import f1_score

import geosemi
from datasets_ingest.labels.geopackage import write_points
from geosemi.changes.inputs import telling_bands

_POINTS = {1: 40, 2: 20}


def scores(truth: Any, changed: Any) -> tuple[float, float]:
    """Return the F1 of the whole scene, and of its southern half."""
    south = np.arange(len(truth))[:, None] >= len(truth) // 2
    whole, half = (f1_score(truth[at] == 2, changed[at]) for at in (truth > 0, (truth > 0) & south))
    return whole, half


def by_difference(dates: list[Path]) -> Any:
    """The baseline: the length of the difference of standardised bands, split by two-means."""
    bands = []
    for path in dates:
        with rasterio.open(path) as file:
            pixels = file.read()[telling_bands(file.descriptions)].astype(float)
        bands.append(
            (pixels - pixels.mean((1, 2), keepdims=True)) / pixels.std((1, 2), keepdims=True)
        )
    lengths = np.linalg.norm(bands[1] - bands[0], axis=0)
    changed = lengths > lengths.mean()
    for _ in range(100):
        changed = lengths > (lengths[changed].mean() + lengths[~changed].mean()) / 2
    return changed


def mapped(dates: list[Path], out: Path, **flags: Any) -> Any:
    geosemi.change(*dates, out=out, **flags)
    with rasterio.open(out / "change.tif") as file:
        return file.read(1) == 2


def main() -> None:
    flags = argparse.ArgumentParser(description=__doc__)
    flags.add_argument("folders", type=Path, nargs="+")
    flags.add_argument("--seeds", type=positive, default=5)
    flags.add_argument("--work", help="keeps the maps")
    given = flags.parse_args()
    show_only_errors()
    with workplace(given.work) as work:
        for folder in given.folders:
            dates, out = sorted((folder / "images").glob("*.tif")), work / folder.name
            with rasterio.open(folder / "mask.tif") as mask:
                truth = mask.read(1)
            found = {
                "the plain difference": [scores(truth, by_difference(dates))],
                "no labels": [scores(truth, mapped(dates, out))],
                "60 points": [],
            }
            for seed in range(given.seeds):
                random, others = np.random.default_rng(seed), truth.copy()
                drawn = [
                    random.permutation(np.argwhere(truth == v))[:n] for v, n in _POINTS.items()
                ]
                chosen = np.concatenate(drawn).T
                if not (points := work / f"{folder.name}-{seed}.gpkg").exists():
                    places, classes = np.column_stack(mask.xy(*chosen)), truth[*chosen].tolist()
                    write_points(str(points), mask.crs, places, {"class": classes}, {})
                others[*chosen] = 0
                changed = mapped(dates, work / f"{folder.name}-{seed}", labels=points)
                found["60 points"].append(scores(others, changed))
            for name, pairs in found.items():
                whole, south = map(mean_and_deviation, zip(*pairs, strict=True))
                print(f"{folder.name}, {name}: {whole}; southern half {south}", flush=True)


if __name__ == "__main__":
    main()
