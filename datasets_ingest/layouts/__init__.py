"""Layouts: how the files of a data set pair up, and which split each is in."""

from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from dataclasses import replace

from datasets_ingest.errors import GeosemiError, suggest, warn, warn_all
from datasets_ingest.labels import class_list
from datasets_ingest.labels.masks import MaskFiles
from datasets_ingest.labels.own_files import REFERENCE, SAMPLE, own_kind
from datasets_ingest.labels.vectors import VectorLabels, find_vectors
from datasets_ingest.layouts import (
    casd,
    class_folders,
    dfc2022,
    isprs,
    minifrance,
    oscd,
    pairing,
    so2sat,
)
from datasets_ingest.layouts.band_files import stack_coincident, stacking_notice
from datasets_ingest.layouts.base import (
    IngestOptions,
    Inventory,
    Layout,
    Rasters,
    Scene,
    SourceFiles,
)
from datasets_ingest.layouts.composing import Composer
from datasets_ingest.layouts.description import describe
from datasets_ingest.layouts.given_labels import find_labels, find_with_side_files
from datasets_ingest.layouts.in_time import ask_if_series, compose
from datasets_ingest.layouts.layer_files import LayerFiles
from datasets_ingest.layouts.patch_inventory import PatchInventory
from datasets_ingest.layouts.products import OUR_OUTPUT, find_imagery
from datasets_ingest.layouts.roles import assign_roles
from datasets_ingest.layouts.scene_patches import cut_patches
from datasets_ingest.layouts.series import can_only_be_series, group_series
from datasets_ingest.layouts.split_lists import listed_splits, splits_in_names
from datasets_ingest.layouts.unread_labels import refuse_unread_labels
from datasets_ingest.layouts.vector_classes import resolve_vector_classes
from datasets_ingest.rasters.imagery import open_image
from datasets_ingest.rasters.sources import Composed, ImageSource, band_parts, files_of, is_series
from datasets_ingest.schema.file_names import STORE_MARKER, find_rasters
from datasets_ingest.schema.legend import Legend
from datasets_ingest.schema.manifest import Bands, Skipped
from datasets_ingest.schema.sensors import Reading
from datasets_ingest.storage import uris

__all__ = ["LAYOUTS", "IngestOptions", "Inventory", "Scene", "scan", "scan_imagery"]

_OF_SCENES: dict[str, Layout] = {
    "folders": pairing.FOLDERS,
    "pairs": pairing.PAIRS,
    "minifrance": minifrance.LAYOUT,
    "tinyminifrance": minifrance.TINY,
    "dfc2022": dfc2022.LAYOUT,
    "casd": casd.LAYOUT,
    "vaihingen": isprs.VAIHINGEN,
    "potsdam": isprs.POTSDAM,
    "oscd": oscd.LAYOUT,
}
LAYOUTS = {name: layout.expected for name, layout in _OF_SCENES.items()} | {
    "classes": class_folders.EXPECTED,
    "bigearthnet": class_folders.BIGEARTHNET,
    "so2sat": so2sat.EXPECTED,
}
_NO_OPTIONS = IngestOptions()


