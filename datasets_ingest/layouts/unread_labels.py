"""Label formats that geosemi does not read, and must not take for something else."""

from datasets_ingest.errors import GeosemiError
from datasets_ingest.layouts.base import SourceFiles
from datasets_ingest.layouts.roles import assign_roles
from datasets_ingest.schema.file_names import stem, words
from datasets_ingest.storage import uris

_SNIFFED, _HEAD_BYTES = 5, 1 << 16
_FIX = "Convert them to a mask for each image, in masks/ beside images/."


def refuse_unread_labels(files: dict[str, uris.Entry], found: SourceFiles) -> None:
    """Raise if the only labels are in COCO's, LabelMe's or YOLO's format."""
    documents = [e.uri for path, e in files.items() if path.lower().endswith(".json")][:_SNIFFED]
    texts = [p for p in files if p.endswith(".txt") and "labels" in words(p.rpartition("/")[0])]
    if found.vectors or not (documents or texts):
        return
    if any(file.is_plain_mask for file in assign_roles(found.rasters)):
        return
    for uri in documents:
        head = uris.read_bytes(uri, _HEAD_BYTES)
        if b'"file_name"' in head or b'"category_id"' in head:
            raise GeosemiError(f"{uri} has labels in COCO's format, which is not read. {_FIX}")
        if b'"shape_type"' in head:
            raise GeosemiError(f"{uri} has labels in LabelMe's format, which is not read. {_FIX}")
    names = {stem(path) for path in found.rasters}
    for path in (path for path in texts if uris.name(path).removesuffix(".txt") in names):
        uri = files[path].uri
        raise GeosemiError(f"{uri} has labels in YOLO's format, which is not read. {_FIX}")
