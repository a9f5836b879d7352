"""The quick head on the labels as they are now: its map, its next place and its check."""

import threading
from collections.abc import Callable, Hashable, Sequence
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray

from datasets_ingest.labels.locating import Part, pixels_in
from datasets_ingest.schema.geometry import Box
from geosemi.labelling.features import FIRST_WINDOWS, Features, Spot, draw_pool, size_of
from geosemi.labelling.imagery import Imagery, Readers, Window
from geosemi.methods.segmentation.quick.choice import LABELS_TO_TRUST, herd
from geosemi.methods.segmentation.quick.doubts import Verdict, judge
from geosemi.methods.segmentation.quick.features import Encoder, Rows, interpolated
from geosemi.methods.segmentation.quick.head import Examples, QuickHead, Space, uncertainty
from geosemi.methods.segmentation.quick.held_out import hold_out, place_side

NOT_MAPPED = 255
MOST_WINDOWS = 400  # of a view
_MAP_PIXELS, _MAP_VALUES = 300_000, 24_000_000
_PIXELS_OF_FIRST, _FIRST, _PIXELS_OF_LATER = 64, 100, 12  # of a polygon
_WINDOWS_OF_A_LABEL = 6
_MOST_ROWS = 6000
_ENCODED_SHARE = 0.8  # of the labels, from which on the head takes the encoder's features
_JUST_DRAWN = 8


class View(NamedTuple):
    box: Box  # of the canvas, in steps of the stride
    stride: int
    windows: list[Window]  # the nearest to the centre first
    is_cut: bool  # it has more windows than those


class Labelled(NamedTuple):
    values: Sequence[int | None]  # by label
    places: Sequence[Hashable]
    spots: list[Spot]
    owners: list[int]  # each spot's label


class Check(NamedTuple):
    predicted: dict[int, int]  # by label, from other places
    places: int
    verdicts: dict[int, Verdict]


