"""Ingest of patches: write the shards that are missing, then the index and the manifest."""

from dataclasses import dataclass

import numpy as np
import pyarrow as pa
from pyarrow import parquet

from datasets_ingest.batching import MapJobs
from datasets_ingest.errors import GeosemiError
from datasets_ingest.ingest.shard_writer import Shard, ShardJob, write_shard
from datasets_ingest.layouts.patch_inventory import PatchInventory
from datasets_ingest.schema.file_names import STORE_MARKER
from datasets_ingest.schema.legend import UNLABELLED, class_key
from datasets_ingest.schema.manifest import MANIFEST, SPLITS, digest
from datasets_ingest.storage import uris
from datasets_ingest.stores.patches import PatchManifest, PatchStore, ShardFile
from datasets_ingest.stores.scenes import check_store_folder, remove_leftovers, writing_store

_SECONDS_PER_SHARD = 4  # roughly, on one core


@dataclass(frozen=True)
class PatchPlan:
    store: str
    inventory: PatchInventory
    jobs: list[ShardJob]
    pending: list[ShardJob]

    @property
    def estimated_seconds(self) -> float:
        return len(self.pending) * _SECONDS_PER_SHARD


def plan_patches(inventory: PatchInventory, store: str) -> PatchPlan:
    present = check_store_folder(store, inventory.source)
    jobs = [
        ShardJob.of(store, shard_source, inventory.form) for shard_source in inventory.shard_sources
    ]
    pending = [job for job in jobs if job.file not in present or job.record not in present]
    return PatchPlan(store, inventory, jobs, pending)


def ingest_patches(plan: PatchPlan, map_jobs: MapJobs = map) -> PatchStore:
    """Write the pending shards with `map_jobs`, and then the index and the manifest."""
    with writing_store(plan.store) as waited:
        plan = plan_patches(plan.inventory, plan.store) if waited else plan
        uris.write_bytes(uris.join(plan.store, STORE_MARKER), b"")
        list(map_jobs(write_shard, plan.pending))
        manifest = _write_index(plan)
        manifest.write(uris.join(plan.store, MANIFEST))
        files = {file for job in plan.jobs for file in (job.file, job.record)}
        remove_leftovers(plan.store, files | {manifest.index})
    return PatchStore.open(plan.store)


def _write_index(plan: PatchPlan) -> PatchManifest:
    inventory = plan.inventory
    shards = uris.map_requests(Shard.read, [uris.join(plan.store, j.record) for j in plan.jobs])
    positions = {class_key(name): i for i, name in enumerate(inventory.legend.names)}
    labels = [
        UNLABELLED if label is None else positions[class_key(label)]
        for shard in shards
        for label in shard.labels
    ]
    if not labels or (positions and all(label == UNLABELLED for label in labels)):
        raise GeosemiError(
            f"{inventory.source} has no labelled patch with a valid pixel. Add some."
        )
    splits = [SPLITS.index(split) for shard in shards for split in shard.splits]
    checksums = [checksum for shard in shards for checksum in shard.checksums]
    columns = {
        "name": [name for shard in shards for name in shard.names],
        "label": np.array(labels, np.uint8),
        "split": np.array(splits, np.uint8),
        "checksum": np.array(checksums, np.uint64),
    }
    index = f"shards/index.{inventory.stamp}.parquet"
    with uris.staged(uris.join(plan.store, index)) as path:
        parquet.write_table(pa.table(columns), path, compression="zstd", write_page_checksum=True)
    return PatchManifest(
        layout=inventory.layout,
        source=inventory.source,
        source_stamp=inventory.stamp,
        legend=inventory.legend,
        form=inventory.form,
        group_rows=inventory.form.group_rows,
        index=index,
        data_fingerprint=digest(checksums, labels, splits, inventory.legend.values),
        skipped=(*inventory.skipped, *(item for shard in shards for item in shard.skipped)),
        shards=tuple(
            ShardFile(file=job.file, patches=len(shard.names))
            for job, shard in zip(plan.jobs, shards, strict=True)
        ),
    )
