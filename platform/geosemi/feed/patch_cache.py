"""Reading a store's patches in a random order, through a bounded cache."""

from collections import OrderedDict
from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from datasets_ingest.rasters.pixels import resize
from datasets_ingest.storage import uris
from datasets_ingest.stores.patch_splits import scramble
from datasets_ingest.stores.patches import Indices, PatchStore
from geosemi.feed.reader import Windows, shipped_type

CACHE_BYTES = 384 << 20  # for the labelled patches, the unlabelled ones, and each lender's
_MIXED_SHARE_OF_CACHE = 0.4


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
        return shipped_type(self.store.manifest.form.dtype)

    def read_groups(self, indices: Indices) -> list[tuple[Indices, NDArray[Any]]]:
        """`indices` are sorted. Each row group's part of them, with its pixels."""

        def read(part: Indices) -> tuple[Indices, NDArray[Any]]:
            pixels = self.store.read_group(part, self.bands).astype(self.dtype, copy=False)
            return part, resize(pixels, self.side, self.side)

        starts = np.flatnonzero(np.diff(self.store.group_of(indices), prepend=-1))
        return uris.map_reads(self.store.uri, read, np.split(indices, starts)[1:])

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


class Share(NamedTuple):
    view: PatchView
    members: Indices


class Pool:
    """Goes through its members again and again, in a new order each time.

    A pass deals the row groups into hands that fit the cache, and shuffles within a hand. So a
    reader fetches each group once a pass, however large the store is.
    """

    def __init__(self, share: Share, *key: int) -> None:
        view, members = share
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


class Blend:
    """Several pools as one. A pass meets each member once, with every pool spread evenly."""

    def __init__(self, shares: Sequence[Share], *key: int) -> None:
        own, *borrowed = shares
        self._pools = [Pool(own, *key), *(Pool(s, *key, n) for n, s in enumerate(borrowed, 1))]
        self._sizes = [len(share.members) for share in shares]
        moments = np.concatenate([(np.arange(size) + 0.5) / size for size in self._sizes])
        order = np.argsort(moments, kind="stable")
        self._owners = np.repeat(np.arange(len(shares)), self._sizes)[order]
        self._places = np.concatenate([np.arange(size) for size in self._sizes])[order]

    def read(self, positions: Indices) -> NDArray[Any]:
        laps, turns = np.divmod(positions, len(self._owners))
        owners, parts = self._owners[turns], list[NDArray[Any]]()
        for owner in np.unique(owners).tolist():
            pool, theirs = self._pools[owner], owners == owner
            places = laps[theirs] * self._sizes[owner] + self._places[turns[theirs]]
            parts.append(pool.read(pool.draw(places)))
        if len(parts) == 1:
            return parts[0]
        return np.asarray(np.concatenate(parts)[owners.argsort(kind="stable").argsort()])
