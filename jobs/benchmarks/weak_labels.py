"""Some points and a coarse map, each alone and both together.

The coarse map is the reference's majority class in blocks. The southern half of the reference is
the test, and the northern one is for choices.
"""

import argparse
from pathlib import Path
from typing import Any

from _turns import mean_and_deviation, positive, show_only_errors, workplace  # isort: skip

import numpy as np
import rasterio
from affine import Affine
from rasterio.enums import Resampling

import geosemi
from datasets_ingest.labels.geopackage import write_points
from geosemi.metrics.segmentation import count_confusion, mean_iou

_NODATA = 255


def coarsened(reference: Any, factor: int, renamed: list[int] | None, path: Path) -> Any:
    """Write the coarse map, and return it on the reference's grid."""
    rows, columns = (-(-side // factor) for side in reference.shape)
    whole = (0, rows * factor), (0, columns * factor)
    coarse = reference.read(
        1, window=whole, boundless=True, out_shape=(rows, columns), resampling=Resampling.mode
    )
    if renamed:
        coarse[coarse == renamed[0]] = renamed[1]
    transform = reference.transform @ Affine.scale(factor)
    grid = {"height": rows, "width": columns, "transform": transform}
    if not path.exists():
        with rasterio.open(path, "w", **reference.profile | grid) as file:
            file.write(coarse, 1)
    return coarse.repeat(factor, 0).repeat(factor, 1)[: reference.height, : reference.width]


def main() -> None:
    flags = argparse.ArgumentParser(description=__doc__)
    flags.add_argument("image", type=Path)
    flags.add_argument("reference", type=Path, help="a map on the image's grid, with 0 for nodata")
    flags.add_argument("--points", type=positive, default=100)
    flags.add_argument("--factor", type=positive, default=10)
    flags.add_argument("--rename", nargs=2, type=int, help="a class, and what the map calls it")
    flags.add_argument("--method", default="ensemble")
    flags.add_argument("--seeds", type=positive, default=3)
    flags.add_argument("--work", help="keeps the runs")
    given = flags.parse_args()
    show_only_errors()
    with workplace(given.work) as work:
        with rasterio.open(given.image) as image, rasterio.open(given.reference) as reference:
            truth = reference.read(1) * (image.read_masks().min(axis=0) > 0)
            coarse = coarsened(reference, given.factor, given.rename, work / "coarse.tif")
        scores: dict[str, list[tuple[float, float]]] = {}
        for seed in range(given.seeds):
            chosen = np.random.default_rng(seed).permutation(np.argwhere(truth))[: given.points].T
            if not (points := work / f"points-{seed}.gpkg").exists():
                places = np.column_stack(reference.xy(*chosen))
                write_points(
                    str(points), reference.crs, places, {"class": truth[*chosen].tolist()}, {}
                )
            (listed := work / "classes.yaml").write_text(
                "0: {name: nodata, ignore: yes}\n"
                + "".join(f"{value}: class {value}\n" for value in np.unique(truth[truth > 0]))
            )
            maps = {"the coarse map itself": coarse}
            ways: dict[str, dict[str, Any]] = {
                "points": {"labels": points},
                "map": {"labels": work / "coarse.tif", "refit": True},
                "both": {"labels": points, "weak_labels": work / "coarse.tif"},
            }
            for name, labels in ways.items():
                run = work / f"{given.method}-{name}-{seed}"
                settings = {"data": given.image, "classes": listed, "method": given.method} | labels
                geosemi.train("segment", seed=seed, out=run, **settings)
                with rasterio.open(run / "predictions" / f"{given.image.stem}.tif") as file:
                    maps[name] = file.read(1)
            scored = np.where(truth, truth, _NODATA).astype(np.uint8)
            scored[*chosen] = _NODATA
            for name, mapped in maps.items():
                halves = zip(*(np.array_split(each, 2) for each in (scored, mapped)), strict=True)
                north, south = (mean_iou(count_confusion(t, m, truth.max() + 1)) for t, m in halves)
                scores.setdefault(name, []).append((north, south))
        for name, pairs in scores.items():
            val, test = map(mean_and_deviation, zip(*pairs, strict=True))
            print(f"{name}: validation mIoU {val}, test {test}")


if __name__ == "__main__":
    main()
