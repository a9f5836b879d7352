"""A time series with a few points in each class, against a random forest on the plain stack.

A folder has images/, clouds/ and mask.tif, and is scored by the mIoU of all its other pixels. A
table has one series in each row, and is scored by macro F1. Half of its places give the labels and
the unlabelled series, and a quarter each is for validation and the test. Its rows become pixels
in a random order, so that their neighbours tell nothing.
"""

import argparse
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

from _turns import mean_and_deviation, positive, show_only_errors, workplace  # isort: skip

import numpy as np
import pandas as pd
import rasterio
from affine import Affine
from sklearn.ensemble import RandomForestClassifier
from sklearn.metrics import f1_score, jaccard_score

import geosemi
from datasets_ingest.labels.geopackage import write_points

_VALIDATION_SEEDS = 100  # and up: the draws that the defaults were chosen on
_METHODS: dict[str, dict[str, Any]] = {
    "default": {},
    "labels-only": {"method": "forest", "smoothed_pixels": 0},
    "ensemble": {"method": "ensemble"},
}


class Scene(NamedTuple):
    data: Path
    grid: Path  # one of its files
    stack: Any  # (bands, H, W)
    truth: Any  # 0 where there is none


def of_folder(folder: Path, classes: list[int]) -> Scene:
    with rasterio.open(folder / "mask.tif") as file:
        truth = file.read(1)
    dates = []
    for path in sorted((folder / "images").glob("*.tif")):
        with rasterio.open(path) as file:
            dates.append(file.read())
    truth *= np.isin(truth, classes)
    return Scene(folder / "images", folder / "mask.tif", np.concatenate(dates), truth)


def of_table(path: Path, work: Path) -> Iterator[Scene]:
    """Write the scenes of training, validation and the test."""
    table, random = pd.read_csv(path), np.random.default_rng(0)
    names, classes = table.columns[5:], pd.factorize(table["class"])[0] + 1
    places = table.groupby(["longitude", "latitude"], sort=False).ngroup().to_numpy()
    part = random.integers(4, size=places.max() + 1)[places].clip(1)
    for number, split in enumerate(("train", "val", "test"), 1):
        rows = random.permutation(np.flatnonzero(part == number))
        side = int(np.ceil(len(rows) ** 0.5))
        stack, truth = np.full((len(names), side * side), np.nan, "f4"), np.zeros(side * side, int)
        stack[:, : len(rows)], truth[: len(rows)] = table[names].to_numpy()[rows].T, classes[rows]
        planes, image = stack.reshape(-1, side, side), work / f"{path.stem}-{split}.tif"
        grid = {"crs": "EPSG:32721", "transform": Affine(10, 0, 1e5 * number, 0, -10, 8e6)}
        if not image.exists():
            with rasterio.open(
                image, "w", "GTiff", side, side, len(names), dtype="float32", nodata=np.nan, **grid
            ) as file:
                file.write(planes)
                file.descriptions = tuple(names)
        yield Scene(image, image, planes, truth.reshape(side, side))


def measure(
    scene: Scene, scored: Scene, each: int, seed: int, methods: list[str], work: Path, **flags: Any
) -> Iterator[tuple[str, float]]:
    random, classes = np.random.default_rng(seed), np.unique(scene.truth[scene.truth > 0])
    drawn = [random.permutation(np.argwhere(scene.truth == value))[:each] for value in classes]
    rows, columns = np.concatenate(drawn).T
    labels, name = scene.truth[rows, columns], f"{scene.grid.stem}-{each}-{seed}"
    if not (points := work / f"{name}.gpkg").exists():
        with rasterio.open(scene.grid) as grid:
            places = np.column_stack(grid.xy(rows, columns))
            write_points(str(points), grid.crs, places, {"class": labels.tolist()}, {})
    others = scored.truth > 0
    if scored is scene:
        others[rows, columns] = False

    def score(found: Any) -> float:
        of = jaccard_score if scored is scene else f1_score
        return float(of(scored.truth[others], found, labels=classes, average="macro"))

    forest = RandomForestClassifier(random_state=seed).fit(scene.stack[:, rows, columns].T, labels)
    yield "a forest on the stack", score(forest.predict(scored.stack[:, others].T))
    for method in methods:
        run, maps = work / f"{name}-{method}", work / f"{name}-{method}-{scored.data.stem}"
        settings: dict[str, Any] = {"data": scene.data, "labels": points} | flags | _METHODS[method]
        geosemi.train("segment", seed=seed, out=run, **settings)
        geosemi.predict(run, scored.data, out=maps, **flags)
        with rasterio.open(next(maps.glob("*.tif"))) as file:
            assert file.read_masks(1)[others].all(), "A pixel is not mapped."
            yield method, score(file.read(1)[others])


def main() -> None:
    flags = argparse.ArgumentParser(description=__doc__)
    flags.add_argument("data", type=Path, nargs="+", help="folders and tables")
    flags.add_argument("--classes", type=int, nargs="+", default=[2, 3, 4, 8], help="of a folder")
    flags.add_argument("--points", type=positive, help="of a class. Default: 10, or 5 of a table")
    flags.add_argument("--methods", nargs="+", choices=_METHODS, default=[*_METHODS][:2])
    flags.add_argument("--validation", action="store_true", help="use other draws, and that split")
    flags.add_argument("--seeds", type=positive, default=5)
    flags.add_argument("--work", help="keeps the runs")
    given = flags.parse_args()
    show_only_errors()
    with workplace(given.work) as work:
        for path in given.data:
            if path.is_dir():
                scene = scored = of_folder(path, given.classes)
                each, more = 10, {"dates": "series", "cloud_mask": path / "clouds"}
            else:
                scene, val, test = of_table(path, work)
                scored, each, more = val if given.validation else test, 5, {}
            scores: dict[str, list[float]] = {}
            for seed in range(given.seeds):
                draw = given.points or each, seed + _VALIDATION_SEEDS * given.validation
                for name, value in measure(scene, scored, *draw, given.methods, work, **more):
                    scores.setdefault(name, []).append(value)
            for name, values in scores.items():
                print(f"{path.name}, {name}: {mean_and_deviation(values)}", flush=True)


if __name__ == "__main__":
    main()
