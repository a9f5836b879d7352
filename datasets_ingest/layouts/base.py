"""The input and the output of every layout."""

import re
from collections.abc import Callable, Hashable, Mapping
from dataclasses import dataclass, field
from typing import Literal, NamedTuple, TypeVar

from datasets_ingest.errors import GeosemiError
from datasets_ingest.labels.masks import MaskFiles
from datasets_ingest.labels.vectors import Files, VectorLabels, VectorSource
from datasets_ingest.rasters.sources import ImageSource
from datasets_ingest.schema.composition import Composition
from datasets_ingest.schema.geometry import Box
from datasets_ingest.schema.legend import Legend
from datasets_ingest.schema.manifest import KnownBy, Skipped, Split, digest
from datasets_ingest.schema.sensors import USUAL_READING, Reading

Rasters = dict[str, ImageSource]  # by path below the source
Resolution = float | Literal["auto", "native"]
Key = TypeVar("Key", bound=Hashable)


class IngestOptions(NamedTuple):
    """What only the user can say about their files. docs/reference/data.md explains each."""

    labels: str | None = None
    class_field: str | None = None
    outside_polygons: Literal["background", "unlabelled"] | None = None
    resolution: Resolution | None = None
    elevation: bool | None = None
    labels_crs: str | None = None
    line_width: float | None = None
    point_radius: float | None = None
    keep_clouds: bool | None = None
    raw_values: bool | None = None
    cut_patches: int | None = None
    keep_masks: bool | None = None
    dates: Literal["series", "separate"] | None = None
    layer: str | None = None
    index: str | None = None  # type: ignore[assignment]  # named as its flag
    cloud_mask: str | None = None
    date_field: str | None = None

    @property
    def reading(self) -> Reading:
        return Reading(not self.raw_values, bool(self.keep_clouds))


class SourceFiles(NamedTuple):
    rasters: Rasters
    vectors: dict[str, Files]
    options: IngestOptions


class MixedLabels(NamedTuple):
    """A mask, with features on top of it."""

    under: ImageSource | MaskFiles
    vectors: VectorLabels

    @property
    def uri(self) -> str:
        return self.under.uri


class Scene(NamedTuple):
    image: ImageSource
    mask: ImageSource | MaskFiles | VectorLabels | MixedLabels | None
    split: Split
    region: str
    window: Box | None = None  # if only a part of the image is taken
    name: str | None = None  # if not that of its file
    features: tuple[str, str] | None = None  # a store's file of features, and those to keep

    @property
    def vectors(self) -> VectorLabels | None:
        top = self.mask.vectors if isinstance(self.mask, MixedLabels) else self.mask
        return top if isinstance(top, VectorLabels) else None

    @property
    def raster_mask(self) -> ImageSource | MaskFiles | None:
        under = self.mask.under if isinstance(self.mask, MixedLabels) else self.mask
        return None if isinstance(under, VectorLabels) else under

    def with_vectors(self, vectors: VectorLabels) -> "Scene":
        under = self.raster_mask
        return self._replace(mask=MixedLabels(under, vectors) if under else vectors)


class Layout(NamedTuple):
    matches: Callable[[SourceFiles], bool]
    find_scenes: Callable[[SourceFiles], list[Scene]]
    expected: str  # what the layout looks like, for messages
    legend: Legend | None = None
    caveat: str | None = None  # for a user who gives no class list
    unwanted: re.Pattern[str] | None = None  # its files that no one would miss


@dataclass(frozen=True)
class Inventory:
    source: str
    layout: str
    scenes: list[Scene]
    skipped: list[Skipped]
    legend: Legend | None  # None: infer it from the masks
    resolution: Resolution = "auto"
    known_by: KnownBy = "value"
    drawn_features: int | None = None
    reading: Reading = USUAL_READING

    zero: Literal["background", "unlabelled"] | None = None  # what an unlisted 0 in the masks is
    samples: tuple[str, ...] = ()  # the ids of the probability samples among the labels
    allow_mismatch: bool = False
    composition: Composition | None = None
    feature_splits: Mapping[int, Split] = field(default_factory=dict)  # the user's, by key

    @property
    def is_mixed(self) -> bool:
        return any(isinstance(scene.mask, MixedLabels) for scene in self.scenes)

    @property
    def vector_sources(self) -> list[VectorSource]:
        labels = dict.fromkeys(filter(None, (scene.vectors for scene in self.scenes)))
        return [*dict.fromkeys(source for each in labels for source in each.sources)]

    @property
    def stamp(self) -> str:
        """A hash of everything that the store depends on."""
        skipped, legend = [item.source for item in self.skipped], self.legend
        reading = [self.reading] * (self.reading != USUAL_READING)
        return digest(
            self.layout,
            self.scenes,
            skipped,
            legend and legend.model_dump(),
            self.resolution,
            *reading,
            *filter(None, [self.zero, self.composition, self.feature_splits]),
        )


def add_once(found: dict[Key, ImageSource], key: Key, entry: ImageSource) -> None:
    if key in found:
        raise GeosemiError(
            f"{entry.uri} and {found[key].uri} have the same name, so they cannot be paired "
            "safely. Rename or remove one."
        )
    found[key] = entry
