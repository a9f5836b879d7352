"""Classes: from the user's mask values to the indices that networks learn."""

import colorsys
import re
import unicodedata
from collections import Counter
from collections.abc import Collection, Iterable, Mapping, Sequence
from itertools import count
from typing import Annotated, Any, Self

import numpy as np
from numpy.typing import NDArray
from pydantic import AfterValidator, Field, model_validator

from datasets_ingest.errors import GeosemiError, printable
from datasets_ingest.storage.documents import Record

# A target holds a class index, or one of these two.
UNLABELLED = 254
NODATA = 255
NO_CONFIDENCE = 255  # in a layer of per cents
MAX_CLASSES = UNLABELLED

NO_VALUE = -1  # in a stored mask: the user's mask does not reach here, or the image is nodata
MAX_MASK_VALUE = 999_999
MAX_CLASS_VALUE = 65_534  # maps are 16-bit at most, the limit of a GeoTIFF colour table

_MaskValue = Annotated[int, Field(ge=0, le=MAX_MASK_VALUE)]

_PALETTE = (
    *("#E6194B", "#3CB44B", "#4363D8", "#FFE119", "#F58231", "#911EB4", "#42D4F4", "#F032E6"),
    *("#BFEF45", "#469990", "#9A6324", "#FABED4", "#800000", "#000075", "#808000", "#DCBEFF"),
)


def clean_name(name: str) -> str:
    return " ".join(printable(name).split())


class LandClass(Record):
    value: Annotated[int, Field(ge=0, le=MAX_CLASS_VALUE)]
    name: Annotated[str, Field(min_length=1), AfterValidator(printable)]
    colour: Annotated[str, Field(pattern=r"^#[0-9A-F]{6}$")]

    @property
    def rgb(self) -> tuple[int, ...]:
        return tuple(bytes.fromhex(self.colour[1:]))


def metric_name(value: int, name: str) -> str:
    """Spell a class for a metric's name, where MLflow allows few characters."""
    return f"{value:02d}_" + re.sub(r"\W+", "_", name)[:80]


def class_key(name: str) -> str:
    """Normalise a class's name: data sets have both StorageTanks and storage_tanks."""
    return re.sub(r"[\s_-]", "", unicodedata.normalize("NFC", printable(name)).casefold())


class Legend(Record):
    """The classes in index order, and the mask values that mean "not labelled"."""

    classes: Annotated[tuple[LandClass, ...], Field(max_length=MAX_CLASSES)]
    ignored: tuple[_MaskValue, ...] = ()
    merged: dict[_MaskValue, int] = Field(default_factory=dict)  # into a class's value
    # What masks and polygons may call the values that are ignored or merged.
    other_colours: dict[str, int] = Field(default_factory=dict)
    other_names: dict[str, int] = Field(default_factory=dict)

    @model_validator(mode="after")
    def _check_distinct(self) -> Self:
        values = [*self.values, *self.ignored, *self.merged]
        for kind, items in (("value", values), ("name", self.names)):
            if repeated := [item for item, uses in Counter(items).items() if uses > 1]:
                raise ValueError(f"the {kind} {repeated[0]} is given twice")
        if strays := set(self.merged.values()) - set(self.values):
            raise ValueError(f"a value is merged into {min(strays)}, which is no class")
        return self

    @property
    def values(self) -> list[Any]:
        return [land_class.value for land_class in self.classes]

    @property
    def names(self) -> list[Any]:
        return [land_class.name for land_class in self.classes]

    @property
    def known_values(self) -> set[int]:
        return {*self.values, *self.ignored, *self.merged}

    def indices(self) -> dict[int, int]:
        """Return the class index of each mask value that has one."""
        own = {value: index for index, value in enumerate(self.values)}
        return own | {value: own[into] for value, into in self.merged.items()}

    def colour_values(self) -> dict[str, int]:
        """Map each colour to its mask value, unless several classes share it."""
        uses = Counter(land_class.colour for land_class in self.classes)
        return self.other_colours | {c.colour: c.value for c in self.classes if uses[c.colour] == 1}

    def name_values(self) -> dict[str, int]:
        named = self.other_names | {c.name: c.value for c in self.classes}
        return {class_key(name): value for name, value in named.items()}

    def ignoring(self, values: Iterable[int]) -> "Legend":
        """Also ignore those of `values` that are not classes."""
        ignored = {*self.ignored, *values} - self.indices().keys()
        return self.model_copy(update={"ignored": tuple(sorted(ignored))})

    def check_covers(self, mask: str, values: Iterable[int]) -> None:
        if unknown := sorted(set(values) - self.known_values):
            raise GeosemiError(
                f"{mask} holds mask values outside the class list: {unknown[:10]} (the classes "
                f"are {self.values}). Correct the mask, or give --classes a file that names or "
                "ignores them."
            )

    @property
    def nodata(self) -> int:
        """A map value that is no class: the masks' own, where they have a usual one."""
        choices = [value for value in (0, 255) if value in self.ignored]
        return next(v for v in (*choices, 255, 0, *range(254, 0, -1)) if v not in self.values)

    def value_table(self) -> NDArray[Any]:
        """Return the lookup table from a class index, or NODATA, to the value in a map."""
        table = np.full(NODATA + 1, self.nodata, np.min_scalar_type(max(*self.values, self.nodata)))
        table[: len(self.classes)] = self.values
        return table


