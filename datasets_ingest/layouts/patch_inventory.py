"""The output of every layout of patches."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol

from numpy.typing import NDArray

from datasets_ingest.schema.legend import Legend
from datasets_ingest.schema.manifest import Skipped, Split, digest
from datasets_ingest.stores.patches import PatchSpec

SHARD_BYTES = 32 << 20


class Patch(NamedTuple):
    name: str
    label: str | None  # the name of its class
    split: Split  # `labeled` is yet to be divided, unless the data has the other splits
    pixels: NDArray[Any]  # (C, side, side)


class ShardSource(Protocol):
    """The patches that become one shard. It is a tuple, which changes when they do."""

    def read(self, form: PatchSpec) -> Iterator[Patch | Skipped]: ...


@dataclass(frozen=True)
class PatchInventory:
    source: str
    layout: str
    form: PatchSpec
    legend: Legend
    shard_sources: Sequence[ShardSource]
    skipped: Sequence[Skipped]

    @property
    def stamp(self) -> str:
        skipped = [item.source for item in self.skipped]
        return digest(self.shard_sources, skipped, self.form.model_dump(), self.legend.model_dump())
