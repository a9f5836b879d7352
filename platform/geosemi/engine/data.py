"""From `--data` to a store, for every command."""

from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager, nullcontext
from functools import partial
from typing import overload

from datasets_ingest.errors import GeosemiError
from datasets_ingest.ingest.patches import PatchPlan, ingest_patches, plan_patches
from datasets_ingest.ingest.scenes import IngestPlan, plan_ingest, run_ingest
from datasets_ingest.labels.class_list import read_legend
from datasets_ingest.layouts import IngestOptions, Inventory, scan
from datasets_ingest.schema.manifest import MANIFEST, Manifest, digest
from datasets_ingest.storage import uris
from datasets_ingest.storage.documents import stated_format
from datasets_ingest.stores.patch_summary import summarise_patches
from datasets_ingest.stores.patches import PatchManifest, PatchStore
from datasets_ingest.stores.scene_summary import summarise
from datasets_ingest.stores.scenes import Store, open_store
from geosemi.artifacts import paths
from geosemi.console import Terminal
from geosemi.runtime.resources import Capacity
from geosemi.runtime.session import ray_session
from geosemi.settings import DataConfig

AnyStore = Store | PatchStore
StoreOrPlan = AnyStore | IngestPlan | PatchPlan
_KINDS: dict[str, Callable[[str], AnyStore]] = {
    Manifest.FORMAT: open_store,
    PatchManifest.FORMAT: PatchStore.open,
}


def store_format(uri: str) -> str | None:
    """None unless it is a finished store."""
    found = uris.find_file(uri, MANIFEST) and stated_format(uris.join(uri, MANIFEST))
    return found if found in _KINDS else None


def find_store(uri: str) -> AnyStore | None:
    return _KINDS[kind](uri) if (kind := store_format(uri)) else None


def plan_store(config: DataConfig, store: str) -> StoreOrPlan:
    """The quick half, without Ray. Raw files are to go into `store`."""
    source, note = str(config.data), Terminal().say
    options = IngestOptions(**config.model_dump(include=set(IngestOptions._fields)))
    if opened := find_store(source):
        if given := [key.replace("_", "-") for key, value in options._asdict().items() if value]:
            raise GeosemiError(
                f"{source} is a store, and --{given[0]} is for raw files. Leave it out, or give "
                f"--data {opened.manifest.source}."
            )
        legend = config.classes and read_legend(config.classes, note)
        theirs = opened.manifest.legend
        if legend and (legend.classes, legend.merged) != (theirs.classes, theirs.merged):
            raise GeosemiError(
                f"{source} is a store with other classes than {config.classes}. Run `geosemi "
                f"ingest {opened.manifest.source} {source} --classes {config.classes}` first."
            )
        return opened
    inventory = scan(source, config.layout, config.classes, options, note)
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
    return plan


def _is_current(manifest: Manifest | PatchManifest, plan: IngestPlan | PatchPlan) -> bool:
    """Not if an update has written the tiles anew, and was stopped before its manifest."""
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


def open_patches(config: DataConfig, out: str, terminal: Terminal) -> PatchStore:
    """The data for a saved classifier, ingested if need be."""
    source = str(config.data)
    checked = plan_store(config, paths.store_for(source, out, config))
    return ensure_store(need_patches(checked, source, "This model classifies patches."), terminal)


def open_lenders(sources: Sequence[str], out: str, terminal: Terminal) -> tuple[PatchStore, ...]:
    """The data sets of --borrow, ingested if need be."""
    checked = [
        need_patches(plan_store(DataConfig(data=s), paths.store_for(s, out)), s, "Borrow patches.")
        for s in sources
    ]
    return tuple(c if isinstance(c, PatchStore) else ensure_store(c, terminal) for c in checked)


def data_session(
    checked: StoreOrPlan,
    out: str | None,
    terminal: Terminal,
    log: str | None = None,
    extra_stores: Sequence[PatchStore] = (),
) -> AbstractContextManager[None]:
    """A Ray session whose workers read this data, ingest it if need be, and write to `out`."""
    outputs = [out] if out else []
    if isinstance(checked, Store):
        in_place = [tile.source for tile in checked.manifest.tiles if not tile.file]
        inputs = [checked.uri, *in_place]
    elif isinstance(checked, PatchStore):
        inputs = [checked.uri]
    else:
        inputs, outputs = [checked.inventory.source], [*outputs, checked.store]
        if isinstance(checked, IngestPlan):  # --labels may lie elsewhere
            inputs += [scene.mask.uri for scene in checked.inventory.scenes[:1] if scene.mask]
    return ray_session(
        terminal, log, inputs=[*inputs, *(s.uri for s in extra_stores)], outputs=outputs
    )


def joint_fingerprint(store: AnyStore, extra_stores: Sequence[PatchStore]) -> str:
    own, *extra = (each.manifest.fingerprint() for each in (store, *extra_stores))
    return digest(own, extra) if extra else own


@overload
def ensure_store(checked: Store | IngestPlan, terminal: Terminal) -> Store: ...


@overload
def ensure_store(checked: PatchStore | PatchPlan, terminal: Terminal) -> PatchStore: ...


@overload
def ensure_store(checked: StoreOrPlan, terminal: Terminal) -> AnyStore: ...


def ensure_store(checked: StoreOrPlan, terminal: Terminal) -> AnyStore:
    """The slow half: ingest what is left, and show what the store holds."""
    store = checked if isinstance(checked, AnyStore) else _carry_out(checked, terminal)
    summary = summarise(store.manifest) if isinstance(store, Store) else summarise_patches(store)
    terminal.say(f"\n{summary}")
    return store


def _carry_out(plan: IngestPlan | PatchPlan, terminal: Terminal) -> AnyStore:
    run: Callable[..., AnyStore]
    if isinstance(plan, IngestPlan):
        unit, run = "tiles", partial(run_ingest, plan)
    else:
        unit, run = "shards", partial(ingest_patches, plan)
    if not plan.pending:
        return run(lambda done, total: None)
    done = len(plan.jobs) - len(plan.pending)
    kept = f" ({done} {unit} are there already)" if done else ""
    terminal.say(f"Ingesting {plan.inventory.source} into {plan.store}{kept}")
    session = data_session(plan, None, terminal) if plan.needs_ray else nullcontext()
    with session, terminal.progress("Ingest") as advance:
        return run(advance, Capacity.of_cluster().ingest_workers if plan.needs_ray else None)
