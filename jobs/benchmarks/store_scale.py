"""A store of 2,121 full tiles against one of 20: start-up, memory and the cost of a window.

The tiles are links to one ingested mosaic, so each is opened as a file of its own.
"""

import os
import resource
import statistics
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path

from _turns import compete, parser, workplace  # isort: skip

from _feeds import ingest
from _mosaic import placed
from windows import prepare

import geosemi
from datasets_ingest.schema.manifest import MANIFEST, Split
from datasets_ingest.stores.scenes import open_store
from geosemi.feed.reader import WindowSource
from geosemi.feed.sampler import FeedConfig

SIZES = (20, 2121)
_LABELLED_SHARE = 0.3


def write_store(original: Path, folder: Path, count: int) -> None:
    """Repeat the original's first tile. Its strip for validation comes last."""
    manifest, tiles, areas = open_store(str(original)).manifest, [], []
    (whole,), (strip,) = manifest.split("labeled"), manifest.split("val")
    for number in range(count + 1):
        area = whole if number < count else strip
        tile = manifest.tiles[area.tile]
        assert tile.labels
        files = [f"{kind}/{number}.tif" for kind in ("images", "masks")]
        for source, file in zip((tile.file, tile.labels.file), files, strict=True):
            (folder / file).parent.mkdir(parents=True, exist_ok=True)
            if not (folder / file).exists():
                os.link(original / str(source), folder / file)
        own = {"name": str(number), "file": files[0], "checksum": number}
        own |= {"labels": tile.labels.model_copy(update={"file": files[1]})}
        tiles.append(tile.model_copy(update=own | {"transform": tuple(placed(number))[:6]}))
        split: Split = area.split if not _LABELLED_SHARE <= number / count < 1 else "unlabeled"
        areas.append(area.model_copy(update={"tile": number, "split": split}))
    update = {"tiles": tuple(tiles), "areas": tuple(areas)}
    manifest.model_copy(update=update).write(str(folder / MANIFEST))


def short_run(store: Path) -> float:
    """The seconds of a run of one step, with its validation and map."""
    started = time.perf_counter()
    geosemi.train(
        "minifrance_semisup",
        data=store,
        auxiliary="kmeans",
        steps=1,
        width=4,
        engine="local",
        profile="cpu",
    )
    return time.perf_counter() - started


def window_cost(store: Path) -> float:
    """CPU milliseconds, over as many windows as fill the readers' caches several times."""
    read = WindowSource(open_store(str(store)), FeedConfig(), unlabelled=True).open()
    costs = []
    for first in range(0, 120, 4):
        started = sum(resource.getrusage(resource.RUSAGE_SELF)[:2])
        count = len(read(range(first, first + 4), 0, 1).pixels)
        costs.append(1000 * (sum(resource.getrusage(resource.RUSAGE_SELF)[:2]) - started) / count)
    return statistics.median(costs[len(costs) // 2 :])


def main() -> None:
    given = parser(__doc__, "images with masks, which are made into the tiles").parse_args()
    with workplace(given.work) as work:
        prepare(given.data, 1, raw := work / "1-tiles")
        ingest(str(raw), original := work / "1-tiles-store")
        stores = {f"{count:,} tiles": work / f"{count}-links" for count in SIZES}
        for count, folder in zip(SIZES, stores.values(), strict=True):
            write_store(original, folder, count)
        few, many = stores
        measures: dict[str, Callable[[Path], float]] = {
            "seconds a short run": short_run,
            "CPU ms a window": window_cost,
        }
        for unit, measure in measures.items():
            contenders = {name: partial(measure, folder) for name, folder in stores.items()}
            compete(contenders, [(many, few)], unit, given.rounds)


if __name__ == "__main__":
    main()
