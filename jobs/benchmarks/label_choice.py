"""Rounds of `suggest` against as many random points, with reference masks giving the answers.

The forest is trained on the points alone, and scored on all labelled pixels of the same images.
"""

import argparse
from pathlib import Path
from typing import Any

from _turns import mean_and_deviation, positive, show_only_errors, workplace  # isort: skip

import numpy as np
import pyogrio.raw
import rasterio
import shapely

import geosemi
from datasets_ingest.labels.geopackage import write_points
from geosemi.metrics.segmentation import count_confusion, mean_iou
from geosemi.reports.tables import as_markdown


class Reference:
    def __init__(self, masks: list[Path]) -> None:
        self.maps, self.transforms = [], []
        for path in masks:
            with rasterio.open(path) as file:
                self.maps.append(file.read(1, masked=True).filled(0).clip(0).astype(np.uint8))
                self.transforms.append(file.transform)
                self.crs = file.crs

    def answer(self, point: Any) -> int:
        """Return the class at a point, or 0 where there is none."""
        for values, transform in zip(self.maps, self.transforms, strict=True):
            column, row = ~transform @ tuple(point)
            if 0 <= row < len(values) and 0 <= column < values.shape[1]:
                return int(values[int(row), int(column)])
        return 0

    def random_points(self, count: int, seed: int) -> Any:
        places = np.vstack(
            [np.insert(np.argwhere(m), 0, n, axis=1) for n, m in enumerate(self.maps)]
        )
        chosen = np.random.default_rng(seed).permutation(places)[:count]
        return np.array([self.transforms[n] @ (x + 0.5, y + 0.5) for n, y, x in chosen])

    def read_maps(self, paths: list[str]) -> list[Any]:
        maps = []
        for path in paths:
            with rasterio.open(path) as file:
                maps.append(file.read(1, masked=True).filled(0))
        return maps


def train_and_score(images: str, reference: Reference, points: Any, run: Path) -> float:
    answers = [str(reference.answer(point) or "") for point in points]
    write_points(labels := f"{run}.gpkg", reference.crs, points, {"class": answers}, {})
    geosemi.train("segment", data=images, labels=labels, method="forest", refit=False, out=run)
    confusion, classes = 0, 1 + max(int(values.max()) for values in reference.maps)
    maps = reference.read_maps(geosemi.predict(run, images, out=f"{run}-maps"))
    for predicted, truth in zip(maps, reference.maps, strict=True):
        truth[predicted == 0] = 0  # so that no point is drawn on the imagery's nodata either
        confusion += count_confusion(np.where(truth, truth, np.uint8(255)), predicted, classes)  # type: ignore[assignment]
    return mean_iou(np.asarray(confusion))


def main() -> None:
    flags = argparse.ArgumentParser(description=__doc__)
    flags.add_argument("images", help="A folder of images.")
    flags.add_argument(
        "masks",
        nargs="+",
        type=Path,
        help="Their masks, in the order of their names. 0 is no class.",
    )
    flags.add_argument(
        "--points", type=positive, default=60, help="At the start, and in each round."
    )
    flags.add_argument("--seeds", type=positive, default=5)
    given, rounds = flags.parse_args(), range(4)
    show_only_errors()
    reference = Reference(given.masks)
    scores: dict[tuple[str, int], list[float]] = {}
    with workplace(None) as work:
        train_and_score(
            given.images, reference, reference.random_points(given.points, 0), work / "first"
        )
        for seed in range(given.seeds):
            random = reference.random_points(len(rounds) * given.points, seed)
            suggested, run = random[: given.points], work
            for number in rounds:
                if number:
                    path = geosemi.suggest(
                        run, given.images, out=f"{run}-next.gpkg", points=given.points, seed=seed
                    )
                    blobs = pyogrio.raw.read(path, layer="points")[2]
                    suggested = np.vstack(
                        [suggested, shapely.get_coordinates(shapely.from_wkb(blobs))]
                    )
                score = train_and_score(
                    given.images, reference, suggested, run := work / f"{seed}-{number}"
                )
                scores.setdefault(("suggest", number), []).append(score)
                if number:
                    score = train_and_score(
                        given.images,
                        reference,
                        random[: len(suggested)],
                        work / f"{seed}-{number}-random",
                    )
                scores.setdefault(("random", number), []).append(score)
            print(f"Seed {seed}: {[round(found[-1], 3) for found in scores.values()]}", flush=True)

    rows = [
        [
            str((n + 1) * given.points),
            mean_and_deviation(scores["random", n]),
            mean_and_deviation(scores["suggest", n]),
        ]
        for n in rounds
    ]
    print(as_markdown(["Labels", "Random", "suggest"], rows))


if __name__ == "__main__":
    main()
