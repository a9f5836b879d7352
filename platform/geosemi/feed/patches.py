"""Patches for a step: a pure function of (seed, step, slot), read through a bounded cache."""

from collections import OrderedDict
from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache
from typing import Annotated, Any

import numpy as np
from numpy.typing import NDArray
from pydantic import Field, PositiveInt

from datasets_ingest import uris
from datasets_ingest.bands import choose_bands
from datasets_ingest.classes import UNLABELLED
from datasets_ingest.errors import GeosemiError
from datasets_ingest.patches.pixels import resize
from datasets_ingest.patches.splits import Division, HoldOut, divide, keep_labels, scramble
from datasets_ingest.patches.store import Indices, PatchStore
from geosemi.feed.reader import ReadSteps, Windows
from geosemi.feed.sampler import SamplingConfig, worker_slots
from geosemi.settings import BandList, Seed

CACHE_BYTES = 384 << 20  # for the labelled patches, and again for the unlabelled
_MIXED_SHARE_OF_CACHE = 0.4


class PatchFeedConfig(SamplingConfig):
    bands: BandList = "all"
    """Names or numbers, such as B08,B04,B03; all; or rgb, which is all unless they are named."""
    patch_size: Annotated[int, Field(ge=8)] = 64
    """Larger patches are shrunk to this side, in pixels."""
    labels_per_class: PositiveInt | None = None
    """Use this many training labels of each class, chosen by --seed. Default: all."""
    labelled_share: Annotated[float, Field(gt=0, le=1)] = 1
    """Or use this share of each class's training labels."""
    test_share: Annotated[float, Field(ge=0, lt=1)] = 0.2
    """Share of each class that is held out for the test, unless the data has val/ or test/."""
    val_share: Annotated[float, Field(gt=0, lt=1)] = 0.1
    """Share of the rest that is held out for validation, unless the data has val/."""
    split_seed: Seed = 0
    """Seed of those two splits."""

    def check(self) -> None:
        if self.labels_per_class and self.labelled_share < 1:
            raise GeosemiError("Give --labels-per-class or --labelled-share, not both.")

    @property
    def hold_out(self) -> HoldOut:
        return HoldOut(**self.model_dump(include=set(HoldOut.model_fields)))

    def choose(self, store: PatchStore) -> tuple["PatchView", Division]:
        """What these settings take of a store. Raises if it cannot be trained on."""
        source, form = store.manifest.source, store.manifest.form
        if len(names := store.manifest.legend.names) < 2:
            raise GeosemiError(f"{source} has one class, {names[0]}. Add a folder for another.")
        bands, division = choose_bands(source, form.bands, self.bands), divide(store, self.hold_out)
        division = keep_labels(
            store, division, self.seed, self.labels_per_class, self.labelled_share
        )
        if not len(division.val):
            raise GeosemiError(f"{source} has too few images to hold some out. Add more, or val/.")
        return PatchView(store, bands, min(self.patch_size, form.side)), division


@dataclass(frozen=True)
class PatchView:
    """A store's patches with the bands and the size that a network takes."""

    store: PatchStore
    bands: list[int]
    side: int

    @property
    def patch_bytes(self) -> int:
        return len(self.bands) * self.side**2 * np.dtype(self.dtype).itemsize

    @property
    def dtype(self) -> str:
        stored = self.store.manifest.form.dtype
        return "float32" if stored == "float64" else stored

    def read_groups(self, indices: Indices) -> list[tuple[Indices, NDArray[Any]]]:
        """`indices` are sorted. Each row group's part of them, with its pixels."""

        def read(part: Indices) -> tuple[Indices, NDArray[Any]]:
            pixels = self.store.read_group(part, self.bands).astype(self.dtype, copy=False)
            return part, resize(pixels, self.side, self.side)

        starts = np.flatnonzero(np.diff(self.store.group_of(indices), prepend=-1))
        mapper = uris.map_requests if uris.is_remote(self.store.uri) else map
        return list(mapper(read, np.split(indices, starts)[1:]))

    def read(self, indices: Indices) -> NDArray[Any]:
        """(N, C, side, side) for sorted `indices`."""
        return np.concatenate([pixels for _, pixels in self.read_groups(indices)])

    def windows(self, indices: Indices) -> Windows:
        labels = self.store.labels[indices].reshape(-1, 1, 1)
        return Windows(self.read(indices), labels, np.zeros(len(indices), np.uint8))

    def sample(self, members: Indices, count: int) -> Indices:
        """At most `count`, from few row groups. Ingest has mixed the patches between those."""
        key = scramble(self.store.group_of(members), 0)
        return np.sort(members[np.argsort(key, kind="stable")[:count]])


