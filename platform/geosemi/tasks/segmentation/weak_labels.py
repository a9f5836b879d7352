"""The data of a fit with --weak-labels: the labels, within an existing map that they correct."""

import logging
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import accumulate
from math import inf

import numpy as np
import torch

from datasets_ingest.errors import refuse, warn_all
from datasets_ingest.layouts.weak_map import WeakMap, WeakWindow
from datasets_ingest.storage import uris
from datasets_ingest.storage.retry import with_retries
from geosemi.engine.run import FolderRun
from geosemi.feed.reader import WindowSource
from geosemi.feed.sampler import Sample
from geosemi.methods.base import Run, State
from geosemi.methods.data import Pass, Split
from geosemi.methods.segmentation.weak_labels import (
    Observations,
    WeakLabels,
    observe,
    reconcile,
    sharpen,
)
from geosemi.samples import WINDOW, PseudoLabels
from geosemi.tasks.segmentation.data import MOST_POINT_WORTH, SceneData

logger = logging.getLogger(__name__)

_MEGAPIXELS = {"cpu": 16, "paper": 256}  # of labelled imagery, and as much of the rest
_ENOUGH_TO_JUDGE, _LEAST_KAPPA = 20, 0.1


@dataclass(frozen=True, kw_only=True)
class WeaklyLabelled(SceneData):
    """Its labelled split is the `pool`, in which the windows with real labels come first."""

    pool: PseudoLabels

    def windows(self, split: Split, megapixels: float | None = None, side: int = WINDOW) -> Pass:
        if split != "labeled":
            return super().windows(split, megapixels, side)
        parts = [
            Sample(area, box, False, 0, labels[box.within(whole)])
            for (area, whole, *_), labels in zip(self.pool.windows, self.pool.labels, strict=True)
            for box in whole.cut(side, side)
        ]
        totals = accumulate(part.box.pixels for part in parts)
        count = sum(total <= 1e6 * (megapixels or inf) for total in totals)
        return self.pass_over(parts[: max(1, count)])

    def samples(self, unlabelled: int | PseudoLabels) -> WindowSource:
        return replace(super().samples(unlabelled), labelled=self.pool)


def with_weak_labels(data: SceneData, weak_map: WeakMap, run: FolderRun) -> WeaklyLabelled:
    budget, side = _MEGAPIXELS[str(data.config.selection.profile)], data.pool_side
    labelled, others = (data.windows(s, budget, side).windows for s in ("labeled", "unlabeled"))
    taken = {(sample.area.tile, sample.box) for sample in labelled}
    others = [
        s for s in others if s.area.tile in weak_map.of_tiles and (s.area.tile, s.box) not in taken
    ]
    random = np.random.default_rng(data.seed)
    windows = [some[n] for some in (labelled, others) for n in random.permutation(len(some))]
    saved = run.cached("weak-labels", partial(_corrected, data, weak_map, windows, run))
    warn_all([] if run.prefix else saved["warnings"])  # a fold or a refit has the same
    pool = PseudoLabels(windows, [each.numpy() for each in saved["labels"]])
    changed = {
        "pool": pool,
        "class_counts": pool.counts(len(data.class_counts)).tolist(),
        "point_worth": MOST_POINT_WORTH,
    }
    return WeaklyLabelled(**vars(data) | changed)


def _corrected(data: SceneData, weak_map: WeakMap, windows: Sequence[Sample], run: Run) -> State:
    read = _read(data, weak_map, windows)
    warnings = weak_map.check_values(sum((each.values for each in read), Counter[int]()))
    weak = [WeakLabels(torch.from_numpy(each.labels), max(1, round(each.cell))) for each in read]
    weak = sharpen(every := data.pass_over(windows), weak, len(data.class_counts), run)
    labelled = data.pass_over([sample for sample in windows if sample.labelled])
    seen = observe(labelled, weak[: len(labelled.windows)], len(data.class_counts), run)
    warnings += _judge(seen, weak_map.location, data.config.source.allow_mismatch)
    corrections, names = seen.corrections(), data.legend.names
    for theirs, ours in corrections.nonzero().tolist():
        if theirs != ours:
            logger.info(
                f"By your labels, {corrections[theirs, ours]:.0%} of its {names[theirs]} is "
                f"{names[ours]}. The imagery decides which part."
            )
    labels = reconcile(every, weak, corrections, data, run)
    return {"labels": labels, "warnings": warnings}


def _read(data: SceneData, weak_map: WeakMap, windows: Sequence[Sample]) -> list[WeakWindow]:
    of_tiles: dict[int, list[int]] = {}
    for number, sample in enumerate(windows):
        of_tiles.setdefault(sample.area.tile, []).append(number)

    @with_retries
    def read(tile: int) -> dict[int, WeakWindow]:
        boxes = [windows[number].box for number in of_tiles[tile]]
        found = weak_map.read(tile, data.store.files(tile).image, boxes)
        return dict(zip(of_tiles[tile], found, strict=True))

    found = {n: each for some in uris.map_requests(read, of_tiles) for n, each in some.items()}
    return [found[number] for number in range(len(windows))]


def _judge(seen: Observations, location: str, allow_mismatch: bool | None) -> list[str]:
    if not len(seen.real):
        return [f"{location} covers none of the training labels, so its legend is unchecked."]
    agrees = (
        f"{location} agrees with your labels in {seen.agreement:.0%} of {len(seen.real):,} places"
    )
    logger.info(f"\n{agrees}.")
    gain, room = seen.agreement - seen.chance, 1 - seen.chance
    if len(seen.real) < _ENOUGH_TO_JUDGE or gain >= _LEAST_KAPPA * room:
        return []
    cause = f"{agrees}, and chance would give {seen.chance:.0%}."
    fix = "Check its position, and give --weak-classes the meaning of its values."
    return [refuse(cause, fix, "--allow-mismatch", allow_mismatch)]
