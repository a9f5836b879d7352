"""From `--data` to a store, for every command."""

import logging
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from typing import TYPE_CHECKING, Any, overload

from datasets_ingest.errors import GeosemiError, warn, warn_all
from datasets_ingest.ingest.feature_writer import FeatureJob
from datasets_ingest.ingest.manifest_builder import with_statistics
from datasets_ingest.ingest.patches import PatchPlan, ingest_patches, plan_patches
from datasets_ingest.ingest.scenes import IngestPlan, ingest_scenes, plan_ingest
from datasets_ingest.ingest.splits import hold_out
from datasets_ingest.labels.class_list import read_legend
from datasets_ingest.layouts import IngestOptions, Inventory, scan
from datasets_ingest.layouts.scene_patches import DEFAULT_SIDE, can_be_cut, cut_patches
from datasets_ingest.layouts.weak_map import WeakMap
from datasets_ingest.schema.manifest import MANIFEST, SPLIT_RULE, Bands, Manifest, digest
from datasets_ingest.storage import uris
from datasets_ingest.storage.documents import stated_format
from datasets_ingest.stores.patch_summary import summarise_patches
from datasets_ingest.stores.patches import PatchManifest, PatchSpec, PatchStore
from datasets_ingest.stores.scene_summary import store_warnings, summarise
from datasets_ingest.stores.scenes import Store, open_store
from geosemi import console
from geosemi.artifacts import paths
from geosemi.artifacts.data_identity import DataIdentity
from geosemi.engine import project
from geosemi.runtime.executor import Executor, Workload
from geosemi.settings import DataConfig

if TYPE_CHECKING:  # ingest needs no torch
    from geosemi.recipes.config import TrainConfig

logger = logging.getLogger(__name__)

AnyStore = Store | PatchStore
StoreOrPlan = AnyStore | IngestPlan | PatchPlan
_KINDS: dict[str, Callable[[str], AnyStore]] = {
    Manifest.FORMAT: open_store,
    PatchManifest.FORMAT: PatchStore.open,
}


def store_format(uri: str) -> str | None:
    """Return a finished store's format, or None for anything else."""
    found = uris.find_file(uri, MANIFEST) and stated_format(uris.join(uri, MANIFEST))
    return found if found in _KINDS else None


def find_store(uri: str) -> AnyStore | None:
    return _KINDS[kind](uri) if (kind := store_format(uri)) else None


def plan_store(
    config: DataConfig,
    store: str,
    out: str = "",
    patch_side: int | None = None,
    model: Bands | None = None,
) -> StoreOrPlan:
    """Open a store, or plan the ingest of raw files into `store`.

    It is quick, and writes nothing. With `patch_side`, scenes are cut into patches if they can be,
    in a store of their own beside `out`.
    """
    source = str(config.data)
    options = IngestOptions(**config.model_dump(include=set(IngestOptions._fields)))
    if opened := find_store(source):
        if given := [key.replace("_", "-") for key, value in options._asdict().items() if value]:
            raise GeosemiError(
                f"{source} is a store, and --{given[0]} is for raw files. Leave it out, or give "
                f"--data {opened.manifest.source}."
            )
        legend = config.classes and read_legend(config.classes)
        theirs = opened.manifest.legend
        if legend and (legend.classes, legend.merged) != (theirs.classes, theirs.merged):
            raise GeosemiError(
                f"{source} is a store with other classes than {config.classes}. Run `geosemi "
                f"ingest {opened.manifest.source} {source} --classes {config.classes}` first."
            )
        return opened
    earlier = () if patch_side or config.cut_patches else project.numbered_legends(store, source)
    is_lenient = bool(config.allow_mismatch)
    inventory = scan(source, config.layout, config.classes, options, earlier, is_lenient, model)
    if patch_side and isinstance(inventory, Inventory) and can_be_cut(inventory):
        inventory = cut_patches(inventory, patch_side)
        store = paths.store_for(source, out, config.model_copy(update={"cut_patches": patch_side}))
    plan = (
        plan_ingest(inventory, store)
        if isinstance(inventory, Inventory)
        else plan_patches(inventory, store)
    )
    if not plan.pending and (kind := store_format(store)):
        document = Manifest if kind == Manifest.FORMAT else PatchManifest
        manifest = document.read(uris.join(store, MANIFEST))
        if manifest.source_stamp == inventory.stamp and _is_current(manifest, plan):
            return Store(store, manifest) if isinstance(manifest, Manifest) else _KINDS[kind](store)
    if isinstance(plan, IngestPlan):
        return replace(plan, relatives=project.relatives(store, source))
    return plan


