"""Test mIoU of the forest, the probe and the default of `segment`, on several data sets.

Finished runs in --work are kept, so the same command continues where it stopped.
"""

import argparse
import json
import shutil
import statistics
import subprocess
import sys
import time
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

from _turns import mean_and_deviation  # isort: skip

import numpy as np
import rasterio
from numpy.typing import NDArray

import geosemi
from datasets_ingest.schema.legend import NO_VALUE, UNLABELLED, index_table, to_indices
from datasets_ingest.storage import uris
from datasets_ingest.stores.scenes import WindowReader, open_store
from geosemi.metrics.segmentation import count_confusion, mean_iou
from geosemi.reports.tables import as_markdown

METHODS = {
    "forest": ["--method=forest"],
    "probe": ["--method=probe"],
    "default": [],
    "labels-only": ["--unlabelled-megapixels=0"],
    "base": ["--encoder=facebook/dinov2-base"],
}


class DataSet(NamedTuple):
    name: str
    data: str
    labels: str | None = None
    field: str | None = None
    reference: str | None = None  # a map on the image's grid, to score against

    per_class: int = 0  # if the labels are so many random pixels of each class of the reference

    @property
    def flags(self) -> list[str]:
        labels = ["--labels", self.labels] if self.labels else []
        vectors = (
            ["--class-field", self.field, "--outside-polygons=unlabelled"] if self.field else []
        )
        return ["--data", self.data, *labels, *vectors]

    def with_labels(self, seed: int, work: Path) -> "DataSet":
        if not self.per_class:
            return self
        with rasterio.open(self.reference) as file:
            truth, profile = file.read(1), file.profile | {"nodata": 0}
        mask, random = np.zeros_like(truth), np.random.default_rng(seed)
        for value in np.unique(truth[truth > 0]):
            mask.flat[random.permutation(np.flatnonzero(truth == value))[: self.per_class]] = value
        work.mkdir(parents=True, exist_ok=True)
        if not (path := work / f"{self.name}-{seed}.tif").exists():
            with rasterio.open(path, "w", **profile) as file:
                file.write(mask, 1)
        return self._replace(labels=str(path))


def score_outside_labels(data: DataSet, run: Path, work: Path) -> dict[str, float]:
    """Score a run's map of one scene against the reference, wherever there is no label.

    With points or polygons, the northern half is for choices, and the southern one is the test.
    """
    options = {"class_field": data.field, "outside_polygons": "unlabelled"} if data.field else {}
    folder = work / f"{Path(str(data.labels)).stem}-store"
    store = open_store(geosemi.ingest(data.data, folder, labels=data.labels, **options))
    legend, (tile,) = store.manifest.legend, store.manifest.tiles
    _, labels = WindowReader(legend).read(store.files(0), tile.box)
    truth, predicted = (
        read_indices(path, legend.values)
        for path in (data.reference, run / "predictions" / f"{tile.name}.tif")
    )
    truth[labels != UNLABELLED] = UNLABELLED
    half = 0 if data.per_class else len(truth) // 2
    parts = {"miou": slice(half, None)} | ({"val": slice(half)} if half else {})
    return {
        name: mean_iou(count_confusion(truth[rows], predicted[rows], len(legend.classes)))
        for name, rows in parts.items()
    }


def read_indices(path: object, values: Sequence[int]) -> NDArray[np.uint8]:
    with rasterio.open(path) as file:
        found = file.read(1, masked=True).astype(np.int32).filled(NO_VALUE)
    return to_indices(found, index_table({value: index for index, value in enumerate(values)}))


def measure(data: DataSet, method: str, seed: int, work: Path) -> dict[str, float]:
    run, data = work / f"{data.name}-{method}-{seed}", data.with_labels(seed, work)
    if not (result := run / "benchmark.json").exists():
        shutil.rmtree(run, ignore_errors=True)  # a resumed run's time would be too short
        command = [sys.executable, "-m", "geosemi", "train", "segment", *data.flags]
        started = time.perf_counter()
        subprocess.run([*command, *METHODS[method], f"--seed={seed}", f"--out={run}"], check=True)
        seconds = time.perf_counter() - started
        if data.reference:
            scores = score_outside_labels(data, run, work)
        else:
            metrics = json.loads((run / "metrics.json").read_text())
            scores = {"miou": metrics["test"]["miou"], "val": metrics["val"]["miou"]}
        uris.write_json(str(result), scores | {"seconds": seconds})
    return dict(json.loads(result.read_text()))


def summary(runs: list[dict[str, float]]) -> str:
    scores = [run["miou"] for run in runs]
    seconds = statistics.median(run["seconds"] for run in runs)
    val = (
        f"validation {statistics.mean(run['val'] for run in runs):.3f}, "
        if "val" in runs[0]
        else ""
    )
    return f"{mean_and_deviation(scores)} ({val}{seconds:.0f} s)"


def main() -> None:
    flags = argparse.ArgumentParser(description=__doc__)
    flags.add_argument("tiles", nargs="*", type=Path, help="Folders with a test/ split.")
    flags.add_argument(
        "--scene",
        nargs=4,
        action="append",
        default=[],
        metavar=("IMAGE", "LABELS", "FIELD", "REFERENCE"),
        help="One image, its points or polygons, their class field, and a map to score against.",
    )
    flags.add_argument(
        "--per-class",
        nargs=3,
        action="append",
        default=[],
        metavar=("IMAGE", "MASK", "COUNT"),
        help="One image, and how many random pixels of each class of its mask are the labels.",
    )
    flags.add_argument("--methods", nargs="+", choices=list(METHODS), default=list(METHODS)[:-1])
    flags.add_argument("--seeds", type=int, default=3)
    flags.add_argument("--work", type=Path, required=True, help="The folder for the runs.")
    given = flags.parse_args()
    sets = [DataSet(folder.resolve().name, str(folder)) for folder in given.tiles]
    sets += [DataSet(f"{Path(s[0]).stem}-{Path(s[1]).stem}", *s) for s in given.scene]
    for image, mask, count in given.per_class:
        sets.append(DataSet(Path(image).stem, image, reference=mask, per_class=int(count)))
    if not sets or len({data.name for data in sets}) < len(sets):
        flags.error("Give one or more data sets, each with a name of its own.")
    work = given.work.resolve()
    rows = [
        [data.name]
        + [summary([measure(data, m, s, work) for s in range(given.seeds)]) for m in given.methods]
        for data in sets
    ]
    print(f"\n{as_markdown(['Data', *given.methods], rows)}")


if __name__ == "__main__":
    main()
