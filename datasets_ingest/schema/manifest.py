"""The store's format. docs/reference/formats.md describes it."""

import hashlib
import json
from collections.abc import Iterable, Sequence
from typing import Annotated, ClassVar, Literal, NamedTuple

import numpy as np
from numpy.typing import NDArray
from pydantic import Field

from datasets_ingest.schema.bands import find_rgb
from datasets_ingest.schema.composition import Composition
from datasets_ingest.schema.dates import split_time
from datasets_ingest.schema.geometry import (
    Box,
    Cells,
    Coverage,
    covered_cells,
    intersecting,
    unpack,
)
from datasets_ingest.schema.legend import Legend
from datasets_ingest.storage.documents import Document, Record

MANIFEST = "manifest.json"
_FEWEST_STEPS = 3  # of a series that has a shape
_FEW_BANDS = 12  # of which the first three are likely to be colours
SPLIT_RULE = 3  # the latest

Split = Literal["labeled", "unlabeled", "val", "test"]
SPLITS: tuple[Split, ...] = ("labeled", "unlabeled", "val", "test")
KnownBy = Literal["value", "colour", "name"]  # all that the labels said of their classes


# What the values are, if a scale and an offset were applied. Left out when empty: it is hashed.
Radiometry = Annotated[str, Field(exclude_if=lambda text: not text)]


def digest(*parts: object) -> str:
    text = json.dumps(parts, sort_keys=True, default=Record.model_dump)
    return hashlib.sha256(text.encode()).hexdigest()[:16]


class Profile(NamedTuple):
    name: str
    positions: list[int]  # of its bands
    ticks: tuple[str, ...]  # their dates, or their names


