"""The store's format. docs/formats.md describes it."""

import hashlib
import json
from typing import ClassVar, Literal

from datasets_ingest.schema.bands import find_rgb
from datasets_ingest.schema.geometry import Box, Cells, Coverage, covered_cells
from datasets_ingest.schema.legend import Legend
from datasets_ingest.storage.documents import Document, Record

MANIFEST = "manifest.json"

Split = Literal["labeled", "unlabeled", "val", "test"]
SPLITS: tuple[Split, ...] = ("labeled", "unlabeled", "val", "test")
KnownBy = Literal["value", "colour", "name"]  # all that the labels said of their classes


def digest(*parts: object) -> str:
    return hashlib.sha256(json.dumps(parts, sort_keys=True).encode()).hexdigest()[:16]


class Bands(Record):
    """Names and statistics of the bands, over valid pixels."""

    names: tuple[str, ...]
    dtype: str
    mean: tuple[float, ...]
    std: tuple[float, ...]

    @property
    def rgb(self) -> list[int] | None:
        return find_rgb(self.names)


class Colours(Record):
    """The colours of a mask that is not a plain band of values."""

    main: tuple[str, ...]
    by_index: dict[int, str] | None  # the entries in use, if it is a PNG with a table


class Labels(Record):
    file: str  # relative to the store
    source: str
    nodata: int | None
    counts: dict[int, int]  # pixels by mask value
    coverage: dict[int, Coverage]  # by mask value
    checksum: int
    colours: Colours | None = None
    off_palette: int = 0  # pixels


class Tile(Document):
    """One scene. It is also a file of its own, written when the scene is done."""

    FORMAT: ClassVar[str] = "geosemi-tile"
    VERSION: ClassVar[int] = 2

    name: str
    file: str | None  # relative to the store; None where the source is used in place
    source: str
    source_stamp: str
    height: int
    width: int
    crs: str | None
    transform: tuple[float, float, float, float, float, float]
    resolution: float | None
    bands: Bands
    valid_pixels: int
    coverage: Coverage
    checksum: int
    labels: Labels | None
    resampled_from: float | None = None  # metres per pixel
    treatment: str = ""  # changes with the resolution and the palette that it was made for

    @property
    def box(self) -> Box:
        return Box(0, 0, self.height, self.width)

    def valid_cells(self, area: Box) -> Cells:
        return covered_cells([self.coverage], area)

    def labelled_cells(self, area: Box, legend: Legend) -> Cells:
        coverage = self.labels.coverage if self.labels else {}
        return covered_cells([coverage[v] for v in legend.indices() if v in coverage], area)


class Area(Record):
    """A tile, or a strip of one, in one split."""

    tile: int
    box: Box
    split: Split
    region: str
    class_pixels: tuple[int, ...]

    @property
    def labelled_pixels(self) -> int:
        return sum(self.class_pixels)


class Skipped(Record):
    source: str
    reason: str


class Manifest(Document):
    FORMAT: ClassVar[str] = "geosemi-store"
    VERSION: ClassVar[int] = 2

    task: Literal["segmentation"] = "segmentation"
    layout: str
    source: str
    source_stamp: str
    held_out: tuple[Split, ...]  # the splits that ingest took from the labelled data
    legend: Legend
    bands: Bands
    resolution: float | None
    skipped: tuple[Skipped, ...]
    areas: tuple[Area, ...]
    tiles: tuple[Tile, ...]
    known_by: KnownBy = "value"

    def split(self, split: Split) -> list[Area]:
        return [area for area in self.areas if area.split == split]

    def scorable(self, split: Split) -> list[Area]:
        return [area for area in self.split(split) if area.labelled_pixels]

    def class_pixels(self, split: Split) -> list[int]:
        areas = self.split(split)
        return [sum(a.class_pixels[i] for a in areas) for i in range(len(self.legend.classes))]

    def fingerprint(self) -> str:
        """Hash the pixels, labels and splits alone, so that a copy has the same hash."""
        return digest(
            [(tile.checksum, tile.labels and tile.labels.checksum) for tile in self.tiles],
            [(area.tile, area.box, area.split) for area in self.areas],
            self.legend.values,
            *sorted(self.legend.merged.items()),
        )
