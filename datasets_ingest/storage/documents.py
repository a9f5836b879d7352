"""Frozen records, versioned JSON files, and text files written by people."""

import csv
import io
import json
import re
from collections.abc import Callable, Hashable
from contextlib import suppress
from itertools import islice
from typing import Any, ClassVar, Self, TypeVar, cast

import yaml
from charset_normalizer import from_bytes
from pydantic import BaseModel, ConfigDict, ValidationError

from datasets_ingest.errors import GeosemiError, warn
from datasets_ingest.limits import MAX_TEXT_BYTES, MAX_YAML_BYTES, MAX_YAML_DEPTH, MAX_YAML_VALUES
from datasets_ingest.storage import uris

T = TypeVar("T")

_AS_UTF_8 = 'as UTF-8 ("CSV UTF-8" in Excel).'
_MOST_TITLE_ROWS = 100


class Record(BaseModel):
    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False)


class Document(Record):
    """A JSON file that states its format and version."""

    FORMAT: ClassVar[str]
    VERSION: ClassVar[int]

    OLDEST: ClassVar[int] = 1  # the version of the first release that had the format

    def write(self, uri: str) -> None:
        header = {"format": self.FORMAT, "version": self.VERSION}
        uris.write_json(uri, header | self.model_dump(mode="json"))

    @classmethod
    def read(cls, uri: str) -> Self:
        try:
            fields = json.loads(uris.read_bytes(uri))
            if not isinstance(fields, dict) or fields.pop("format", None) != cls.FORMAT:
                raise ValueError("it does not state that format")
            check_version(uri, fields.pop("version", None), cls.OLDEST, cls.VERSION)
            return cls.model_validate(fields)
        except (ValueError, RecursionError) as error:
            cause = first_problem(error) if isinstance(error, ValidationError) else error
            raise GeosemiError(
                f"{uri} is not a readable {cls.FORMAT} file ({cause}). "
                "Restore it, or make it again."
            ) from error


def stated_format(uri: str) -> str | None:
    """Read the format that a file states, or None if it is not one of our documents."""
    head = re.search(rb'"format":\s*"(geosemi-[a-z-]+)"', uris.read_bytes(uri))
    return head[1].decode() if head else None


def check_version(uri: str, found: object, oldest: int, latest: int) -> None:
    """Earlier versions lack only fields that have defaults, or are converted by their readers."""
    if found not in range(oldest, latest + 1):
        fix = "Make it again." if found in range(oldest) else "Upgrade geosemi."
        raise GeosemiError(
            f"{uri} has format version {found}, but this geosemi reads versions {oldest} to "
            f"{latest}. {fix}"
        )


def first_problem(error: ValidationError) -> str:
    problem = error.errors()[0]
    where = ".".join(map(str, problem["loc"]))
    message = problem["msg"].removeprefix("Value error, ")
    return f"{where}: {message}" if where else message


def read_text(uri: str, most: int = MAX_TEXT_BYTES, fix: str = "Is it the right file?") -> str:
    if len(raw := uris.read_bytes(uri, most + 1)) > most:
        raise GeosemiError(f"{uri} has over {most / 2**20:g} MB, the limit for its kind. {fix}")
    found = from_bytes(raw, cp_isolation=["utf_8", "utf_16", "utf_32", "cp1252"]).best()
    if found is None:
        raise GeosemiError(f"{uri}: the text is not UTF-8. Save the file {_AS_UTF_8}")
    if found.encoding == "cp1252":
        warn(f"{uri} is read as Windows-1252. If a name looks wrong, save it {_AS_UTF_8}")
    return re.sub("\r\n?", "\n", str(found)).replace("\xa0", " ").replace("\0", "").rstrip("\x1a")


def find_header(text: str, parse: Callable[[list[str]], T | None]) -> tuple[Any, T] | None:
    """Return a CSV reader that stands after the first row that `parse` takes, and its result.

    Spreadsheets put titles and `sep=` lines above the header, which defeat csv.Sniffer.
    """
    for delimiter in ",;\t|":
        reader = csv.reader(io.StringIO(text, None), delimiter=delimiter, skipinitialspace=True)
        with suppress(csv.Error):
            if header := next(filter(None, map(parse, islice(reader, _MOST_TITLE_ROWS))), None):
                return reader, header
    return None


class _TextLoader(yaml.BaseLoader):
    """Leaves scalars as text (YAML reads `no` as false and `010` as 8), and refuses repeats."""

    def construct_mapping(self, node: yaml.MappingNode, deep: bool = False) -> dict[Hashable, Any]:
        seen = set()
        for key, _ in node.value:
            if str(key.value) in seen:
                problem = f"{key.value} is given twice"
                raise yaml.MarkedYAMLError(problem=problem, problem_mark=key.start_mark)
            seen.add(str(key.value))
        return super().construct_mapping(node, deep)


def _check_extent(text: str) -> None:
    """Raise for deep nesting, or for aliases that expand to too much, before anything is built."""
    values, sizes, enclosing = 0, dict[str | None, int](), list[tuple[str | None, int]]()
    for event in yaml.parse(text, yaml.BaseLoader):
        if isinstance(event, yaml.CollectionStartEvent):
            enclosing.append((event.anchor, values))
        elif isinstance(event, yaml.CollectionEndEvent):
            anchor, before = enclosing.pop()
            sizes[anchor] = values - before
        values += sizes.get(event.anchor, 1) if isinstance(event, yaml.AliasEvent) else 1
        if len(enclosing) > MAX_YAML_DEPTH or values > MAX_YAML_VALUES:
            raise yaml.MarkedYAMLError(
                problem=f"the limits are {MAX_YAML_DEPTH} levels of nesting, and "
                f"{MAX_YAML_VALUES:,} values with aliases expanded",
                problem_mark=cast(yaml.Mark, event.start_mark),
            )


def read_yaml(uri: str) -> Any:
    """Read YAML as nested lists and dicts of strings: the reader's own types give them meaning."""
    try:
        _check_extent(text := read_text(uri, MAX_YAML_BYTES))
        return yaml.load(text, _TextLoader)
    except yaml.YAMLError as error:
        mark = getattr(error, "problem_mark", None)
        where = f"{uri}, line {mark.line + 1}" if mark else uri
        problem = getattr(error, "problem", error)
        raise GeosemiError(f"{where}: {problem}. Correct the YAML.") from error