def _is_current(manifest: Manifest | PatchManifest, plan: IngestPlan | PatchPlan) -> bool:
    """Tell whether the manifest lists the latest tiles. An interrupted update leaves it stale."""
    if not isinstance(manifest, Manifest) or not isinstance(plan, IngestPlan):
        return True
    return all(plan.done.get(tile.name) == tile for tile in manifest.tiles)


def need_masks(checked: StoreOrPlan, source: str, fix: str) -> Store | IngestPlan:
    if isinstance(checked, PatchStore | PatchPlan):
        raise GeosemiError(
            f"{source} has no images/ beside masks/, and reads as a folder for each class. {fix}"
        )
    return checked


def need_patches(checked: StoreOrPlan, source: str, fix: str) -> PatchStore | PatchPlan:
    if isinstance(checked, Store | IngestPlan):
        raise GeosemiError(f"{source} holds images and masks, not a folder for each class. {fix}")
    return checked


def plan_patch_store(
    config: DataConfig, out: str, fix: str, side: int = DEFAULT_SIDE
) -> PatchStore | PatchPlan:
    """Plan a store beside `out` for data that must be patches. Scenes are cut to `side`."""
    return need_patches(plan_beside(config, out, side), str(config.data), fix)


def form_of(planned: PatchStore | PatchPlan) -> PatchSpec:
    return (planned.manifest if isinstance(planned, PatchStore) else planned.inventory).form


def _is_scaled(planned: StoreOrPlan) -> bool:
    if isinstance(planned, IngestPlan):
        return any(job.radiometry for job in planned.jobs)
    return bool(
        (planned.manifest.bands if isinstance(planned, Store) else form_of(planned)).radiometry
    )


def plan_beside(
    config: DataConfig, out: str, patch_side: int | None = None, bands: Bands | None = None
) -> StoreOrPlan:
    """Plan a store beside `out`, composed as a model with these `bands` needs it."""
    store = paths.store_for(str(config.data), out, config)
    if bands and bands.composition:
        store += f"-{digest(bands.composition)[:8]}"
    return plan_store(config, store, out, patch_side, bands)


def plan_for_model(
    config: DataConfig,
    out: str,
    radiometry: str,
    patch_side: int | None = None,
    bands: Bands | None = None,
) -> StoreOrPlan:
    """Plan a store for a model. One that was trained on values as stored gets them so."""
    source = str(config.data)
    planned = plan_beside(config, out, patch_side, bands)
    if radiometry or config.raw_values or store_format(source) or not _is_scaled(planned):
        return planned
    warn(
        f"The model takes values as they are stored, so the scale and offset of {source} are not "
        "applied. If it adds an offset that the model's imagery lacked, give --offset."
    )
    return plan_for_model(
        config.model_copy(update={"raw_values": True}), out, "", patch_side, bands
    )


def workload_of(stores: Sequence[StoreOrPlan], out: str | None = None) -> Workload:
    """Describe a command that reads these stores, ingests them if need be, and writes to `out`."""
    inputs, outputs, plans = [], [out] if out else [], []
    for store in stores:
        if isinstance(store, AnyStore):
            inputs.append(store.uri)
        else:
            inputs.append(store.inventory.source)
            outputs.append(store.store)
            plans.append(store)
        if isinstance(store, Store):  # tiles that are used in place
            inputs += [tile.source for tile in store.manifest.tiles if not tile.file]
        if isinstance(store, IngestPlan):  # --labels may lie elsewhere
            inputs += [scene.mask.uri for scene in store.inventory.scenes[:1] if scene.mask]
    return Workload(
        inputs,
        outputs,
        ingest_jobs=sum(len(plan.pending) for plan in plans),
        ingest_seconds=sum(plan.estimated_seconds for plan in plans),
    )


