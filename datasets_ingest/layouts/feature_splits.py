"""The user's own split of points and polygons: by file, by layer, or in a field."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

from datasets_ingest.errors import GeosemiError, notify
from datasets_ingest.labels.rasterize import feature_key
from datasets_ingest.labels.vectors import VECTOR, VectorSource
from datasets_ingest.schema.file_names import words
from datasets_ingest.schema.manifest import Split
from datasets_ingest.schema.split_names import SPLIT_WORDS, split_names, split_of_name
from datasets_ingest.storage import uris

if TYPE_CHECKING:
    from datasets_ingest.labels.vector_files import VectorFile

_HELD_OUT = ("val", "test")
_YES, _NO = {"1", "1.0", "true", "yes"}, {"0", "0.0", "false", "no"}
_NOT_FLAGS = ("valid", "dev", "labeled", "labelled")  # they more often say something else
_CALIBRATION = {"cal", "calib", "calibration"}
_MOST_SPELLINGS = 12


def feature_splits(sources: Sequence[VectorSource]) -> dict[int, Split]:
    """Return the split of each held-out feature, by its key. Empty unless some are trained on."""
    from datasets_ingest.labels.vector_files import open_vectors

    sources = [source for source in sources if source.layer]
    folders = split_names(folder for source in sources for folder in _folders(source, sources))
    named_splits = _named_splits([name for source in sources for name in _names(source)])
    found: dict[int, Split] = {}
    trains, reasons = False, []
    for source in sources:
        names = map(named_splits.get, _names(source))
        named = next(filter(None, (*names, *map(folders.get, _folders(source, sources)))), None)
        with open_vectors(source.files) as file:
            field, by_cell = _split_field(file, source)
            if not field and named not in _HELD_OUT:
                trains = True
                continue
            numbers, _, cells = file.read(source.layer, field)
        reasons.append(f"the field {field} of {source.uri}" if field else source.uri)
        for number, cell in zip(numbers, cells, strict=True):
            if (split := by_cell.get(_text(cell)) or named) in ("val", "test"):
                found[feature_key(source, number)] = split
            else:
                trains = True
    if not (trains and found):
        return {}
    notify(f"The labels keep their own split, from {' and '.join(dict.fromkeys(reasons))}.")
    return found


def _names(source: VectorSource) -> tuple[str, str]:
    return source.layer, VECTOR.sub("", uris.name(source.uri))


def _named_splits(names: Sequence[str]) -> dict[str, Split]:
    """A clear word counts beside any other. So validation_plots is a split, and Val d'Oise not."""
    clear = (name for name in names if not {*words(name)} & {"val", "valid", "dev"})
    return {name: split for name in clear if (split := split_of_name(name))} | split_names(names)


def _folders(source: VectorSource, sources: Sequence[VectorSource]) -> list[str]:
    """List the folders that tell a file from the others, the innermost first."""
    return source.uri.removeprefix(uris.common_folder([s.uri for s in sources])).split("/")[-2::-1]


def _text(cell: Any) -> str:
    return "" if cell is None or cell != cell else str(cell).strip().lower()


def _split_field(file: "VectorFile", source: VectorSource) -> tuple[str | None, dict[str, Split]]:
    """Find the field whose texts are splits, or that is named like one and says yes or no."""
    found: dict[str, dict[str, Split]] = {}
    for field in (f for f in file.layers[source.layer].fields if f != source.field):
        if len(texts := {*map(_text, file.cells(source.layer, field))} - {""}) > _MOST_SPELLINGS:
            continue
        flag = "".join(word for word in words(field) if word != "is")
        if (split := SPLIT_WORDS.get(flag)) and flag not in _NOT_FLAGS and texts <= _YES | _NO:
            other: Split = "test" if split == "labeled" else "labeled"
            splits = {text: split if text in _YES else other for text in texts}
        else:
            splits = dict.fromkeys(texts & _CALIBRATION, "labeled")
            splits |= {text: split for text in texts if (split := split_of_name(text))}
        clear = {splits[text] for text in texts & SPLIT_WORDS.keys() - {*_NOT_FLAGS}}
        has_both = "labeled" in splits.values() and {*splits.values()} & {*_HELD_OUT}
        unknown = sorted(texts - splits.keys() - {"na"})
        if unknown and (has_both or (clear & {*_HELD_OUT} and len(unknown) == 1)):
            raise GeosemiError(
                f"{source.uri} has splits in its field {field}, and also {unknown[0]!r}. Write "
                "train, val or test there, or remove the field."
            )
        if has_both or (clear and not unknown):
            found[field] = splits
    if len(found) > 1:
        raise GeosemiError(
            f"{source.uri} has splits in the fields {' and '.join(found)}. Keep one."
        )
    return next(iter(found.items()), (None, {}))
