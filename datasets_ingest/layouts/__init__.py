"""Layouts: how the files of a data set pair up, and which split each is in."""

from datasets_ingest import class_files, uris
from datasets_ingest.errors import GeosemiError, suggest
from datasets_ingest.layouts import folders, minifrance
from datasets_ingest.layouts.base import Inventory, Layout, Scene
from datasets_ingest.manifest import Skipped
from datasets_ingest.names import STORE_MARKER, find_rasters

__all__ = ["LAYOUTS", "Inventory", "Scene", "take_inventory"]

# In the order that they are tried.
LAYOUTS: dict[str, Layout] = {"minifrance": minifrance.LAYOUT, "folders": folders.LAYOUT}


def take_inventory(source: str, layout: str | None = None, classes: str | None = None) -> Inventory:
    if layout and layout not in LAYOUTS:
        raise GeosemiError(f"There is no layout {layout}. {suggest(layout, LAYOUTS)}")
    files = uris.list_files(source)
    if not files:
        cause = "is a single file" if uris.find_file(source) else "does not exist or is empty"
        raise GeosemiError(f"{source} {cause}. Give the folder or zip that holds the data.")
    if STORE_MARKER in files:
        raise GeosemiError(f"{source} is a store whose ingest did not finish. Run it again.")
    rasters = find_rasters(files)
    candidates = {layout: LAYOUTS[layout]} if layout else LAYOUTS
    name = next((name for name, known in candidates.items() if known.matches(rasters)), None)
    scenes = LAYOUTS[name].find_scenes(rasters) if name else []
    if not name or not scenes:
        expected = "; or ".join(known.expected for known in candidates.values())
        raise GeosemiError(f"{source} has no imagery in a known layout. Expected {expected}.")

    used = {entry for scene in scenes for entry in (scene.image, scene.mask)}
    skipped = [
        Skipped(source=entry.uri, reason=f"no image's mask, nor an image in the {name} layout")
        for entry in rasters.values()
        if entry not in used
    ]
    lists = [path for path in files if uris.name(path).lower() in class_files.FILE_NAMES]
    nearest = [path for path in lists if path.count("/") <= _depth_of_top(rasters)]
    if not classes and len(nearest) > 1:
        raise GeosemiError(f"{source} holds {' and '.join(nearest)}. Choose one with --classes.")
    classes = classes or next((files[path].uri for path in nearest), None)
    legend = class_files.read_legend(classes) if classes else LAYOUTS[name].legend
    return Inventory(source, name, scenes, skipped, legend)


def _depth_of_top(rasters: dict[str, uris.Entry]) -> int:
    """1 where one folder wraps everything, as in most zips, else 0."""
    return int(len({path.partition("/")[0] for path in rasters}) == 1)
