"""Says what a folder holds, for messages about data that is not recognised."""

from collections import Counter
from collections.abc import Collection

from datasets_ingest.errors import counted
from datasets_ingest.layouts.base import SourceFiles
from datasets_ingest.layouts.roles import assign_roles
from datasets_ingest.schema.file_names import RASTER_EXTENSIONS

_EXAMPLES = 3


def _some(paths: Collection[str], noun: str) -> str:
    by_folder = {path.rpartition("/")[0]: path for path in sorted(paths, reverse=True)}
    examples = sorted(by_folder.values())[:_EXAMPLES]
    more = ", ..." if len(paths) > len(examples) else ""
    return f"{counted(len(paths), noun)} ({', '.join(examples)}{more})" if paths else f"no {noun}"


def describe(files: Collection[str], found: SourceFiles) -> str:
    if not found.rasters:
        kinds = Counter(path.rpartition(".")[2].lower() for path in files if "." in path[1:])
        seen = ", ".join(f"{count} .{kind}" for kind, count in kinds.most_common(5))
        return (
            f"It has {_some(files, 'file')}, of the kinds {seen or 'none'}, but no raster: those "
            f"end in .{', .'.join(RASTER_EXTENSIONS)}, or are ENVI's beside their .hdr."
        )
    masks = {file.path for file in assign_roles(found.rasters) if file.role == "mask"}
    return (
        f"It has {_some(found.rasters.keys() - masks, 'image')}, "
        f"{_some(masks, 'raster')} with a word like mask, label or gt in the path, and "
        f"{_some(found.vectors, 'vector file')}."
    )