class _Pool:
    """Goes through its members again and again, in a new order each time.

    A pass deals the row groups into hands that fit the cache, and shuffles within a hand. So a
    reader fetches each group once a pass, however large the store is.
    """

    def __init__(self, view: PatchView, members: Indices, *key: int) -> None:
        self._view, self._members, self._key = view, members, key
        self._groups = view.store.group_of(members)
        self._order = lru_cache(4)(self._shuffle)
        self._cache: OrderedDict[int, NDArray[Any]] = OrderedDict()  # the members' pixels, by group
        self._cached_bytes = 0

    def _shuffle(self, lap: int) -> Indices:
        dealt = np.argsort(scramble(self._groups, *self._key, lap, 0), kind="stable")
        hand_size = max(1, int(_MIXED_SHARE_OF_CACHE * CACHE_BYTES / self._view.patch_bytes))
        hands = np.arange(len(dealt)) // hand_size
        return dealt[np.lexsort((scramble(dealt, *self._key, lap, 1), hands))]

    def draw(self, positions: Indices) -> Indices:
        laps, places = np.divmod(positions, len(self._members))
        for lap in np.unique(laps).tolist():
            places[laps == lap] = self._order(lap)[places[laps == lap]]
        return self._members[places]

    def read(self, indices: Indices) -> NDArray[Any]:
        groups = self._view.store.group_of(indices)
        wanted = np.unique(groups).tolist()
        absent = [group for group in wanted if group not in self._cache]
        if absent:
            found = self._view.read_groups(self._members[np.isin(self._groups, absent)])
            self._cache.update(zip(absent, (pixels for _, pixels in found), strict=True))
            self._cached_bytes += sum(pixels.nbytes for _, pixels in found)
        rows = np.searchsorted(self._members, indices) - np.searchsorted(self._groups, groups)
        pairs = zip(groups.tolist(), rows.tolist(), strict=True)
        patches = np.stack([self._cache[group][row] for group, row in pairs])
        for group in wanted:
            self._cache.move_to_end(group)
        while self._cached_bytes > CACHE_BYTES:
            self._cached_bytes -= self._cache.popitem(last=False)[1].nbytes
        return patches


@dataclass(frozen=True)
class PatchSource:
    """A step has B labelled patches, then `unlabelled` times B from all training patches."""

    view: PatchView
    division: Division
    config: PatchFeedConfig
    unlabelled: int

    @property
    def batch_size(self) -> int:
        return self.config.batch_size

    @property
    def step_bytes(self) -> int:
        return self.batch_size * (1 + self.unlabelled) * self.view.patch_bytes

    def open(self) -> ReadSteps:
        view, size, seed = self.view, self.batch_size, self.config.seed
        halves = [(_Pool(view, self.division.labelled, seed, 0), 1)]
        if self.unlabelled:
            halves.append((_Pool(view, self.division.training, seed, 1), self.unlabelled))

        def read(steps: Sequence[int], rank: int, workers: int) -> Windows:
            slots, parts = np.array(worker_slots(size, rank, workers)), []
            for half, (pool, rounds) in enumerate(halves):
                starts = (np.array(steps)[:, None] * rounds + np.arange(rounds)) * size
                positions = (starts[..., None] + slots).ravel()
                indices = pool.draw(positions)
                labels = view.store.labels[indices]
                turns = scramble(positions, seed, half) % 8 * self.config.augment
                parts.append(
                    Windows(
                        pool.read(indices),
                        (np.full_like(labels, UNLABELLED) if half else labels).reshape(-1, 1, 1),
                        turns.astype(np.uint8),
                    )
                )
            return Windows(*(_by_step(arrays, len(steps)) for arrays in zip(*parts, strict=True)))

        return read


def _by_step(halves: Sequence[NDArray[Any]], steps: int) -> NDArray[Any]:
    shape = halves[0].shape[1:]
    joined = np.concatenate([half.reshape(steps, -1, *shape) for half in halves], axis=1)
    return joined.reshape(-1, *shape)
