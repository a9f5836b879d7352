"""Turns an analysis into plain findings, the most serious first."""

from collections.abc import Iterator, Sequence
from typing import Literal

from datasets_ingest.errors import counted
from datasets_ingest.storage.documents import Record
from geosemi.analysis.leaks import Kind
from geosemi.analysis.result import AnalysisResult, Cover
from geosemi.analysis.samples import OTHER

LEAST_COVER, MOST_UNFAMILIAR = 0.5, 0.25
_SCARCER = 5  # times than in the scored split
_NOTABLE_SHARE = 0.01
_NAMED = 6

Level = Literal["problem", "caution", "fine"]
_LEAKS: dict[Kind, tuple[Level, str, str]] = {
    "copy": ("problem", "the same pixels", "Keep each in one split, or the scores are too high."),
    "overlap": ("problem", "ground in common", "Crop them, or put them in one split."),
    "look-alike": ("caution", "nearly the same pixels", "Check whether they are copies."),
    "neighbour": (
        "caution",
        "an edge or a corner in common",
        "Fields and towns run across it, so scores are higher than they will be on new regions.",
    ),
}


class Finding(Record):
    level: Level
    topic: Literal["classes", "coverage", "leaks"]
    text: str


def list_findings(result: AnalysisResult, unit: str) -> list[Finding]:
    """List the findings. `unit` is tile or patch."""
    topics = {
        "classes": _classes(result),
        "coverage": _coverage(result),
        "leaks": _leaks(result, unit),
    }
    found = [
        Finding.model_validate({"level": level, "topic": topic, "text": text})
        for topic, said in topics.items()
        for level, text in said
    ]
    return sorted(found, key=lambda finding: ("problem", "caution", "fine").index(finding.level))


def _listed(names: Sequence[str]) -> str:
    more = f", and {len(names) - _NAMED} more" if len(names) > _NAMED else ""
    return ", ".join(names[:_NAMED]) + more


def _classes(result: AnalysisResult) -> Iterator[tuple[Level, str]]:
    counts, names = result.class_counts("split"), result.samples.classes
    if not counts:
        yield "caution", "The data has no labels, so nothing can be said of its classes."
        return
    shares = {s: [n / sum(of_split) for n in of_split] for s, of_split in counts.items()}
    trained = shares.get("labeled", [0.0] * len(names))
    scored = [
        max(shares[s][i] if s in shares else 0 for s in ("val", "test")) for i in range(len(names))
    ]
    triples = list(zip(names, trained, scored, strict=True))
    if missing := [name for name, ours, theirs in triples if theirs and not ours]:
        yield (
            "problem",
            (
                f"Scored, but missing from the labelled split: {_listed(missing)}. No model can "
                "learn such a class. Label some of it, or merge it into another."
            ),
        )
    else:
        yield "fine", "Every class that is scored has training labels."
    if absent := [name for name, ours, theirs in triples if not ours and not theirs]:
        yield "caution", f"Listed, but neither trained on nor scored: {_listed(absent)}."
    if scarce := [
        f"{name} ({ours:.1%} against {theirs:.1%})"
        for name, ours, theirs in triples
        if theirs > _NOTABLE_SHARE and 0 < ours < theirs / _SCARCER
    ]:
        yield (
            "caution",
            f"Far rarer in the labelled split than where it is scored: {_listed(scarce)}.",
        )
    for split in ("val", "test"):
        pairs = zip(names, trained, shares.get(split, ()), strict=False)
        if unscored := [name for name, ours, theirs in pairs if ours and not theirs]:
            yield (
                "caution",
                f"Missing from {split}, whose score says nothing of it: {_listed(unscored)}.",
            )


def is_uncovered(cover: Cover) -> bool:
    is_outside = cover.by_training is not None and cover.by_training < LEAST_COVER
    return is_outside or (cover.unfamiliar or 0) > MOST_UNFAMILIAR


def _coverage(result: AnalysisResult) -> Iterator[tuple[Level, str]]:
    for split in dict.fromkeys(cover.split for cover in result.covers):
        what = "the second data set" if split == OTHER else split
        covers = [c for c in result.covers if c.split == split]
        known = [c for c in covers if c.by_training is not None or c.unfamiliar is not None]
        uncovered = [_describe(cover) for cover in known if is_uncovered(cover)]
        unlabelled = [
            f"{c.region} ({c.by_labelled:.0%})"
            for c in known
            if c.by_labelled is not None and c.by_labelled < LEAST_COVER and not is_uncovered(c)
        ]
        if uncovered:
            yield (
                "problem",
                (
                    f"Training does not cover how these regions of {what} look: "
                    f"{_listed(uncovered)}. Add imagery like theirs, even without labels."
                ),
            )
        elif known:
            yield "fine", f"Training has imagery like that of every region of {what}."
        else:
            yield "caution", f"There are too few windows to tell whether training covers {what}."
        if unlabelled:
            yield (
                "caution",
                (
                    f"The labelled imagery alone covers little of these regions of {what}: "
                    f"{_listed(unlabelled)}."
                ),
            )


def _describe(cover: Cover) -> str:
    notes = [f"{cover.by_training:.0%} covered"] if cover.by_training is not None else []
    notes += [f"{cover.unfamiliar:.0%} unfamiliar"] if cover.unfamiliar is not None else []
    return f"{cover.region} ({', '.join(notes)})"


def _leaks(result: AnalysisResult, unit: str) -> Iterator[tuple[Level, str]]:
    units = "patches" if unit == "patch" else "tiles"
    for kind, (level, shared, fix) in _LEAKS.items():
        if leaks := [leak for leak in result.leaks if leak.kind == kind]:
            _, first, second = leaks[0]
            yield (
                level,
                (
                    f"{counted(len(leaks), 'pair')} of {units} in different splits, such as "
                    f"{first.name} ({first.split}) and {second.name} ({second.split}), "
                    f"{'has' if len(leaks) == 1 else 'have'} {shared}. {fix}"
                ),
            )
    if all(leak.kind == "neighbour" for leak in result.leaks):
        placed = all(each.outline for each in result.samples.units)
        overlaps = ", or overlaps one" if placed else ". Where they lie is not known"
        yield "fine", f"No {unit} is a copy of one in another split{overlaps}."
