"""A store of patches, and its format. docs/reference/formats.md describes it."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, ClassVar, Self

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray
from pyarrow import parquet

from datasets_ingest.errors import GeosemiError
from datasets_ingest.schema.legend import Legend
from datasets_ingest.schema.manifest import MANIFEST, SPLITS, Radiometry, Skipped, Split
from datasets_ingest.storage import uris
from datasets_ingest.storage.documents import Document, Record
from datasets_ingest.storage.retry import with_retries

Indices = NDArray[np.int64]  # of patches, which are numbered through the shards in order
_GROUP_BYTES = 1 << 20


class PatchSpec(Record):
    """What all patches of a store have in common."""

    bands: tuple[str, ...]
    dtype: str
    side: int
    resolution: float | None  # metres per pixel
    radiometry: Radiometry = ""

    @property
    def bytes(self) -> int:
        return len(self.bands) * self.side**2 * np.dtype(self.dtype).itemsize

    @property
    def group_rows(self) -> int:
        return max(1, _GROUP_BYTES // self.bytes)


class ShardFile(Record):
    file: str  # relative to the store
    patches: int


class PatchManifest(Document):
    FORMAT: ClassVar[str] = "geosemi-patches"
    VERSION: ClassVar[int] = 3
    OLDEST: ClassVar[int] = 2

    layout: str
    source: str
    source_stamp: str
    legend: Legend
    form: PatchSpec
    group_rows: int
    index: str
    data_fingerprint: str
    skipped: tuple[Skipped, ...]
    shards: tuple[ShardFile, ...]

    def fingerprint(self) -> str:
        return self.data_fingerprint


def band_column(position: int) -> str:
    return f"band_{position + 1}"


@dataclass(frozen=True)
class PatchStore:
    """An open store of patches. It holds a few bytes for each patch, and no pixels."""

    uri: str
    manifest: PatchManifest
    labels: NDArray[np.uint8]  # a class index, or UNLABELLED
    splits: NDArray[np.uint8]  # a position in SPLITS
    checksums: NDArray[np.uint64]

    @classmethod
    def open(cls, uri: str) -> Self:
        manifest = PatchManifest.read(uris.join(uri, MANIFEST))
        files = (manifest.index, *(shard.file for shard in manifest.shards))
        if missing := uris.missing_files(uri, files):
            raise _damaged(uri, missing[0], manifest)
        index = _read(uri, manifest.index, manifest, ["label", "split", "checksum"])
        return cls(uri, manifest, *(column.to_numpy() for column in index.columns))

    def given(self, split: Split) -> Indices:
        return np.flatnonzero(self.splits == SPLITS.index(split))

    def names(self, indices: Indices) -> list[str]:
        index = _read(self.uri, self.manifest.index, self.manifest, ["name"])
        return list(index["name"].take(indices).to_pylist())

    @cached_property
    def _groups(self) -> NDArray[np.int64]:
        """For each row group: its first patch, its shard, and its number there."""
        groups, first = [], 0
        for number, shard in enumerate(self.manifest.shards):
            starts = range(first, first + shard.patches, self.manifest.group_rows)
            groups += [(start, number, group) for group, start in enumerate(starts)]
            first += shard.patches
        return np.array(groups).T.copy()

    def group_of(self, indices: Indices) -> Indices:
        return np.searchsorted(self._groups[0], indices, side="right") - 1

    def read_group(self, indices: Indices, bands: list[int]) -> NDArray[Any]:
        """Read (N, C, side, side) from one row group. Other bands are not fetched."""
        first, shard, group = self._groups[:, self.group_of(indices[:1])[0]].tolist()
        form, file = self.manifest.form, self.manifest.shards[shard].file
        columns = [band_column(band) for band in bands]
        table = _read(self.uri, file, self.manifest, sorted(set(columns)), group)
        planes = [
            np.frombuffer(
                table[column].chunk(0).buffers()[1], form.dtype, len(table) * form.side**2
            )
            for column in columns
        ]
        rows = indices - first
        return np.stack([plane.reshape(-1, form.side, form.side)[rows] for plane in planes], axis=1)


@with_retries
def _read(
    store: str, file: str, manifest: PatchManifest, columns: list[str], group: int | None = None
) -> Any:
    uri = uris.join(store, file)
    with uris.storage_errors(uri), uris.open_file(uri) as opened:
        try:
            reader = parquet.ParquetFile(opened, page_checksum_verification=True)
            groups = range(reader.num_row_groups) if group is None else [group]
            return reader.read_row_groups(groups, columns, use_threads=False)
        except (pa.ArrowException, OSError) as error:
            if isinstance(error, OSError) and error.errno:  # the storage's fault, not the file's
                raise
            raise _damaged(store, file, manifest) from error


def _damaged(store: str, file: str, manifest: PatchManifest) -> GeosemiError:
    return GeosemiError(
        f"{uris.join(store, file)} is missing or damaged. Remove it, and ingest "
        f"{manifest.source} again."
    )
