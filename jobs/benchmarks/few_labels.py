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
from pathlib import Path
from typing import NamedTuple

from _turns import mean_and_deviation  # isort: skip

import numpy as np
import rasterio

import geosemi
from datasets_ingest.schema.legend import UNLABELLED, index_table, to_indices
from datasets_ingest.storage import uris
from datasets_ingest.stores.scenes import WindowReader, open_store
from geosemi.metrics.segmentation import count_confusion, mean_iou
from geosemi.reports.tables import as_markdown

METHODS = {
    "forest": ["--method=forest"],
    "probe": ["--method=probe"],
    "default": [],
    "labels-only": ["--unlabelled-megapixels=0"],
}


class DataSet(NamedTuple):
    name: str
    data: str
    labels: str | None = None
    field: str | None = None
    reference: str | None = None  # a map on the image's grid, to score against

    @property
    def flags(self) -> list[str]:
        sparse = ["--labels", str(self.labels), "--class-field", str(self.field)]
        sparse.append("--outside-polygons=unlabelled")
        return ["--data", self.data, *(sparse if self.labels else ())]


def score_outside_labels(data: DataSet, run: Path, work: Path) -> float:
    """Score a run's map of one scene against the reference, wherever no feature has a label.

    Only the southern half counts, since the northern one served to choose the defaults.
    """
    options = {"labels": data.labels, "class_field": data.field, "outside_polygons": "unlabelled"}
    store = open_store(geosemi.ingest(data.data, work / f"{data.name}-store", **options))
    legend, (tile,) = store.manifest.legend, store.manifest.tiles
    _, labels = WindowReader(legend).read(store.files(0), tile.box)
    indices = []
    for path in (data.reference, run / "predictions" / f"{tile.name}.tif"):
        with rasterio.open(path) as file:
            values = file.read(1, masked=True).astype(np.int32).filled(legend.nodata)
        indices.append(to_indices(values, index_table(legend.indices())))
    truth, predicted = indices
    truth[labels != UNLABELLED] = UNLABELLED
    truth[: len(truth) // 2] = UNLABELLED
    return mean_iou(count_confusion(truth, predicted, len(legend.classes)))


def measure(data: DataSet, method: str, seed: int, work: Path) -> dict[str, float]:
    run = work / f"{data.name}-{method}-{seed}"
    if not (result := run / "benchmark.json").exists():
        shutil.rmtree(run, ignore_errors=True)  # a resumed run's time would be too short
        command = [sys.executable, "-m", "geosemi", "train", "segment", *data.flags]
        started = time.perf_counter()
        subprocess.run([*command, *METHODS[method], f"--seed={seed}", f"--out={run}"], check=True)
        seconds = time.perf_counter() - started
        if data.reference:
            miou = score_outside_labels(data, run, work)
        else:
            miou = json.loads((run / "metrics.json").read_text())["test"]["miou"]
        uris.write_json(str(result), {"miou": miou, "seconds": seconds})
    return dict(json.loads(result.read_text()))


def summary(runs: list[dict[str, float]]) -> str:
    scores = [run["miou"] for run in runs]
    seconds = statistics.median(run["seconds"] for run in runs)
    return f"{mean_and_deviation(scores)} ({seconds:.0f} s)"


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
    flags.add_argument("--methods", nargs="+", choices=list(METHODS), default=list(METHODS))
    flags.add_argument("--seeds", type=int, default=3)
    flags.add_argument("--work", type=Path, required=True, help="The folder for the runs.")
    given = flags.parse_args()
    sets = [DataSet(folder.resolve().name, str(folder)) for folder in given.tiles]
    sets += [DataSet(f"{Path(s[0]).stem}-{Path(s[1]).stem}", *s) for s in given.scene]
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
