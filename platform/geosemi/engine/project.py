"""What a new store takes over from the others of its project, which share one runs folder."""

from collections.abc import Iterator

from datasets_ingest.schema.legend import Legend
from datasets_ingest.schema.manifest import MANIFEST, Manifest
from datasets_ingest.storage import uris
from datasets_ingest.storage.documents import stated_format
from datasets_ingest.stores.scenes import stated_source
from geosemi.artifacts.paths import STORES


def _others(store: str) -> list[str]:
    """List the finished stores beside one that geosemi has placed."""
    root = store.rpartition("/")[0]
    folders = uris.subfolders(root) if uris.name(root) == STORES else []
    return [folder for folder in folders if folder != store and uris.find_file(folder, MANIFEST)]


def relatives(store: str, source: str) -> tuple[str, ...]:
    """List the project's other stores of the same imagery."""
    return tuple(s for s in _others(store) if stated_source(uris.join(s, MANIFEST)) == source)


def numbered_legends(store: str, source: str) -> Iterator[Legend]:
    """Yield the legends that ingest has numbered: the store's, this imagery's, then any."""

    def named(folders: list[str]) -> list[Manifest]:
        files = (uris.join(folder, MANIFEST) for folder in folders)
        read = (Manifest.read(file) for file in files if stated_format(file) == Manifest.FORMAT)
        return [manifest for manifest in read if manifest.known_by == "name"]

    yield from (own.legend for own in named([store] * bool(uris.find_file(store, MANIFEST))))
    others = sorted(
        named(_others(store)), key=lambda m: (m.source != source, -max(m.legend.values))
    )
    yield from (manifest.legend for manifest in others)
