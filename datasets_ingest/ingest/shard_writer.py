"""Writes one shard of patches: a Parquet file with a column for each band, and its record."""

import hashlib
from typing import ClassVar, NamedTuple

import pyarrow as pa
from pyarrow import parquet

from datasets_ingest.layouts.patch_inventory import Patch, ShardSource
from datasets_ingest.schema.manifest import Skipped, Split, digest
from datasets_ingest.storage import uris
from datasets_ingest.storage.documents import Document
from datasets_ingest.stores.patches import PatchSpec, band_column


class Shard(Document):
    """The record of a shard, written once its Parquet file is done so that an ingest can resume."""

    FORMAT: ClassVar[str] = "geosemi-shard"
    VERSION: ClassVar[int] = 1

    names: tuple[str, ...]
    labels: tuple[str | None, ...]
    splits: tuple[Split, ...]
    checksums: tuple[int, ...]
    skipped: tuple[Skipped, ...]


class ShardJob(NamedTuple):
    store: str
    shard_source: ShardSource
    form: PatchSpec
    file: str
    record: str

    @classmethod
    def of(cls, store: str, shard_source: ShardSource, form: PatchSpec) -> "ShardJob":
        stem = f"shards/{digest(shard_source, form.model_dump(), form.group_rows)}"
        return cls(store, shard_source, form, f"{stem}.parquet", f"{stem}.json")


def write_shard(job: ShardJob) -> None:
    found = list(job.shard_source.read(job.form))
    patches = [item for item in found if isinstance(item, Patch)]
    shard = Shard(
        names=tuple(patch.name for patch in patches),
        labels=tuple(patch.label for patch in patches),
        splits=tuple(patch.split for patch in patches),
        checksums=tuple(
            int.from_bytes(hashlib.sha256(patch.pixels.tobytes()).digest()[:8]) for patch in patches
        ),
        skipped=tuple(item for item in found if isinstance(item, Skipped)),
    )
    plane = pa.binary(job.form.bytes // len(job.form.bands))
    columns = {"name": shard.names, "class": pa.array(shard.labels, pa.string())} | {
        band_column(band): pa.array([patch.pixels[band].tobytes() for patch in patches], plane)
        for band in range(len(job.form.bands))
    }
    with uris.staged(uris.join(job.store, job.file)) as path:
        parquet.write_table(
            pa.table(columns),
            path,
            row_group_size=job.form.group_rows,
            compression="zstd",
            use_dictionary=False,
            write_statistics=False,  # they would copy whole patches into the footer
            write_page_checksum=True,
        )
    shard.write(uris.join(job.store, job.record))
