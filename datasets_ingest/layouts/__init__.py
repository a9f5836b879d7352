"""Layouts: how the files of a data set pair up, and which split each is in."""

from datasets_ingest import class_files, uris
from datasets_ingest.classes import Legend
from datasets_ingest.errors import GeosemiError, suggest
from datasets_ingest.layouts import class_folders, folders, minifrance, so2sat
from datasets_ingest.layouts.base import Inventory, Layout, Rasters, Scene
from datasets_ingest.manifest import Skipped
from datasets_ingest.names import STORE_MARKER, find_rasters
from datasets_ingest.patches.inventory import PatchInventory

__all__ = ["Inventory", "Scene", "take_inventory"]

# In the order that they are tried.
_WITH_MASKS: dict[str, Layout] = {"minifrance": minifrance.LAYOUT, "folders": folders.LAYOUT}
_EXPECTED = {name: layout.expected for name, layout in _WITH_MASKS.items()} | {
    "classes": class_folders.EXPECTED,
    "so2sat": so2sat.EXPECTED,
}


def take_inventory(
    source: str, layout: str | None = None, classes: str | None = None
) -> Inventory | PatchInventory:
    if layout and layout not in _EXPECTED:
        raise GeosemiError(f"There is no layout {layout}. {suggest(layout, _EXPECTED)}")
    files = uris.list_files(source)
    if not files:
        cause = "is a single file" if uris.find_file(source) else "does not exist or is empty"
        raise GeosemiError(f"{source} {cause}. Give the folder or zip that holds the data.")
    if STORE_MARKER in files:
        raise GeosemiError(f"{source} is a store whose ingest did not finish. Run it again.")
    rasters = find_rasters(files)
    name = layout or _recognise(files, rasters)
    legend = _find_legend(source, files, rasters, classes)
    if name == "so2sat":
        return so2sat.take_inventory(source, files, legend)
    if name == "classes":
        return class_folders.take_inventory(source, rasters, legend)

    known = _WITH_MASKS[name] if name else None
    scenes = known.find_scenes(rasters) if known and known.matches(rasters) else []
    if not name or not scenes:
        expected = _EXPECTED[layout] if layout else "; or ".join(_EXPECTED.values())
        raise GeosemiError(f"{source} has no imagery in a known layout. Expected {expected}.")
    used = {entry for scene in scenes for entry in (scene.image, scene.mask)}
    skipped = [
        Skipped(source=entry.uri, reason=f"no image's mask, nor an image in the {name} layout")
        for entry in rasters.values()
        if entry not in used
    ]
    return Inventory(source, name, scenes, skipped, legend or _WITH_MASKS[name].legend)


def _recognise(files: dict[str, uris.Entry], rasters: Rasters) -> str | None:
    if so2sat.find_files(files):
        return "so2sat"
    name = next((name for name, known in _WITH_MASKS.items() if known.matches(rasters)), None)
    # UC Merced's class folders lie in an Images/.
    return "classes" if name != "minifrance" and class_folders.matches(rasters) else name


def _find_legend(
    source: str, files: dict[str, uris.Entry], rasters: Rasters, classes: str | None
) -> Legend | None:
    lists = [path for path in files if uris.name(path).lower() in class_files.FILE_NAMES]
    nearest = [path for path in lists if path.count("/") <= _depth_of_top(rasters)]
    if not classes and len(nearest) > 1:
        raise GeosemiError(f"{source} holds {' and '.join(nearest)}. Choose one with --classes.")
    classes = classes or next((files[path].uri for path in nearest), None)
    return class_files.read_legend(classes) if classes else None


def _depth_of_top(rasters: Rasters) -> int:
    """1 where one folder wraps everything, as in most zips, else 0."""
    return int(len({path.partition("/")[0] for path in rasters}) == 1)
