"""What a sweep varies: ranges and choices to search, or the axes of a grid."""

from collections.abc import Iterable, Iterator, Mapping
from itertools import product
from typing import Any

from pydantic import Field

from datasets_ingest.errors import GeosemiError
from datasets_ingest.storage.documents import Record
from geosemi.recipes.recipe import TaskSchema
from geosemi.settings import ComputeConfig, DataConfig, reject_unknown, setting_key

Values = dict[str, Any]  # None leaves a setting to the recipe

_DEFAULT = (None, "default", "null", "~")
_SHARED = (
    dict.fromkeys((*DataConfig.fields(), "extra_unlabelled"), "a sweep has one data set")
    | dict.fromkeys(ComputeConfig.fields(), "all trials get the same share of the cluster")
    | {"init_from": "the model decides on the network of all trials"}
)
_NOT_SEARCHED = dict.fromkeys(
    ("log_every", "checkpoint_every", "overlap", "tta", "confidence", "calibrate"),
    "it does not change the validation score that ranks trials",
) | dict.fromkeys(
    (
        "val_share",
        "test_share",
        "split_seed",
        "training_ratio",
        "val_megapixels",
        "val_tiles",
        "val_from_training",
    ),
    "it changes the data that ranks trials",
)


class Range(Record):
    """A range with both ends included. It holds integers if both ends are."""

    low: int | float
    high: int | float
    log: bool

    def __str__(self) -> str:
        return f"{show(self.low)} to {show(self.high)}{' (log)' * self.log}"


Dimension = Range | list[Any]


class Space(Record):
    search: dict[str, Dimension] = Field(default_factory=dict)
    grid: list[list[Values]] = Field(default_factory=list)  # the points of each axis

    @property
    def keys(self) -> list[str]:
        return [*self.search, *(key for axis in self.grid for key in axis[0])]

    def without(self, keys: Iterable[str]) -> "Space":
        gone = set(keys)
        axes = [[{k: v for k, v in p.items() if k not in gone} for p in axis] for axis in self.grid]
        search = {key: dimension for key, dimension in self.search.items() if key not in gone}
        return Space(search=search, grid=[axis for axis in axes if axis[0]])

    def overridden(self, later: "Space") -> "Space":
        kept = self.without(later.keys)
        return Space(search=kept.search | later.search, grid=kept.grid + later.grid)

    def grid_points(self) -> Iterator[Values]:
        """Yield every point of a grid, or each combination of a search's choices and range ends."""
        searched = [
            [{key: value} for value in ((d.low, d.high) if isinstance(d, Range) else d)]
            for key, d in self.search.items()
        ]
        for points in product(*searched, *self.grid):
            yield {key: value for point in points for key, value in point.items()}

    def __str__(self) -> str:
        return "; ".join(f"{key} {values}" for key, values in self.describe().items())

    def describe(self) -> dict[str, str]:
        return {
            key: str(d) if isinstance(d, Range) else ", ".join(map(show, d))
            for key, d in self.search.items()
        } | {
            "+".join(axis[0]): ", ".join("+".join(map(show, point.values())) for point in axis)
            for axis in self.grid
        }


def show(value: object) -> str:
    if isinstance(value, float):
        return f"{value:.6g}"
    return (
        str(value).lower()
        if isinstance(value, bool)
        else str("default" if value is None else value)
    )


def parse_space(task: TaskSchema, search: Any, grid: Any) -> Space:
    """Parse the search and the grid.

    Each is a mapping, or a list of KEY=VALUES as on the command line. Later entries win.
    """
    space = Space()
    for name, spec in _entries("search", search):
        key = _key(task, name, _SHARED | _NOT_SEARCHED)
        space = space.overridden(Space(search={key: _dimension(task, key, spec)}))
    for names, spec in _entries("sweep-grid", grid):
        keys = [_key(task, name, _SHARED) for name in names.split("+")]
        axis = [_point(task, keys, choice) for choice in _choices(task, keys[0], spec)]
        space = space.overridden(Space(grid=[axis]))
    return space