def joint_fingerprint(stores: Sequence[AnyStore]) -> str:
    """Hash a run's own store together with those of its extra unlabelled data."""
    own, *extra = (store.manifest.fingerprint() for store in stores)
    return digest(own, extra) if extra else own


def earlier_stores(
    sources: Sequence[DataConfig], out: str, fingerprint: str
) -> list[AnyStore] | None:
    """Find the stores of an earlier generation that a run was trained on, if it needs those."""
    for generation in paths.STORE_GENERATIONS:
        places = [
            s.data
            if store_format(str(s.data))
            else paths.store_for(str(s.data), out, s, generation)
            for s in sources
        ]
        stores = []
        with suppress(GeosemiError):  # such a store cannot be trained on
            stores = [store for uri in places if (store := find_store(str(uri)))]
        if len(stores) == len(sources) and joint_fingerprint(stores) == fingerprint:
            is_latest = generation == paths.STORE_GENERATIONS[0]
            return None if is_latest and not store_format(str(sources[0].data)) else stores
    return None


def _with_splits_of(store: AnyStore, fingerprint: str | None) -> AnyStore:
    """Split a store by the rule that gives a run's or a model's fingerprint, else the latest."""
    if not isinstance(store, Store) or fingerprint == store.manifest.fingerprint():
        return store
    for rule in range(1, store.manifest.split_rule) if fingerprint else ():
        if (earlier := hold_out(store, rule)).manifest.fingerprint() == fingerprint:
            return Store(store.uri, with_statistics(earlier.manifest))
    if store.manifest.split_rule == 2 and store.manifest.held_out:  # rule 1 found no features
        return Store(store.uri, with_statistics(hold_out(store, SPLIT_RULE).manifest))
    return store


def weak_map_of(config: "TrainConfig", store: AnyStore) -> WeakMap | None:
    if not (isinstance(store, Store) and config.feed.weak_labels):
        return None
    return WeakMap.open(config.feed.weak_labels, config.feed.weak_classes, store.manifest)


def identify(stores: Sequence[AnyStore], config: "TrainConfig") -> DataIdentity:
    valid = stores[0].manifest.valid_pixels if isinstance(stores[0], Store) else None
    weak_map = weak_map_of(config, stores[0])
    return DataIdentity(joint_fingerprint(stores), valid, weak_map.stamp if weak_map else None)


@overload
def ensure_store(
    planned: Store | IngestPlan, executor: Executor, fingerprint: str | None = None
) -> Store: ...
@overload
def ensure_store(
    planned: PatchStore | PatchPlan, executor: Executor, fingerprint: str | None = None
) -> PatchStore: ...
@overload
def ensure_store(
    planned: StoreOrPlan, executor: Executor, fingerprint: str | None = None
) -> AnyStore: ...
def ensure_store(
    planned: StoreOrPlan, executor: Executor, fingerprint: str | None = None
) -> AnyStore:
    """Ingest what is left to ingest, and show what the store holds."""
    store = planned if isinstance(planned, AnyStore) else _ingest(planned, executor)
    store = _with_splits_of(store, fingerprint)
    if isinstance(store, Store):
        logger.info(f"\n{summarise(store.manifest)}")
        warn_all(store_warnings(store.manifest))
    else:
        logger.info(f"\n{summarise_patches(store)}")
    return store


def _ingest(plan: IngestPlan | PatchPlan, executor: Executor) -> AnyStore:
    def map_jobs(work: Callable[[Any], Any], jobs: Sequence[Any]) -> Iterator[Any]:
        if jobs and isinstance(jobs[0], FeatureJob):
            yield from executor.map(work, jobs, executor.capacity.plan_ingest())
            return
        total = len(plan.jobs)
        kept, unit = total - len(jobs), "tiles" if isinstance(plan, IngestPlan) else "shards"
        note = f" ({kept} {unit} are there already)" if kept else ""
        logger.info(f"Ingesting {plan.inventory.source} into {plan.store}{note}")
        with console.progress("Ingest") as advance:
            advance(kept, total)
            results = executor.map(work, jobs, executor.capacity.plan_ingest())
            for done, result in enumerate(results, kept + 1):
                yield result
                advance(done, total)

    if isinstance(plan, IngestPlan):
        return ingest_scenes(plan, map_jobs)
    return ingest_patches(plan, map_jobs)
