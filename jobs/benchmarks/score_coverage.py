"""How often a run's intervals cover the truth, with its test tiles as the whole population."""

import argparse
from pathlib import Path

import _turns  # noqa: F401  # it puts the checkout on the path
import numpy as np
import rasterio

import geosemi
from datasets_ingest.schema.legend import UNLABELLED, index_table, to_indices
from geosemi.metrics.segmentation import count_confusion, score
from geosemi.reports.tables import as_markdown


def main() -> None:
    flags = argparse.ArgumentParser(description=__doc__)
    flags.add_argument("run", type=Path)
    flags.add_argument("masks", type=Path, help="The folder of the test masks.")
    flags.add_argument("--tiles", type=int, nargs="+", default=[3, 6, 10, 20])
    flags.add_argument("--draws", type=int, default=1000)
    given = flags.parse_args()
    legend, found = geosemi.load_model(given.run).card.legend, []
    for mask in sorted(given.masks.iterdir()):
        paths = (mask, given.run / "predictions" / f"{mask.stem}.tif")
        values = (rasterio.open(path).read(1).astype(np.int32) for path in paths)
        truth, mapped = (to_indices(each, index_table(legend.indices())) for each in values)
        truth[mapped == UNLABELLED] = UNLABELLED  # nodata
        found.append(count_confusion(truth, mapped, len(legend.classes)))
    tiles, random, rows = np.array(found), np.random.default_rng(0), []
    whole = score(tiles.sum(axis=0), legend)
    true = np.array([whole.miou, whole.oa, *(c.iou for c in whole.per_class.values())], float)
    for count in given.tiles:
        draws = (tiles[random.integers(len(tiles), size=count)] for _ in range(given.draws))
        intervals = filter(None, (score(drawn, legend).intervals for drawn in draws))
        low, high = np.array(
            [[x or (np.nan,) * 2 for x in (*i.overall.values(), *i.per_class)] for i in intervals]
        ).transpose(2, 0, 1)
        covers = np.where(np.isnan(low), np.nan, (low <= true) & (true <= high))
        shares = (covers[:, 0], covers[:, 1], covers[:, 2:])
        width = np.mean((high - low)[:, 0])
        rows.append([str(count), *(f"{np.nanmean(s):.1%}" for s in shares), f"{width:.2f}"])
    print(as_markdown(["Test tiles", "mIoU", "OA", "A class's IoU", "Width of mIoU's"], rows))


if __name__ == "__main__":
    main()
