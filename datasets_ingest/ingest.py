"""Ingest: find what is left to do, do it with Ray Data, and write the manifest last."""

from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass

from datasets_ingest import uris
from datasets_ingest.assembly import assemble, check_labels
from datasets_ingest.errors import GeosemiError, counted
from datasets_ingest.layouts import Inventory
from datasets_ingest.manifest import MANIFEST, Tile
from datasets_ingest.names import STORE_MARKER, unique_names
from datasets_ingest.parallel import map_on_cluster
from datasets_ingest.rasters import reordered
from datasets_ingest.store import Store, check_store_folder, own_files, remove_leftovers
from datasets_ingest.tiling import TileJob, inspect_scene, write_tile


@dataclass(frozen=True)
class IngestPlan:
    store: str
    inventory: Inventory
    jobs: list[TileJob]
    done: dict[str, Tile]  # by name

    @property
    def pending(self) -> list[TileJob]:
        return [job for job in self.jobs if job.name not in self.done]

    @property
    def needs_ray(self) -> bool:
        return bool(self.pending)


def plan_ingest(inventory: Inventory, store: str) -> IngestPlan:
    """Needs no Ray, writes nothing, and raises for every fault that file headers show."""
    present = check_store_folder(store)
    names = unique_names([scene.image.uri for scene in inventory.scenes])
    jobs = [TileJob(store, *pair) for pair in zip(names, inventory.scenes, strict=True)]
    recorded = uris.map_requests(
        Tile.read, [uris.join(store, job.record) for job in jobs if job.record in present]
    )
    done = {t.name: t for t in recorded if all(file in present for file in own_files(t))}
    plan = IngestPlan(store, inventory, jobs, done)

    kinds = {t.source: (t.bands.names, t.bands.dtype) for t in done.values()}
    scenes = [job.scene for job in plan.pending]
    inspected = uris.map_requests(inspect_scene, scenes)
    kinds.update(zip([scene.image.uri for scene in scenes], inspected, strict=True))
    _check_alike(kinds)
    if inventory.legend:
        for tile in done.values():
            check_labels(inventory.legend, tile)
    return plan


def _check_alike(kinds: dict[str, tuple[tuple[str, ...], str]]) -> None:
    usual_names, usual_dtype = usual = Counter(kinds.values()).most_common(1)[0][0]
    example = next(uri for uri, kind in kinds.items() if kind == usual)
    for uri, (names, dtype) in kinds.items():
        if (len(names), dtype) != (len(usual_names), usual_dtype):
            raise GeosemiError(
                f"{uri} has {counted(len(names), 'band')} of {dtype}, but {example} has "
                f"{len(usual_names)} of {usual_dtype}. Convert or remove it."
            )
        if reordered(names, usual_names):
            raise GeosemiError(
                f"{uri} has the bands {', '.join(names)}, but {example} has "
                f"{', '.join(usual_names)}. Put them in one order."
            )


def run_ingest(
    plan: IngestPlan, on_progress: Callable[[int, int], None], workers: int | None = None
) -> Store:
    """Ray must be running if the plan has pending tiles."""
    tiles = dict(plan.done)
    if plan.pending:
        uris.write_bytes(uris.join(plan.store, STORE_MARKER), b"")
        on_progress(len(tiles), len(plan.jobs))
        for tile in map_on_cluster(write_tile, plan.pending, workers=workers):
            if plan.inventory.legend:
                check_labels(plan.inventory.legend, tile)
            tiles[tile.name] = tile
            on_progress(len(tiles), len(plan.jobs))
    manifest = assemble(plan.store, plan.inventory, [tiles[job.name] for job in plan.jobs])
    manifest.write(uris.join(plan.store, MANIFEST))
    files = {file for tile in tiles.values() for file in own_files(tile)}
    remove_leftovers(plan.store, files | {job.record for job in plan.jobs})
    return Store(plan.store, manifest)