class Live:
    def __init__(self, imagery: Imagery, readers: Readers, seed: int = 0) -> None:
        self.features, self.pool = Features(imagery, readers), draw_pool(imagery, seed)
        self.encoder: Encoder | None = None
        self.place_side = place_side(sum(scene.grid.box.pixels for scene in imagery.scenes))
        self.map_revision = self.fit_revision = 0
        self._imagery, self._spots_of = imagery, lru_cache(1 << 15)(self._find_spots)
        self._labels, self._view = Labelled([], [], [], []), View(Box(0, 0, 0, 0), 1, [], False)
        self._heads: dict[bool, tuple[object, QuickHead]] = {}
        self._fitting = threading.Lock()

    def _find_spots(self, parts: tuple[Part, ...], most: int) -> list[Spot]:
        found: dict[Window, list[tuple[int, int]]] = {}
        for scene, shape in parts:
            whole = self._imagery.scenes[scene].grid.box
            for row, column in pixels_in(shape, whole, -(-most // len(parts))).tolist():
                window = self._imagery.window_at(scene, row, column)
                found.setdefault(window, []).append(
                    (row - window.box.top, column - window.box.left)
                )
        fullest = sorted(found, key=lambda each: -len(found[each]))[:_WINDOWS_OF_A_LABEL]
        return [Spot(window, tuple(found[window])) for window in fullest]

    def set_labels(self, labels: Sequence[tuple[int | None, tuple[Part, ...]]]) -> None:
        """Take each label's class, if it has one yet, and its parts."""
        spots, owners, places, polygons = [], list[int](), list[Hashable](), 0
        for number, (_, parts) in enumerate(labels):
            polygons += bool(parts and parts[0][1].area)
            own = self._spots_of(parts, _PIXELS_OF_FIRST if polygons < _FIRST else _PIXELS_OF_LATER)
            spots += own
            owners += [number] * len(own)
            at = self._on_canvas(own[0], len(own[0].places) // 2) if own else ()
            places.append(tuple(n // self.place_side for n in at))
        self._labels = Labelled([value for value, _ in labels], places, spots, owners)
        self.features.keep_only({*spots, *self.pool})
        self.fit_revision += 1

    def _on_canvas(self, spot: Spot, position: int) -> tuple[int, int]:
        corner, (row, column) = self._imagery.on_canvas(*spot.window), spot.places[position]
        return corner.top + row, corner.left + column

    def look_at(self, box: Box) -> View:
        """Have a part of the canvas mapped first."""
        imagery, stride = self._imagery, 1
        near = box.square_around(box.top + box.height // 2, box.left + box.width // 2, 1 << 13)
        windows = [
            window
            for scene in imagery.scenes_in(near)
            for window in imagery.windows(scene, near.relative_to(imagery.scenes[scene].place))
        ]
        corners = np.array([imagery.on_canvas(*window) for window in windows]).reshape(-1, 4)
        order = np.square((corners - box)[:, :2] + (corners - box)[:, 2:]).sum(axis=1).argsort()
        while near.pixels > stride**2 * min(_MAP_PIXELS, _MAP_VALUES // self.features.columns):
            stride *= 2
        coarse = Box(*(n // stride for n in near[:2]), *(-(-n // stride) for n in near[2:]))
        is_cut = len(windows) > MOST_WINDOWS or len(imagery.scenes_in(box)) > len(windows)
        is_cut |= any(
            (own := imagery.scenes[scene].place.clip(box)).clip(near) != own
            for scene in imagery.scenes_in(box)
        )
        self._view = View(coarse, stride, [windows[n] for n in order[:MOST_WINDOWS]], is_cut)
        return self._view

    def _missing(self, of_cells: bool) -> list[list[Window]]:
        """List the windows that the view, the labels and the pool still lack."""
        features, view = self.features, self._view
        at = features.cells_at if of_cells else features.textures_at
        of = features.cells if of_cells else lambda window: features.plane(window, view.stride)
        queues = (self._labels.spots[::-1], self.pool)
        return [
            [window for window in view.windows if of(window) is None],
            *([*dict.fromkeys(s.window for s in spots if at(s) is None)] for spots in queues),
        ]

    def _work(self, of_cells: bool, add: Callable[[Window], None]) -> bool:
        view, labels, pool = self._missing(of_cells)
        # A map needs both. The encoder is slow, so its shorter queue is worth more.
        are_first = len(labels) <= max(_JUST_DRAWN, len(view) * of_cells)
        early = [spot.window for spot in self.pool[:FIRST_WINDOWS] if spot.window in pool]
        early *= not self._labels.spots  # then the first place to label is wanted most
        if not (queue := [*labels * are_first, *early, *view, *labels, *pool]):
            return False
        add(queue[0])
        # The page refits at once for the first, and takes its time for the second.
        self.fit_revision += queue[0] in labels and len(labels) <= _JUST_DRAWN
        self.map_revision += queue[0] in view or queue[0] in labels
        return True

    def add_textures(self) -> bool:
        """Do the most urgent piece of work, and tell whether there was any."""
        return self._work(False, self.features.add_textures)

    def add_cells(self) -> bool:
        """Do the same with the encoder, if there is one."""
        if not (encoder := self.encoder):
            return False
        if self.features.projection:
            return self._work(True, lambda window: self.features.add_cells(window, encoder))
        self.features.learn_projection([spot.window for spot in self.pool], encoder)
        self.fit_revision += bool(self.features.projection)
        return True

    def backlog(self) -> dict[str, list[int]]:
        """Count the windows that the view, the labels and the pool lack."""
        kinds = {"textures": False} | ({"cells": True} if self.encoder else {})
        return {kind: [*map(len, self._missing(of_cells))] for kind, of_cells in kinds.items()}

    def _examples(self, labels: Labelled, with_cells: bool) -> Examples | None:
        if not (found := self.features.gather(labels.spots, with_cells)):
            return None
        rows, origins = found
        label = torch.tensor(labels.owners)[origins[:, 0]]
        classes = torch.tensor([-1 if value is None else value for value in labels.values])[label]
        every = -(-len(label) // _MOST_ROWS)  # each spot keeps its first pixel
        kept = (classes >= 0) & (origins[:, 1] % every == 0)
        return Examples(rows, classes, label).take(kept) if kept.any() else None

    def _is_encoded(self, labels: Labelled) -> bool:
        ready = sum(self.features.cells_at(spot) is not None for spot in labels.spots)
        return bool(self.features.projection) and ready >= _ENCODED_SHARE * len(labels.spots)

    def head(self, with_cells: bool) -> QuickHead | None:
        """Fit it, unless that is done. It has no cells while many labels lack theirs."""
        with self._fitting:
            labels = self._labels
            with_cells = with_cells and self._is_encoded(labels)
            examples = self._examples(labels, with_cells)
            if not examples or len(examples.classes.unique()) < 2:
                return None
            key, known = (labels, len(examples.label)), self._heads.get(with_cells)
            if not known or known[0] != key:
                pool = self.features.gather(self.pool[:FIRST_WINDOWS], False)
                textures = [examples.rows.textures, *([pool[0].textures] if pool else [])]
                head = QuickHead.fit(Space.of(torch.cat(textures)), examples)
                known = self._heads[with_cells] = key, head
            return known[1]

    def map(self, view: View) -> tuple[list[int], NDArray[np.uint8]]:
        """Return the classes, and two planes: each pixel's index in them, and its uncertainty."""
        if not (best := self.head(True)):
            return [], np.zeros((2, 0, 0), np.uint8)
        values, plain = sorted({v for v in self._labels.values if v is not None}), None
        planes = torch.full((2, *size_of(view.box)), NOT_MAPPED, dtype=torch.uint8)
        for window in view.windows:
            cells = self.features.cells(window) if best.has_cells else None
            if lacks_cells := best.has_cells and cells is None:
                plain = plain or self.head(False)
            head, plane = plain if lacks_cells else best, self.features.plane(window, view.stride)
            if not head or not plane or not plane.valid.any():
                continue
            top, left = (-(-n // view.stride) for n in self._imagery.on_canvas(*window)[:2])
            own = Box(top, left, top + len(plane.valid), left + plane.valid.shape[1])
            seen = own.clip(view.box)
            if not seen.pixels:
                continue
            textures, valid = (each[seen.within(own)] for each in plane)
            logits = head.of_textures(textures.flatten(0, 1)).unflatten(0, size_of(seen))
            if cells is not None:
                places = self.features.places(window, view.stride)[seen.within(own)]
                logits += interpolated(head.of_cells(cells), size_of(window.box), places)
            indices = torch.searchsorted(torch.tensor(values), head.classes)
            found = [indices[logits.argmax(dim=-1)], 250 * uncertainty(logits.softmax(dim=-1))]
            mapped = torch.stack([each.to(torch.uint8) for each in found])
            planes[:, *seen.within(view.box)] = mapped.masked_fill(~valid, NOT_MAPPED)
        return values, planes.numpy()

    def next_place(self, skipped: Sequence[tuple[int, int]] = ()) -> dict[str, Any] | None:
        """Choose a pixel of the canvas: one that waits for its class, or else the most useful."""
        labels, head, passed = self._labels, self.head(True), set(skipped)
        for spot, owner in zip(labels.spots, labels.owners, strict=True):
            if labels.values[owner] is None and (at := self._on_canvas(spot, 0)) not in passed:
                own = head and self.features.gather([spot], head.has_cells)
                return _place(at, head, own[0] if own else None)
        with_cells = head.has_cells if head else self._is_encoded(labels)
        if not (found := self.features.gather(self.pool, with_cells)):
            return None
        pool, origins = found[0], found[1].tolist()
        places = [self._on_canvas(self.pool[n], i) for n, i in origins]
        taken = passed | {self._on_canvas(s, i) for s in labels.spots for i in range(len(s.places))}
        free = torch.tensor([place not in taken for place in places])
        examples = self._examples(labels, with_cells)
        # What is like a skipped place is probably as hard to judge.
        covered = Rows.joined([pool.take(~free), *([examples.rows] if examples else [])])
        trusted = head if len(labels.values) >= LABELS_TO_TRUST else None
        if with_cells and free.any():  # a boundary is hard to judge, and teaches less
            steady = torch.tensor([self.features.steadiness[self.pool[n]][i] for n, i in origins])
            free &= steady >= steady[free].median()
        best = next(herd(pool, covered if len(covered.cells) else None, trusted, free), None)
        return None if best is None else _place(places[best], head, pool.take([best]))

    def checking(self) -> Callable[[], Check]:
        """Return what checks the labels as they are now, even if they change meanwhile."""
        labels = self._labels

        def check() -> Check:
            if not (examples := self._examples(labels, self._is_encoded(labels))):
                return Check({}, 0, {})
            predicted = hold_out(examples, labels.places)
            verdicts = judge(examples, labels.places, len(self._imagery.band_names))
            return Check(predicted, len({labels.places[label] for label in predicted}), verdicts)

        return check


def _place(at: tuple[int, int], head: QuickHead | None, rows: Rows | None) -> dict[str, Any]:
    place: dict[str, Any] = {"x": at[1], "y": at[0], "guess": None}
    if head and rows:
        probability, index = head.probabilities(rows)[0].max(dim=0)
        place |= {"guess": int(head.classes[index]), "probability": float(probability)}
    return place
