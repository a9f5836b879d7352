"""Reading a store's patches in a random order, through a bounded cache."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
from cachetools import LRUCache
from numpy.typing import NDArray

from datasets_ingest.batching import batched
from datasets_ingest.rasters.pixels import resize
from datasets_ingest.storage import uris
from datasets_ingest.stores.patch_splits import hash64
from datasets_ingest.stores.patches import Indices, PatchStore
from geosemi.samples import Windows, transfer_dtype

CACHE_BYTES = 384 << 20  # for the labelled patches, the unlabelled ones, and each extra data set's
CHUNK_BYTES = 16 << 20  # of a job
_BLOCK_FRACTION_OF_CACHE = 0.4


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
        return transfer_dtype(self.store.manifest.form.dtype)

    def read_groups(self, indices: Indices) -> list[tuple[Indices, NDArray[Any]]]:
        """Read sorted `indices`, and return each row group's part of them with its pixels."""

        def read(part: Indices) -> tuple[Indices, NDArray[Any]]:
            pixels = self.store.read_group(part, self.bands).astype(self.dtype, copy=False)
            return part, resize(pixels, self.side, self.side)

        starts = np.flatnonzero(np.diff(self.store.group_of(indices), prepend=-1))
        return uris.map_reads(self.store.uri, read, np.split(indices, starts)[1:])

    def read(self, indices: Indices) -> NDArray[Any]:
        """Read (N, C, side, side) for sorted `indices`."""
        return np.concatenate([pixels for _, pixels in self.read_groups(indices)])

    def chunks(self, indices: Indices) -> list[Indices]:
        return batched(indices, max(1, CHUNK_BYTES // self.patch_bytes))

    def windows(self, indices: Indices) -> Windows:
        labels = self.store.labels[indices].reshape(-1, 1, 1)
        return Windows(self.read(indices), labels, np.zeros(len(indices), np.uint8))

    def sample(self, members: Indices, count: int) -> Indices:
        """Choose at most `count`, from few row groups.

        Ingest has mixed the patches between those.
        """
        key = hash64(self.store.group_of(members), 0)
        return np.sort(members[np.argsort(key, kind="stable")[:count]])


class Subset(NamedTuple):
    view: PatchView
    members: Indices


class BlockShuffler:
    """A block shuffle of a subset of patches, repeated for any number of epochs.

    Each epoch, Parquet row groups are grouped at random into blocks that fit the cache, and
    shuffled within each block. So a reader fetches each row group once per epoch, however large the
    store.
    """

    def __init__(self, subset: Subset, *key: int) -> None:
        view, members = subset
        self._view, self._members, self._key = view, members, key
        self._groups = view.store.group_of(members)
        self._order = lru_cache(4)(self._shuffle)
        # The members' pixels, by group. A group larger than the cache fills it alone.
        self._cache = LRUCache[int, NDArray[Any]](CACHE_BYTES, lambda a: min(a.nbytes, CACHE_BYTES))

    def _shuffle(self, epoch: int) -> Indices:
        by_group = np.argsort(hash64(self._groups, *self._key, epoch, 0), kind="stable")
        block_size = max(1, int(_BLOCK_FRACTION_OF_CACHE * CACHE_BYTES / self._view.patch_bytes))
        blocks = np.arange(len(by_group)) // block_size
        return by_group[np.lexsort((hash64(by_group, *self._key, epoch, 1), blocks))]

    def draw(self, positions: Indices) -> Indices:
        epochs, places = np.divmod(positions, len(self._members))
        for epoch in np.unique(epochs).tolist():
            places[epochs == epoch] = self._order(epoch)[places[epochs == epoch]]
        return self._members[places]

    def read(self, indices: Indices) -> NDArray[Any]:
        groups = self._view.store.group_of(indices)
        wanted = np.unique(groups).tolist()
        found = {group: self._cache[group] for group in wanted if group in self._cache}
        if absent := [group for group in wanted if group not in found]:
            read = self._view.read_groups(self._members[np.isin(self._groups, absent)])
            self._cache.update(
                fresh := {g: pixels for g, (_, pixels) in zip(absent, read, strict=True)}
            )
            found |= fresh
        rows = np.searchsorted(self._members, indices) - np.searchsorted(self._groups, groups)
        return np.stack(
            [found[g][row] for g, row in zip(groups.tolist(), rows.tolist(), strict=True)]
        )


class InterleavedSampler:
    """Interleaves several subsets evenly. An epoch visits each member once."""

    def __init__(self, subsets: Sequence[Subset], *key: int) -> None:
        own, *extra = subsets
        self._shufflers = [
            BlockShuffler(own, *key),
            *(BlockShuffler(s, *key, n) for n, s in enumerate(extra, 1)),
        ]
        self._sizes = [len(subset.members) for subset in subsets]
        moments = np.concatenate([(np.arange(size) + 0.5) / size for size in self._sizes])
        order = np.argsort(moments, kind="stable")
        self._owners = np.repeat(np.arange(len(subsets)), self._sizes)[order]
        self._places = np.concatenate([np.arange(size) for size in self._sizes])[order]

    def read(self, positions: Indices) -> NDArray[Any]:
        epochs, offsets = np.divmod(positions, len(self._owners))
        owners, parts = self._owners[offsets], list[NDArray[Any]]()
        for owner in np.unique(owners).tolist():
            shuffler, theirs = self._shufflers[owner], owners == owner
            places = epochs[theirs] * self._sizes[owner] + self._places[offsets[theirs]]
            parts.append(shuffler.read(shuffler.draw(places)))
        if len(parts) == 1:
            return parts[0]
        return np.asarray(np.concatenate(parts)[owners.argsort(kind="stable").argsort()])