class Bands(Record):
    """Names and statistics of the bands, over valid pixels."""

    names: tuple[str, ...]
    dtype: str
    mean: tuple[float, ...]
    std: tuple[float, ...]
    radiometry: Radiometry = ""
    composition: Annotated[Composition | None, Field(exclude_if=lambda value: not value)] = None

    @property
    def series(self) -> tuple[int, int] | None:
        """The numbers of steps and of variables, if the bands start with a whole series."""
        made = self.composition
        if not made or len(made.steps) < _FEWEST_STEPS or self.names != made.names:
            return None
        return len(made.steps), len(made.dated_names)

    @property
    def profiles(self) -> list[Profile]:
        """Group the bands that belong on one axis: a variable's steps, or else the spectrum."""
        made, count = self.composition, len(self.names)
        made = made if made and self.names == made.names else Composition(bands=self.names)
        if made.steps:
            first, stride = len(made.steps) * len(made.dated_names), len(made.dated_names)
            found = [
                Profile(name, [*range(at, first, stride)], made.steps)
                for at, name in enumerate(made.dated_names)
            ]
        else:
            found = [Profile("bands", [*range(first := len(made.variables))], made.variables)]
        return found + [Profile(self.names[at], [at], ("",)) for at in range(first, count)]

    @property
    def rgb(self) -> list[int] | None:
        """The positions of red, green and blue. Of a series, those of its clearest date."""
        steps: dict[float | None, list[int]] = {}
        for position, name in enumerate(self.names):
            steps.setdefault(split_time(name).time, []).append(position)
        if len(steps.keys() - {None}) < 2:
            return find_rgb(self.names)
        found = [
            [own[place] for place in places]
            for own in steps.values()
            if (places := find_rgb([split_time(self.names[i]).rest for i in own]))
        ]
        return min(found, key=lambda rgb: self.mean[rgb[2]], default=None)  # haze is blue

    @property
    def view(self) -> list[int]:
        """Up to three bands that show the ground best, to a person or to an encoder of photos."""
        if self.rgb or len(self.names) <= _FEW_BANDS:
            return self.rgb or list(range(min(3, len(self.names))))
        dated = [(i, d.rest) for i, d in enumerate(map(split_time, self.names)) if d.time]
        greenness = [i for i, rest in dated if rest.lower() == "ndvi"]
        among = greenness or [i for i, rest in dated if rest == dated[0][1]]
        among = among if len(among) > 2 else list(range(len(self.names)))
        return [among[len(among) * sixth // 6] for sixth in (5, 3, 1)]

    def select(self, positions: Sequence[int]) -> "Bands":
        fields = {
            k: tuple(getattr(self, k)[i] for i in positions) for k in ("names", "mean", "std")
        }
        return self.model_copy(update=fields)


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
    thin: tuple[int, ...] = ()  # the 8-bit values that hardly ever fill 2 x 2 px


class Features(Record):
    """The separate points, lines and polygons in a tile's sparse labels, numbered from 0."""

    file: str  # relative to the store: each pixel's feature, or -1
    packed_table: str
    packed_anchors: str

    @property
    def table(self) -> NDArray[np.int64]:
        """A row for each feature: top, left, bottom, right, class index, pixels, and a key that it
        has in every tile.
        """
        return unpack(self.packed_table, 7)

    @property
    def anchors(self) -> NDArray[np.int64]:
        """Labelled pixels that are spread over every feature: row, column and feature."""
        return unpack(self.packed_anchors, 3)


class Tile(Document):
    """One scene. It is also a file of its own, written when the scene is done."""

    FORMAT: ClassVar[str] = "geosemi-tile"
    VERSION: ClassVar[int] = 4
    OLDEST: ClassVar[int] = 2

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
    source_bands: tuple[str, ...] = ()  # empty up to version 2, whose tiles are read again
    warnings: tuple[str, ...] = ()
    masked_pixels: int | None = None  # for clouds, shadows and saturation, if it is a product
    filled: Annotated[dict[str, float], Field(exclude_if=lambda value: not value)] = {}  # shares  # noqa: RUF012

    @property
    def box(self) -> Box:
        return Box(0, 0, self.height, self.width)

    def valid_cells(self, area: Box) -> Cells:
        return covered_cells([self.coverage], area)

    def labelled_cells(self, area: Box, legend: Legend, index: int | None = None) -> Cells:
        """Return the cells with labels, or with those of the class `index`."""
        coverage = self.labels.coverage if self.labels else {}
        values = [
            value for value, of_value in legend.indices().items() if index in (None, of_value)
        ]
        return covered_cells([coverage[value] for value in values if value in coverage], area)


class Area(Record):
    """A tile, a strip of one, or some of its labelled features, in one split."""

    tile: int
    box: Box
    split: Split
    region: str
    class_pixels: tuple[int, ...]
    features: str | None = None  # their numbers, packed. None: all labels in the box

    @property
    def labelled_pixels(self) -> int:
        return sum(self.class_pixels)


class Skipped(Record):
    source: str
    reason: str


class VectorLayer(Record):
    """A layer of the user's features, which stay in their file."""

    files: tuple[tuple[str, str], ...]  # its URI and stamp, then those of its side files
    layer: str
    field: str | None
    label: int | str
    names: tuple[tuple[str, int], ...]
    crs: str | None


class Manifest(Document):
    FORMAT: ClassVar[str] = "geosemi-store"
    VERSION: ClassVar[int] = 5
    OLDEST: ClassVar[int] = 2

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
    features: dict[int, Features] = {}  # by tile  # noqa: RUF012
    drawn_features: int | None = None  # in the user's vector files
    vectors: tuple[VectorLayer, ...] = ()
    split_rule: int = 1  # by which the labels were divided
    samples: tuple[str, ...] = ()  # the ids of the probability samples among the labels
    applies_scaling: bool = False  # kept too: up to version 3, values are as they were stored

    def split(self, split: Split) -> list[Area]:
        return [area for area in self.areas if area.split == split]

    def scorable(self, split: Split) -> list[Area]:
        return [area for area in self.split(split) if area.labelled_pixels]

    def class_pixels(self, split: Split) -> list[int]:
        areas = self.split(split)
        return [sum(a.class_pixels[i] for a in areas) for i in range(len(self.legend.classes))]

    def features_in(self, area: Area) -> NDArray[np.int64]:
        """List the numbers of an area's features. Its tile must have some."""
        if area.features is not None:
            return unpack(area.features, 1)[:, 0]
        return np.flatnonzero(intersecting(self.features[area.tile].table[:, :4], area.box))

    @property
    def given_areas(self) -> list[Area]:
        """The areas of features that the user has held out, on tiles that are trained on."""
        ours = ("labeled", *self.held_out)
        return [area for area in self.areas if area.features is not None and area.split not in ours]

    @property
    def held_out_features(self) -> int:
        """The number of points, lines and polygons that ingest has held out."""
        return self.count_features(area for area in self.areas if area.split in self.held_out)

    def count_features(self, areas: Iterable[Area]) -> int:
        """Count the features in some areas, each once however many dates show it."""
        sparse = (area for area in areas if area.tile in self.features)
        return len({k for a in sparse for k in self.features[a.tile].table[self.features_in(a), 6]})

    def labelled_boxes(self, area: Area) -> Cells:
        """Return boxes that together cover an area's labels."""
        if area.tile not in self.features:
            return self.tiles[area.tile].labelled_cells(area.box, self.legend)
        boxes = self.features[area.tile].table[self.features_in(area), :4]
        return np.clip(boxes, area.box[:2] * 2, area.box[2:] * 2).astype(np.int32)

    def anchors(self, area: Area, index: int | None = None) -> NDArray[np.int64]:
        """Return the rows and columns of some labelled pixels, if the labels are sparse.

        With `index`, they are of that class.
        """
        if area.tile not in self.features:
            return np.empty((0, 2), np.int64)
        anchors = self.features[area.tile].anchors
        inside = ((anchors[:, :2] >= area.box[:2]) & (anchors[:, :2] < area.box[2:])).all(axis=1)
        if index is not None:
            inside &= self.features[area.tile].table[anchors[:, 2], 4] == index
        return anchors[inside & np.isin(anchors[:, 2], self.features_in(area)), :2]

    @property
    def valid_pixels(self) -> int:
        return sum(tile.valid_pixels for tile in self.tiles)

    def fingerprint(self) -> str:
        """Hash the pixels, labels and splits alone, so that a copy has the same hash."""
        return digest(
            [(tile.checksum, tile.labels and tile.labels.checksum) for tile in self.tiles],
            [
                (
                    a.tile,
                    a.box,
                    a.split,
                    *([self.labelled_boxes(a).sum(0).tolist()] if a.features else []),
                )
                for a in self.areas
            ],
            self.legend.values,
            *sorted(self.legend.merged.items()),
            *[self.split_rule]
            * (self.split_rule > 2 and bool(self.held_out)),  # it shapes folds too
        )