def _entries(kind: str, given: Any) -> Iterable[tuple[str, Any]]:
    if isinstance(given, Mapping):
        return given.items()
    words = [given] if isinstance(given, str) and given else given or []
    for word in words:
        if not isinstance(word, str) or "=" not in word:
            raise GeosemiError(
                f"The sweep has {word!r}, which is not a setting with its values. Write "
                f"`--{kind} clusters=4,8,16`, or in YAML `clusters: [4, 8, 16]` below `{kind}:`."
            )
    return [word.partition("=")[::2] for word in words]


def _key(task: TaskSchema, name: str, refused: Mapping[str, str]) -> str:
    known = task.settings()
    reject_unknown([key := setting_key(name.strip())], known, " to sweep")
    if key in refused:
        raise GeosemiError(f"The setting {key} cannot be swept: {refused[key]}. Give it one value.")
    return key


def _typed(task: TaskSchema, key: str, value: Any) -> Any:
    value = value.strip() if isinstance(value, str) else value
    return None if value in _DEFAULT else task.typed(key, value)


def _is_range(task: TaskSchema, key: str, spec: Any) -> bool:
    """Tell whether `spec` is a range. A colon may also be part of a choice, such as a URI."""
    is_text = task.settings()[key].annotation in (str, str | None) or key == "weights"
    return isinstance(spec, Mapping) or (isinstance(spec, str) and ":" in spec and not is_text)


def _choices(task: TaskSchema, key: str, spec: Any) -> list[Any]:
    if _is_range(task, key, spec):
        raise GeosemiError(f"A grid takes no range. List the values of {key}, or use --search.")
    if isinstance(spec, str):
        spec = [word for word in spec.split(",") if word.strip()]
    if not (choices := list(spec) if isinstance(spec, Iterable) else [spec]):
        raise GeosemiError(f"The sweep has no values for {key}. List some, with commas between.")
    return choices


def _point(task: TaskSchema, keys: list[str], choice: Any) -> Values:
    parts = choice.split("+") if isinstance(choice, str) and len(keys) > 1 else choice
    parts = parts if len(keys) > 1 and isinstance(parts, list | tuple) else [parts]
    if len(parts) != len(keys):
        raise GeosemiError(
            f"The grid has {choice!r} for {'+'.join(keys)}. Join {len(keys)} values with +."
        )
    return {key: _typed(task, key, part) for key, part in zip(keys, parts, strict=True)}


def _dimension(task: TaskSchema, key: str, spec: Any) -> Dimension:
    if not _is_range(task, key, spec):
        return list(dict.fromkeys(_typed(task, key, c) for c in _choices(task, key, spec)))
    if isinstance(spec, str):
        low, high, *scale = (word.strip() for word in spec.split(":"))
        log = {(): "false", ("log",): "true"}.get(tuple(scale), "")
    else:
        reject_unknown(spec, ("low", "high", "log"), f" in the range of {key}")
        low, high, log = spec.get("low"), spec.get("high"), str(spec.get("log", False)).lower()
    if low in _DEFAULT or high in _DEFAULT or log not in ("true", "yes", "false", "no"):
        raise GeosemiError(
            f"The range of {key} is {spec!r}. Write LOW:HIGH or LOW:HIGH:log, or in YAML also "
            "{low: LOW, high: HIGH, log: true}."
        )
    low, high = task.typed(key, low), task.typed(key, high)
    if type(low) not in (int, float) or key == "encoder_stride":
        raise GeosemiError(f"The setting {key} has no range. List its values, with commas between.")
    found = Range(low=low, high=high, log=log in ("true", "yes"))
    if low >= high or (found.log and low <= 0):
        raise GeosemiError(
            f"The range of {key} is {found}. Put the lower end first, and above 0 on a log scale."
        )
    return found
