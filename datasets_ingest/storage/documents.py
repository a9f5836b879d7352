"""Frozen records, versioned JSON files, and text files written by people."""

import codecs
import json
import re
from collections.abc import Hashable
from typing import Any, ClassVar, Self, cast

import yaml
from pydantic import BaseModel, ConfigDict, ValidationError

from datasets_ingest.errors import GeosemiError, warn
from datasets_ingest.limits import MAX_TEXT_BYTES, MAX_YAML_BYTES, MAX_YAML_DEPTH, MAX_YAML_VALUES
from datasets_ingest.storage import uris


class Record(BaseModel):
    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False)


class Document(Record):
    """A JSON file that states its format and version."""

    FORMAT: ClassVar[str]
    VERSION: ClassVar[int]

    def write(self, uri: str) -> None:
        header = {"format": self.FORMAT, "version": self.VERSION}
        uris.write_json(uri, header | self.model_dump(mode="json"))

    @classmethod
    def read(cls, uri: str) -> Self:
        try:
            fields = json.loads(uris.read_bytes(uri))
            if not isinstance(fields, dict) or fields.pop("format", None) != cls.FORMAT:
                raise ValueError("it does not state that format")
            check_version(uri, fields.pop("version", None), cls.VERSION)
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


def check_version(uri: str, found: object, supported: int) -> None:
    """Refuse a file of a later version.

    Earlier versions lack only fields that have defaults, or are converted by their readers.
    """
    if found not in range(1, supported + 1):
        raise GeosemiError(
            f"{uri} has format version {found}, but this geosemi reads up to version {supported}. "
            "Upgrade geosemi."
        )


def first_problem(error: ValidationError) -> str:
    problem = error.errors()[0]
    where = ".".join(map(str, problem["loc"]))
    message = problem["msg"].removeprefix("Value error, ")
    return f"{where}: {message}" if where else message


_BYTE_ORDER_MARKS = (
    ((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE), "utf-32"),
    ((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE), "utf-16"),
)


# Accents stand alone or in pairs. In other code pages, the same bytes make whole words or signs.
_WESTERN = re.compile(
    rb"(?:[\x01-\x7f]|[\x80\x8c\x91-\x94\x96\x97\x9c\xa0\xab\xb0\xb2\xbb\xc0-\xff]{1,2}(?![\xc0-\xff]))*+"
)


def read_text(
    uri: str,
    allow_cp1252: bool = False,
    most: int = MAX_TEXT_BYTES,
    fix: str = "Is it the right file?",
) -> str:
    """Decode as the file's byte-order mark says, else as UTF-8.

    With `allow_cp1252`, text that looks like Excel's Western code page is read as that.
    """
    if len(raw := uris.read_bytes(uri, most + 1)) > most:
        raise GeosemiError(f"{uri} has over {most / 2**20:g} MB, the limit for its kind. {fix}")
    encoding = next((name for marks, name in _BYTE_ORDER_MARKS if raw.startswith(marks)), None)
    try:
        text = raw.decode(encoding or "utf-8-sig")
    except UnicodeDecodeError as error:
        where = f"{uri}, line {raw.count(bytes([10]), 0, error.start) + 1}: the text is not UTF-8"
        fix = 'as UTF-8 ("CSV UTF-8" in Excel).'
        is_western = (
            not encoding and _WESTERN.fullmatch(raw) and raw.decode(errors="ignore").isascii()
        )
        if not allow_cp1252 or not is_western:
            raise GeosemiError(f"{where}. Save the file {fix}") from error
        warn(f"{where}, so it is read as Windows-1252. If a name looks wrong, save it {fix}")
        text = raw.decode("cp1252")
    if "\0" in text:
        raise GeosemiError(f"{uri} is not UTF-8 text. Save the file as UTF-8.")
    return text.replace("\r\n", "\n").replace("\r", "\n").replace("\xa0", " ").rstrip("\x1a")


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


def read_yaml(uri: str, allow_cp1252: bool = False) -> Any:
    """Read YAML as nested lists and dicts of strings: the reader's own types give them meaning."""
    try:
        _check_extent(text := read_text(uri, allow_cp1252, MAX_YAML_BYTES))
        return yaml.load(text, _TextLoader)
    except yaml.YAMLError as error:
        mark = getattr(error, "problem_mark", None)
        where = f"{uri}, line {mark.line + 1}" if mark else uri
        problem = getattr(error, "problem", error)
        raise GeosemiError(f"{where}: {problem}. Correct the YAML.") from error