def index_table(indices: Mapping[int, int]) -> NDArray[np.uint8]:
    """Build the lookup table of `to_indices`. Its ends stand for NO_VALUE and for larger values."""
    table = np.full(max(indices, default=0) + 3, UNLABELLED, np.uint8)
    table[np.array(list(indices), int) + 1] = list(indices.values())
    return table


def to_indices(mask_values: NDArray[Any], table: NDArray[np.uint8]) -> NDArray[np.uint8]:
    return np.asarray(table.take(mask_values + 1, mode="clip"))


def default_colour(index: int) -> str:
    if index < len(_PALETTE):
        return _PALETTE[index]
    rgb = colorsys.hsv_to_rgb(index * 0.618 % 1, 0.65, 0.9 - 0.2 * (index % 3))
    return "#" + bytes(round(255 * channel) for channel in rgb).hex().upper()


def number_classes(source: str, names: Sequence[str], earlier: Iterable[Legend] = ()) -> Legend:
    """Number the classes from 1, or as the first of the `earlier` legends that has most of them."""
    if len(names) > MAX_CLASSES:
        raise GeosemiError(
            f"{source} has {len(names)} classes, but the limit is {MAX_CLASSES}. Merge some."
        )
    keys, values = [*map(class_key, names)], dict[str, int]()
    for legend in earlier:
        theirs = {class_key(c.name): c.value for c in legend.classes if c.value}
        if 2 * len(theirs.keys() & keys) > len(theirs):
            values = theirs
            break
    unused = count(max(values.values(), default=0) + 1)
    numbered = sorted((values.get(k) or next(unused), n) for k, n in zip(keys, names, strict=True))
    classes = [LandClass(value=v, name=n, colour=default_colour(v - 1)) for v, n in numbered]
    return Legend(classes=tuple(classes))


def infer_legend(
    source: str, values: Collection[int], nodata: Collection[int], ignore_255: bool = True
) -> Legend:
    """Make every value a class, except nodata tags, and 255 beside two or more classes."""
    ignored = set(nodata)
    if ignore_255 and len(set(values) - ignored) > 2:
        ignored |= {255} & set(values)
    kept = sorted(set(values) - ignored)
    if len(kept) > MAX_CLASSES or max(kept, default=0) > MAX_CLASS_VALUE:
        raise GeosemiError(
            f"The masks in {source} hold {len(kept)} values up to {kept[-1]}, but the limit is "
            f"{MAX_CLASSES} classes with values up to {MAX_CLASS_VALUE}. Renumber them, or "
            "ignore some with --classes."
        )
    classes = [
        LandClass(value=value, name=f"class {value}", colour=default_colour(index))
        for index, value in enumerate(kept)
    ]
    return Legend(classes=tuple(classes), ignored=tuple(sorted(ignored)))