def scan(
    source: str,
    layout: str | None = None,
    classes: str | None = None,
    options: IngestOptions = _NO_OPTIONS,
    earlier: Iterable[Legend] = (),
    allow_mismatch: bool = False,
    model: Bands | None = None,
) -> Inventory | PatchInventory:
    """List the scenes or patches of some raw files, with their labels and splits.

    With a `model`'s bands, the scenes are composed as its own were.
    """
    if layout and layout not in LAYOUTS:
        raise GeosemiError(f"There is no layout {layout}. {suggest(layout, LAYOUTS)}")
    files = _list_source(source)
    given = find_labels(options.labels) if options.labels else None
    composer = Composer(options, LayerFiles.find(options.layer, options.cloud_mask), allow_mismatch)
    without = composer.files.uris | (given.uris if given else set())
    images, not_bands = imagery = find_imagery(files, without)
    imagery.check_not_only_outputs()
    vectors = find_vectors(files)
    if options.keep_masks and not given:
        raise GeosemiError("--keep-masks is for a run with --labels. Leave it out.")
    uses_own = not given or options.keep_masks
    for path in [*vectors] if uses_own else []:
        kind = own_kind(vectors[path][0].uri)
        if kind and (kind, options.class_field) != (SAMPLE, REFERENCE):
            not_bands.append(Skipped(source=vectors.pop(path)[0].uri, reason=OUR_OUTPUT))
    found = _with_series(SourceFiles(images, vectors, options), model)
    if not (layout or given):
        refuse_unread_labels(files, found)
    name = layout or ("so2sat" if so2sat.find_files(files) else _recognise(found))
    legend = _find_legend(source, files, found.rasters, classes)
    for key, value in options._asdict().items():
        if (
            value
            and not (key in Reading._fields or key == "raw_values")
            and name
            and (name not in _OF_SCENES or (key == "elevation" and name != "dfc2022"))
        ):
            flag = key.replace("_", "-")
            raise GeosemiError(f"{source} is in the {name} layout, which takes no --{flag}.")
    if name == "so2sat":
        return so2sat.scan(source, files, legend)
    if name == "classes":
        return class_folders.scan(source, found.rasters, legend, files, options.reading)
    if name == "bigearthnet":
        return class_folders.scan_bigearthnet(source, found.rasters)

    scenes = _OF_SCENES[name].find_scenes(found) if name else []
    if not name or not scenes:
        own = "; or ".join(LAYOUTS[kind] for kind in ("folders", "pairs", "classes"))
        expected = LAYOUTS[layout] if layout else f"{own}; or a public data set as distributed"
        raise GeosemiError(
            f"{source} has no imagery in a known layout. {describe(files, found)} Expected "
            f"{expected}."
        )
    known = _OF_SCENES[name]
    if name in ("folders", "pairs"):
        scenes = _stack_bands(scenes)
        if uses_own and not any(scene.mask for scene in scenes):
            scenes = pairing.pair_by_ground(scenes, pairing.unpaired_masks(found))
    scenes = given.attach(scenes, options.keep_masks) if given else scenes
    if not any(s.mask for s in scenes) and any(s.split != "unlabeled" for s in scenes):
        raise GeosemiError(
            f"{source} has no labelled pixel: no image has a mask. {describe(files, found)} Name "
            "masks like their images, or give --labels. Imagery without labels goes in unlabeled/."
        )
    if not (options.dates or options.cut_patches or model):
        ask_if_series(scenes)
    if known.caveat and not legend:
        warn(known.caveat)
    scenes = _with_listed_splits(scenes, files)
    skipped = [*_left_over(found, scenes, name), *not_bands]
    legend = legend or (known.legend if uses_own else None)
    inventory = Inventory(
        source, name, scenes, skipped, legend, options.resolution or "auto", reading=options.reading
    )
    inventory = resolve_vector_classes(inventory, options, earlier)
    inventory = compose(replace(inventory, allow_mismatch=allow_mismatch), composer, model)
    return cut_patches(inventory, options.cut_patches) if options.cut_patches else inventory


def scan_imagery(
    sources: Sequence[str], classes: str | None = None, options: IngestOptions = _NO_OPTIONS
) -> Inventory:
    """List the scenes that `scan` would find once they have --labels, with their own masks."""
    root = uris.common_folder(sources)
    files = {
        entry.uri.removeprefix(f"{root}/") if sources[1:] else path: entry
        for source in sources
        for path, entry in _list_source(source).items()
    }
    composer = Composer(options, LayerFiles.find(options.layer, options.cloud_mask))
    (imagery := find_imagery(files, composer.files.uris)).check_not_only_outputs()
    found = _with_series(SourceFiles(imagery.images, {}, options._replace(labels="to come")), None)
    name = _recognise(found) or ""
    if not (scenes := _OF_SCENES[name].find_scenes(found) if name in _OF_SCENES else []):
        raise GeosemiError(
            f"{sources[0]} has no scenes. {describe(files, found)} Give rasters or products."
        )
    scenes = _stack_bands(scenes) if name in ("folders", "pairs") else scenes
    legend = _find_legend(sources[0], files, found.rasters, classes) or _OF_SCENES[name].legend
    resolution = options.resolution or "auto"
    scenes = _with_listed_splits(scenes, files)
    if not options.dates:
        ask_if_series(scenes, need_labels=False)
    inventory = Inventory(sources[0], name, scenes, [], legend, resolution, reading=options.reading)
    return compose(inventory, composer, None)


def _with_series(found: SourceFiles, model: Bands | None) -> SourceFiles:
    """Make one image of each time series, before the layout pairs images with their masks."""
    masks = {file.path for file in assign_roles(found.rasters) if file.role == "mask"}
    images = {path: image for path, image in found.rasters.items() if path not in masks}
    if model:
        is_series = bool(model.composition and model.composition.steps)
    elif found.options.dates:
        is_series = found.options.dates == "series"
    else:
        is_series = _recognise(found) in ("folders", "pairs") and can_only_be_series(images)
    if not is_series:
        return found
    rasters = {path: found.rasters[path] for path in masks} | group_series(images)
    return found._replace(rasters=dict(sorted(rasters.items())))


