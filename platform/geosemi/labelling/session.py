"""One sitting: the file of labels, each tab's history, and what the page is told of them."""

import threading
from collections import Counter, deque
from collections.abc import Sequence
from contextlib import suppress
from functools import lru_cache
from typing import TYPE_CHECKING, Any

import numpy as np
import shapely
from cachetools import LRUCache

from datasets_ingest.errors import GeosemiError
from datasets_ingest.labels.editable import Change, stamp_of, transaction
from datasets_ingest.labels.locating import Part
from datasets_ingest.labels.rasterize import single_parts
from geosemi.labelling.background import Background
from geosemi.labelling.edits import Edit, Editor
from geosemi.labelling.label_file import MOST_LABELS, Contents, Label, LabelFile

if TYPE_CHECKING:
    from geosemi.labelling.live import Live

FEWEST_CHECKED, FEWEST_PLACES = 10, 5
_TABS, _STEPS = 64, 500
_DOUBT, _MOST_DOUBTS = 0.4, 50

Steps = deque[Sequence[Change]]


class Session:
    def __init__(self, file: LabelFile, background: Background) -> None:
        self.file, self.background, self._lock = file, background, threading.RLock()
        self._histories = LRUCache[str, tuple[Steps, Steps]](_TABS)
        self._outline = lru_cache(2 * MOST_LABELS)(self._find_outline)
        self._stamp: object = None
        self._taught: Contents | None = None
        self.revision = 0

    def contents(self) -> Contents:
        """Read the file again if anyone has changed it."""
        with self._lock:
            if (stamp := stamp_of(self.file.path)) != self._stamp:
                with transaction(self.file.path) as work:
                    self._contents = self.file.read(work)
                self._stamp, self.revision = stamp, self.revision + 1
            if (live := self.background.live) and self._taught is not self._contents:
                live.set_labels([(label.value, label.parts) for label in self._contents.labels])
                self._taught = self._contents
                self.background.wake()
            return self._contents

    def live(self) -> "Live | None":
        with suppress(GeosemiError):  # `state` tells of it
            self.contents()
        return self.background.live

    def _history(self, tab: str) -> tuple[Steps, Steps]:
        return self._histories.setdefault(tab, (deque(maxlen=_STEPS), deque(maxlen=_STEPS)))

    def edit(self, tab: str, edit: Edit) -> None:
        with self._lock:
            with transaction(self.file.path, writes=True) as work:
                Editor(self.file, work).apply(edit)
            self._stamp = None  # two writes may fall within one tick of the file's clock
            if work.changes:
                done, undone = self._history(tab)
                done.append(work.changes)
                undone.clear()

    def step(self, tab: str, forwards: bool) -> None:
        """Undo this tab's last edit, or redo it."""
        with self._lock:
            taken, given = self._history(tab)[:: -1 if forwards else 1]
            if not taken:
                return
            with transaction(self.file.path, writes=True) as work:
                if not work.revert(taken[-1]):
                    taken.pop()
                    raise GeosemiError(
                        "That label was changed elsewhere since, and stays as it is."
                    )
            taken.pop()
            given.append(work.changes)
            self._stamp = None

    def state(self, tab: str) -> dict[str, Any]:
        with self._lock:
            try:
                problem, _ = None, self.contents()
            except GeosemiError as error:
                problem = str(error)
            done, undone = self._history(tab)
            own = {"undo": len(done), "redo": len(undone), "revision": self.revision}
        return own | {"problem": problem, "model": self.background.status()}

    def _find_outline(self, parts: tuple[Part, ...]) -> list[Any]:
        """List a label's points, lines and rings, on the canvas."""
        shapes = (self.file.placer.to_canvas(*part) for part in parts)
        pieces = [piece for shape in shapes for piece in single_parts(shape)]
        paths = (path for p in pieces for path in (shapely.get_rings(p) if p.area else [p]))
        return [np.round(shapely.get_coordinates(path), 2).ravel().tolist() for path in paths]

    def _described(self, label: Label) -> dict[str, Any]:
        return {
            "layer": label.layer.name,
            "number": label.number,
            "value": label.value,
            "filled": bool(label.parts[0][1].area),
            "paths": self._outline(label.parts),
        }

    def labels(self) -> dict[str, Any]:
        with self._lock:
            contents, revision = self.contents(), self.revision
        shown = [label for label in contents.labels if label.parts]
        counts = Counter(label.value for label in shown)
        return {
            "revision": revision,
            "classes": [
                c.model_dump() | {"labels": counts[c.value]} for c in contents.table.classes
            ],
            "labels": [*map(self._described, shown)],
            "elsewhere": len(contents.labels) - len(shown),
        }

    def check(self) -> dict[str, Any] | None:
        """Compare the labels with held-out predictions. None while there are too few."""
        with self._lock:
            labels, live = self.contents().labels, self.background.live
            checking = live.checking() if live else None
        predicted, places, verdicts = checking() if checking else ({}, 0, {})
        counts = Counter(labels[n].value for n in predicted)
        if len(predicted) < FEWEST_CHECKED or places < FEWEST_PLACES or len(counts) < 2:
            return None
        right = Counter(value for n, value in predicted.items() if value == labels[n].value)
        ranked = sorted(verdicts.items(), key=lambda pair: -pair[1].doubt)[:_MOST_DOUBTS]
        return {
            "labels": len(predicted),
            "places": places,
            "agreement": right.total() / len(predicted),
            "baseline": max(counts.values()) / len(predicted),
            "by_class": {value: right[value or 0] / count for value, count in counts.items()},
            "doubts": [
                self._described(labels[n]) | {"predicted": verdict.predicted}
                for n, verdict in ranked
                if verdict.doubt > _DOUBT
            ],
        }
