"""The result of an analysis: everything that is computed from the samples."""

from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np

from geosemi.analysis.appearance import Agreement, agreement, embed, surfaces
from geosemi.analysis.leaks import Leak, find_leaks
from geosemi.analysis.neighbours import Suggestion, unfamiliar, worth_labelling
from geosemi.analysis.samples import OTHER, Flags, Floats, Samples

TRAINING = "labeled + unlabeled"
SPLITS = ("labeled", "unlabeled", TRAINING, "val", "test", OTHER)
MOST_REGIONS = 48


class Cover(NamedTuple):
    """How well training covers the scored windows of one region. None where too few tell."""

    split: str
    region: str
    windows: int
    by_labelled: float | None  # IoT
    by_training: float | None
    unfamiliar: float | None  # the share of its windows


@dataclass(frozen=True)
class AnalysisResult:
    samples: Samples
    points: Floats
    regions: dict[str, Flags]  # their windows
    splits: dict[str, Flags]
    region_maps: dict[str, Flags]
    split_maps: dict[str, Flags]
    covers: list[Cover]
    leaks: list[Leak]
    suggestions: list[Suggestion]

    @classmethod
    def of(cls, samples: Samples, suggestions: int, seed: int) -> Self:
        points = embed(samples.directions, seed)
        names, counts = np.unique(samples.region, return_counts=True)
        largest = sorted(names[np.argsort(-counts, kind="stable")[:MOST_REGIONS]].tolist())
        regions = {name: samples.region == name for name in largest}
        splits = {s: samples.training if s == TRAINING else samples.split == s for s in SPLITS}
        splits = {name: members for name, members in splits.items() if members.any()}
        split_maps, strange = surfaces(points, splits), unfamiliar(samples)
        covers = []
        for split in ("test" if "test" in splits else "val", OTHER):
            scored = {
                r: samples.region == r for r in np.unique(samples.region[samples.split == split])
            }
            scored = {str(r): members & splits[split] for r, members in scored.items()}
            maps = surfaces(points, scored)
            for region, members in scored.items():
                shares = [
                    agreement(split_maps[by], maps[region]).iot
                    if by in split_maps and region in maps
                    else None
                    for by in ("labeled", TRAINING)
                ]
                share = None if strange is None else float(strange[members].mean())
                covers.append(Cover(split, region, int(members.sum()), shares[0], shares[1], share))
        if not {"labeled", "unlabeled"} <= splits.keys():  # their union would repeat one of them
            splits.pop(TRAINING, None)
            split_maps.pop(TRAINING, None)
        return cls(
            samples,
            points,
            regions,
            splits,
            surfaces(points, regions),
            split_maps,
            covers,
            find_leaks(samples),
            worth_labelling(samples, suggestions),
        )

    def class_counts(self, by: str) -> dict[str, list[int]]:
        """Sum the class counts of each `split` or `region` that has labels."""
        totals: dict[str, list[tuple[int, ...]]] = {}
        for unit in self.samples.units:
            if any(unit.class_counts):
                totals.setdefault(getattr(unit, by), []).append(unit.class_counts)
        order = [name for name in SPLITS if name in totals] if by == "split" else sorted(totals)
        return {name: np.sum(totals[name], axis=0).tolist() for name in order}


def agreements(maps: dict[str, Flags]) -> dict[str, dict[str, Agreement]]:
    return {a: {b: agreement(maps[a], maps[b]) for b in maps} for a in maps}