def _list_source(source: str) -> dict[str, uris.Entry]:
    files = uris.list_files(source)
    if not files and (single := find_with_side_files(source)):
        if find_rasters(single):
            return single
        with suppress(GeosemiError), open_image(source):  # whatever else GDAL opens
            return {f"{uris.name(source)}.tif": single[uris.name(source)]}
    if not files:
        cause = "is no raster" if uris.find_file(source) else "does not exist or is empty"
        raise GeosemiError(f"{source} {cause}. Give the folder or zip that holds the data.")
    if STORE_MARKER in files:
        raise GeosemiError(f"{source} is a store whose ingest did not finish. Run it again.")
    return files


def _recognise(found: SourceFiles) -> str | None:
    def first(*names: str) -> str | None:
        return next((name for name in names if _OF_SCENES[name].matches(found)), None)

    paths = (*found.rasters, *found.vectors)
    named = {folder for path in paths for folder in path.lower().split("/")[:-1]}
    if name := first("dfc2022", "tinyminifrance", "minifrance"):
        return name
    # Also a public set that the user has put into folders of their own.
    if "images" in named and {"masks", "labels"} & named:
        return "folders"
    if not {"unlabeled", "unlabelled"} & named:
        if name := first("vaihingen", "potsdam", "casd", "oscd"):
            return name
        if class_folders.is_bigearthnet(found.rasters):
            return "bigearthnet"
    if first("pairs"):
        return first("folders") or "pairs"
    # UC Merced's class folders lie in an Images/.
    if class_folders.matches(found.rasters) and not found.options.labels:
        return "classes"
    has_labels = found.options.labels or found.vectors or pairing.unpaired_masks(found)
    return first("folders") or ("pairs" if has_labels else None)


def _stack_bands(scenes: list[Scene]) -> list[Scene]:
    """Stack band files with any names. An image that has a mask of its own is no band."""
    if any(is_series(scene.image) for scene in scenes):
        return scenes
    loose = {
        scene.image: scene
        for scene in scenes
        if not scene.mask
        or (isinstance(scene.mask, VectorLabels) and scene.mask.sources[0].is_shared)
    }
    stacks = [image for image in stack_coincident(list(loose)) if image not in loose]
    warn_all([stacking_notice(stack) for stack in stacks])
    into: dict[ImageSource, ImageSource] = {
        file: stack for stack in stacks for file in files_of(stack)
    }
    moved = {image: into[file] for image in loose for file in files_of(image) if file in into}
    return list(dict.fromkeys(s._replace(image=moved.get(s.image, s.image)) for s in scenes))


def _with_listed_splits(scenes: list[Scene], files: dict[str, uris.Entry]) -> list[Scene]:
    """Apply split lists, or splits in file names, to the scenes that no folder holds out."""
    items = [
        [s.image.uri, *([s.mask.uri] if isinstance(s.mask, uris.Entry) else [])] for s in scenes
    ]
    listed, named = listed_splits(files, items), splits_in_names([item[0] for item in items])
    return [
        scene._replace(split=in_list or in_name or scene.split)
        if scene.split == "labeled"
        else scene
        for scene, in_list, in_name in zip(scenes, listed, named, strict=True)
    ]


def _left_over(found: SourceFiles, scenes: list[Scene], name: str) -> Iterator[Skipped]:
    used = {entry.uri for scene in scenes for entry in (scene.image, *files_of(scene.image))}
    for series in (scene.image for scene in scenes if isinstance(scene.image, Composed)):
        used.update(part.source.uri for part in series.parts)
    for mask in {mask for scene in scenes for mask in (scene.raster_mask, scene.vectors) if mask}:
        parts = mask.files if isinstance(mask, MaskFiles) else [mask]
        used.update(s.uri for s in (mask.sources if isinstance(mask, VectorLabels) else parts))
    unwanted = _OF_SCENES[name].unwanted
    for path, entry in (*found.rasters.items(), *((p, f[0]) for p, f in found.vectors.items())):
        is_used = entry.uri in used or any(p.source.uri in used for p in band_parts(entry)[:1])
        if not is_used and not (unwanted and unwanted.search(f"/{path}")):
            reason = f"it is not an image of the {name} layout, and not the mask of any image"
            yield Skipped(source=entry.uri, reason=reason)


def _find_legend(
    source: str, files: dict[str, uris.Entry], rasters: Rasters, classes: str | None
) -> Legend | None:
    lists = [path for path in files if uris.name(path).lower() in class_list.FILE_NAMES]
    nearest = [path for path in lists if path.count("/") <= _depth_of_top(rasters)]
    if not classes and len(nearest) > 1:
        raise GeosemiError(f"{source} holds {' and '.join(nearest)}. Choose one with --classes.")
    classes = classes or next((files[path].uri for path in nearest), None)
    return class_list.read_legend(classes) if classes else None


def _depth_of_top(rasters: Rasters) -> int:
    """Return 1 where one folder wraps everything, as in most zips, else 0."""
    return int(len({path.partition("/")[0] for path in rasters}) == 1)
