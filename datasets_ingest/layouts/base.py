"""What every layout produces."""

from collections.abc import Callable, Hashable
from dataclasses import dataclass
from typing import NamedTuple, TypeVar

from datasets_ingest.classes import Legend
from datasets_ingest.errors import GeosemiError
from datasets_ingest.manifest import Skipped, Split, digest
from datasets_ingest.uris import Entry

Rasters = dict[str, Entry]  # by path below the source
Key = TypeVar("Key", bound=Hashable)


class Scene(NamedTuple):
    image: Entry
    mask: Entry | None
    split: Split
    region: str


class Layout(NamedTuple):
    matches: Callable[[Rasters], bool]
    find_scenes: Callable[[Rasters], list[Scene]]
    expected: str  # what the layout looks like, for messages
    legend: Legend | None = None


@dataclass(frozen=True)
class Inventory:
    source: str
    layout: str
    scenes: list[Scene]
    skipped: list[Skipped]
    legend: Legend | None  # None: infer it from the masks

    @property
    def stamp(self) -> str:
        """Changes when anything does that the store depends on."""
        skipped = [item.source for item in self.skipped]
        return digest(self.layout, self.scenes, skipped, self.legend and self.legend.model_dump())


def add_once(found: dict[Key, Entry], key: Key, entry: Entry) -> None:
    if key in found:
        raise GeosemiError(
            f"{entry.uri} and {found[key].uri} have the same name, so they cannot be paired "
            "safely. Rename or remove one."
        )
    found[key] = entry
