"""Splits that are given as lists of names, such as train.txt, or by a word in each file's name."""

import json
import re
from collections.abc import Iterator, Mapping, Sequence

from datasets_ingest.errors import GeosemiError, warn
from datasets_ingest.layouts.roles import without_roles
from datasets_ingest.schema.file_names import folded, stem, visible, words
from datasets_ingest.schema.manifest import Split
from datasets_ingest.schema.split_names import SPLIT_WORDS, split_names, split_of_name
from datasets_ingest.storage import uris
from datasets_ingest.storage.documents import read_text

_LIST = re.compile(r"\.(txt|lst|list|csv|tsv|json)$", re.IGNORECASE)
_TABLE_WORDS = {"split", "splits", "metadata"}
_PRECEDENCE: tuple[Split, ...] = ("labeled", "unlabeled", "val", "test")  # trainval lists val too


def listed_splits(
    files: Mapping[str, uris.Entry], items: Sequence[Sequence[str]]
) -> list[Split | None]:
    """Return each item's split by the lists among `files`. An item is the URIs of its files.

    Where a list says what to train on, an item that no list has is unlabelled.
    """
    lists = _find_lists(files, {folded(stem(uri)) for item in items for uri in item})
    index = _Index(items) if lists else None
    by_folder: dict[str, dict[int, Split]] = {}
    for path, split in lists.items():
        assert index
        entries = list(_entries(files[path].uri, split))
        found = [(item, split) for names, split in entries if split for item in index.find(names)]
        if found and (odd := [names[0] for names, of in entries if not of and index.find(names)]):
            warn(f"{files[path].uri} names no split, such as train or test, in the row {odd[0]!r}.")
        if any(of for _, of in entries) and not found:
            raise GeosemiError(
                f"{files[path].uri} looks like a split, but names no image, such as "
                f"{uris.name(items[0][0])}. Correct its names, or move it out of the data."
            )
        splits = by_folder.setdefault(files[path].uri.rpartition("/")[0], {})
        for item, named in found:
            splits[item] = max(named, splits.get(item, named), key=_PRECEDENCE.index)
    chosen = _merge(by_folder)
    unlisted: Split | None = "unlabeled" if "labeled" in chosen.values() else None
    return [chosen.get(item, unlisted) for item in range(len(items))]


def _find_lists(files: Mapping[str, uris.Entry], stems: set[str]) -> dict[str, Split | None]:
    """Find the lists of one split each, and the tables of several, whose split is None."""
    names = {path: _LIST.sub("", uris.name(path)) for path in visible(dict(files), _LIST)}
    names = {path: name for path, name in names.items() if folded(stem(name)) not in stems}
    # VOC has a list of each class too, beside the plain ones.
    plain = {name: split_of_name(name) for name in names.values() if len(words(name)) == 1}
    splits = {k: v for k, v in plain.items() if v} or split_names(names.values())
    if not splits:
        return {path: None for path, name in names.items() if _TABLE_WORDS & {*words(name)}}
    return {path: splits[name] for path, name in names.items() if name in splits}


def _entries(uri: str, split: Split | None) -> Iterator[tuple[list[str], Split | None]]:
    """Yield the names that each entry may stand for, and its split."""
    text = read_text(uri)
    if uri.lower().endswith(".json"):
        try:
            content = json.loads(text)
        except (ValueError, RecursionError) as error:
            raise GeosemiError(f"{uri} is not JSON ({error}). Correct it, or remove it.") from error
        groups = content if isinstance(content, dict) else {uris.name(uri): content}
        for key, names in groups.items():
            if (named := split_of_name(key) or split) and isinstance(names, list):
                yield from (([str(name)], named) for name in names)
        return
    for line in filter(None, map(str.strip, text.splitlines())):
        cells = [cell.strip(" \"'") for cell in re.split(r"[,;\t|]", line)]
        in_row = next(filter(None, map(SPLIT_WORDS.get, map(folded, cells))), None)
        yield [line, *cells, *line.split()], split or in_row


class _Index:
    """Finds items by a name, with or without its extension, folders and role words."""

    def __init__(self, items: Sequence[Sequence[str]]) -> None:
        self._items = items
        self._by_name: dict[object, set[int]] = {}
        for number, item in enumerate(items):
            for uri in item:
                for key in self._keys(uri):
                    self._by_name.setdefault(key, set()).add(number)

    @staticmethod
    def _keys(path: str) -> tuple[object, ...]:
        return folded(stem(path)), without_roles(words(stem(path))) or path

    def find(self, names: Sequence[str]) -> list[int]:
        """Take the first name that is known, and a bare number last: it may be a row's."""
        for name in sorted((n.replace("\\", "/") for n in names), key=str.isdecimal):
            if found := next(filter(None, map(self._by_name.get, self._keys(name))), None):
                folders = set(folded(name).split("/")[:-1])
                shared = {i: len(folders & {*folded(self._items[i][0]).split("/")}) for i in found}
                return [i for i, count in shared.items() if count == max(shared.values())]
        return []


def _merge(by_folder: dict[str, dict[int, Split]]) -> dict[int, Split]:
    preferred = [folder for folder in by_folder if folded(uris.name(folder)) == "segmentation"]
    merged: dict[int, tuple[Split, str]] = {}
    for folder in preferred or by_folder:
        for item, split in by_folder[folder].items():
            if (first := merged.setdefault(item, (split, folder)))[0] != split:
                raise GeosemiError(
                    f"The split lists in {first[1]} and in {folder} disagree. Keep one set of "
                    "them, and move the others out of the data."
                )
    return {item: split for item, (split, _) in merged.items()}


def splits_in_names(paths: Sequence[str]) -> list[Split | None]:
    """Read splits from names such as train_001 and test_001, if there are several kinds."""
    splits = [split_of_name(stem(path)) for path in paths]
    has_both = "labeled" in splits and bool({"val", "test"} & {*splits})
    return splits if has_both else [None] * len(paths)
