"""From `--data` to a store."""

from datasets_ingest import uris
from datasets_ingest.class_files import read_legend
from datasets_ingest.errors import GeosemiError
from datasets_ingest.ingest import IngestPlan, plan_ingest, run_ingest
from datasets_ingest.layouts import take_inventory
from datasets_ingest.manifest import MANIFEST, Manifest
from datasets_ingest.store import Store, is_store, open_store
from datasets_ingest.summary import summarise
from geosemi.settings import DataConfig
from geosemi.workflows.connection import ray_session
from geosemi.workflows.terminal import Terminal


def ingest(
    source: uris.Location,
    store: uris.Location,
    *,
    layout: str | None = None,
    classes: uris.Location | None = None,
) -> str:
    """Turn raw files into a store, or bring the store up to date. Returns its URI."""
    terminal = Terminal()
    config = DataConfig.parse({"data": source, "layout": layout, "classes": classes})
    if is_store(str(config.data)):
        raise GeosemiError(f"{config.data} is a store already. Give it to --data as it is.")
    result = finish_data(check_data(config, uris.resolve(store)), terminal)
    terminal.say(f"\nThe store is ready: {result.uri}")
    return result.uri


def check_data(config: DataConfig, store: str) -> Store | IngestPlan:
    """The quick half, without Ray. Raw files are to go into `store`."""
    source = str(config.data)
    if is_store(source):
        opened = open_store(source)
        if config.classes and read_legend(config.classes).classes != opened.manifest.legend.classes:
            raise GeosemiError(
                f"{source} is a store with other classes than {config.classes}. Run `geosemi "
                f"ingest {opened.manifest.source} {source} --classes {config.classes}` first."
            )
        return opened
    plan = plan_ingest(take_inventory(source, config.layout, config.classes), store)
    if not plan.pending and is_store(store):
        manifest = Manifest.read(uris.join(store, MANIFEST))
        if manifest.source_stamp == plan.inventory.stamp:
            return Store(store, manifest)
    return plan


def finish_data(checked: Store | IngestPlan, terminal: Terminal) -> Store:
    """The slow half: ingest what is left, and show what the store holds."""
    if isinstance(checked, Store):
        store = checked
    elif checked.pending:
        kept = f" ({len(checked.done)} tiles are there already)" if checked.done else ""
        terminal.say(f"Ingesting {checked.inventory.source} into {checked.store}{kept}")
        with ray_session(terminal), terminal.progress("Ingest") as advance:
            store = run_ingest(checked, advance)
    else:
        store = run_ingest(checked, lambda done, total: None)
    terminal.say(f"\n{summarise(store.manifest)}")
    return store
