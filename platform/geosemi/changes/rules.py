"""The three ways to decide what a pixel has become: by a threshold, by labels, or by a model."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol

import numpy as np
import torch
from numpy.typing import NDArray

from datasets_ingest.schema.geometry import Box
from datasets_ingest.schema.legend import MAX_CLASSES, LandClass, Legend, default_colour
from geosemi.changes.pair import PairReader, Planes, blurred
from geosemi.changes.radiometry import LEAST_THRESHOLD, Comparison
from geosemi.inference.segmentation.model import Model
from geosemi.inference.segmentation.sliding_window import PredictConfig, SlidingWindows

UNCHANGED = LandClass(value=1, name="unchanged", colour="#D9D9D9")
CHANGED = LandClass(value=2, name="changed", colour="#E6194B")
_BRIGHT = ("#E6194B", "#F58231", "#F032E6", "#42D4F4", "#FFE119", "#911EB4", "#4363D8", "#BFEF45")
_GATE = 2.5  # times the median magnitude, under which a model's change needs much more evidence
_STEEPNESS, _LEAST_EVIDENCE, _FLOOR = 8, 0.05, 0.01


class Piece(NamedTuple):
    """A box of a pair, with a margin."""

    box: Box
    before: Planes
    after: Planes
    valid: NDArray[np.bool_]
    magnitude: Planes
    inside: tuple[slice, slice]  # without the margin


class Kind(NamedTuple):
    """A class of a change map."""

    land_class: LandClass
    is_change: bool
    before: str | None = None
    after: str | None = None


Decide = Callable[[PairReader, Piece], NDArray[Any]]  # gives a code for each pixel inside


class Rule(Protocol):
    def open(self, device: torch.device, threads: int) -> Decide: ...

    def kinds(self, pixels: Mapping[int, int]) -> dict[int, Kind]:
        """Name the codes, given how often each occurs."""


class ByThreshold:
    def open(self, device: torch.device, threads: int) -> Decide:
        return lambda reader, piece: piece.magnitude[piece.inside] > 1

    def kinds(self, pixels: Mapping[int, int]) -> dict[int, Kind]:
        return {0: Kind(UNCHANGED, False), 1: Kind(CHANGED, True)}


def features_of(comparison: Comparison, piece: Piece, places: Any) -> NDArray[np.float32]:
    """Describe some pixels inside a piece (N, D): both dates, their differences and local means."""
    valid = piece.valid
    before, after = (
        np.where(valid, comparison.standardised(date, planes), np.float32(0))
        for date, planes in enumerate(piece[1:3])
    )
    sizes = np.abs(comparison.difference(piece.before, piece.after, valid))
    changes = np.concatenate([after - before, sizes, np.linalg.norm(sizes, axis=0)[None]])
    own = np.concatenate([before, after, changes])
    planes = own, blurred(own, valid, 1), blurred(changes, valid, 3)
    return np.concatenate([each[:, *piece.inside][:, places].T for each in planes], axis=1)


@dataclass(frozen=True)
class ByLabels:
    comparison: Comparison
    trees: Any
    legend: Legend
    unchanged: Sequence[int]  # class indices

    def open(self, device: torch.device, threads: int) -> Decide:
        self.trees.n_jobs = 1  # threads would add the votes in any order
        return self._decide

    def _decide(self, reader: PairReader, piece: Piece) -> NDArray[Any]:
        codes = np.zeros((valid := piece.valid[piece.inside]).shape, np.uint16)
        codes[valid] = self.trees.predict(features_of(self.comparison, piece, valid))
        return codes

    def kinds(self, pixels: Mapping[int, int]) -> dict[int, Kind]:
        return {i: Kind(c, i not in self.unchanged) for i, c in enumerate(self.legend.classes)}


@dataclass(frozen=True)
class ByModel:
    """A pixel keeps one class, unless the probabilities and the radiometry both say otherwise."""

    comparison: Comparison
    model: Model
    known: int  # the date in whose light both are mapped

    def open(self, device: torch.device, threads: int) -> Decide:
        windows = self.model.sliding(PredictConfig(), device, threads)

        def decide(reader: PairReader, piece: Piece) -> NDArray[Any]:
            before, after = (self._log_p(windows, reader, date, piece.box) for date in (0, 1))
            gate = max(
                min(1, _GATE * self.comparison.noise), LEAST_THRESHOLD / self.comparison.threshold
            )
            return transitions(before, after, piece.magnitude[piece.inside] / gate)

        return decide

    def _log_p(self, windows: SlidingWindows, reader: PairReader, date: int, box: Box) -> Planes:
        def read(part: Box) -> tuple[Planes, NDArray[np.bool_]]:
            planes = self.comparison.matched(date, reader.date(date, part), self.known)
            return np.nan_to_num(planes), ~np.isnan(planes[0])

        found = np.empty((len(self.model.card.legend.classes), box.height, box.width), np.float32)
        for piece in windows.pieces(reader.box, read, probabilities=True, part=box):
            found[:, *piece.box.within(box)] = piece.probabilities
        return np.asarray(np.log(np.nan_to_num(found, copy=False) + np.float32(_FLOOR)))

    def kinds(self, pixels: Mapping[int, int]) -> dict[int, Kind]:
        classes = self.model.card.legend.classes
        count, kinds = len(classes), dict[int, Kind]()
        by_value = max(c.value for c in classes) < 100
        staying = [index * (count + 1) for index in range(count)]
        moves = sorted(pixels.keys() - {*staying}, key=lambda code: -pixels[code])
        for code in (*staying, *moves):
            first, second = (classes[index] for index in divmod(code, count))
            value, rank = 100 * first.value + second.value if by_value else code, len(kinds) - count
            if first is second:
                pale = "#" + bytes((channel + 2 * 230) // 3 for channel in first.rgb).hex().upper()
                own = LandClass(value=value, name=f"{first.name}, unchanged", colour=pale)
            elif len(kinds) < MAX_CLASSES - 1:
                colour = _BRIGHT[rank] if rank < len(_BRIGHT) else default_colour(rank)
                own = LandClass(value=value, name=f"{first.name} to {second.name}", colour=colour)
            else:  # a legend has no room for the rarest
                kinds[code] = Kind(
                    LandClass(value=65_534, name="other change", colour="#000000"), True
                )
                continue
            kinds[code] = Kind(own, first is not second, first.name, second.name)
        return kinds


def transitions(before: Planes, after: Planes, magnitude: Planes) -> NDArray[Any]:
    """Return classes * first + second, given log probabilities (classes, H, W).

    The evidence for a change is by how much it explains them better than any one class does. The
    less the radiometry has changed, the more of that it takes.
    """
    together = before + after
    evidence = before.max(axis=0) + after.max(axis=0) - together.max(axis=0)
    needed = np.maximum(_LEAST_EVIDENCE, 1 - _STEEPNESS * np.log(magnitude.clip(1e-6)))
    moved = len(before) * before.argmax(axis=0) + after.argmax(axis=0)
    stayed = (len(before) + 1) * together.argmax(axis=0)
    return np.asarray(np.where(evidence > needed, moved, stayed))
