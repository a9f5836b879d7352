"""A folder for each class, as EuroSAT, UC Merced, AID and NWPU-RESISC45 come."""

import math
import re
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

from datasets_ingest.errors import GeosemiError, counted
from datasets_ingest.layouts.base import Rasters
from datasets_ingest.layouts.patch_inventory import SHARD_BYTES, Patch, PatchInventory
from datasets_ingest.layouts.scene_patches import cut_unlabelled
from datasets_ingest.layouts.split_lists import listed_splits
from datasets_ingest.rasters.imagery import open_image
from datasets_ingest.rasters.pixels import fill_gaps, resize
from datasets_ingest.rasters.sources import ImageSource, band_parts, files_of
from datasets_ingest.schema.bands import align_bands, is_unnamed
from datasets_ingest.schema.file_names import folded
from datasets_ingest.schema.legend import Legend, class_key, number_classes
from datasets_ingest.schema.manifest import Skipped, Split, digest
from datasets_ingest.schema.sensors import AS_STORED, Reading
from datasets_ingest.schema.split_names import split_folders, split_of_path
from datasets_ingest.storage import uris
from datasets_ingest.stores.patches import PatchSpec

EXPECTED = "a folder for each class, optionally under train/, val/ and test/, and unlabeled/"
BIGEARTHNET = "BigEarthNet's folder for each patch, with a file for each band"
_BIGEARTHNET_PATCH = re.compile(r"S2[AB]_MSIL2A_\w+_\d+_\d+\.bands")
MAX_SIDE = 1024
_INSPECTED = 64
_OUTLIER_SIZE_FACTOR = 4

# EuroSAT's files name no band, and do not have Sentinel-2's order.
_EUROSAT_BANDS = (*(f"B{number:02d}" for number in range(1, 13)), "B8A")
_EUROSAT_CLASSES = {"annualcrop", "herbaceousvegetation", "permanentcrop", "sealake"}


class PatchFile(NamedTuple):
    name: str  # without the folders that wrap the data, so that a zip equals its unpacked copy
    label: str | None
    split: Split
    entry: ImageSource


class FileShardSource(NamedTuple):
    files: tuple[PatchFile, ...]

    def read(self, form: PatchSpec) -> Iterator[Patch | Skipped]:
        place = self.files[0].entry.uri
        return iter(uris.map_reads(place, lambda file: _read_patch(file, form), self.files))


def _read_patch(file: PatchFile, form: PatchSpec) -> Patch | Skipped:
    uri, reading = file.entry.uri, Reading(scaled=bool(form.radiometry), masks_border=False)
    with open_image(file.entry, sidecars=False, as_picture=True, reading=reading) as image:
        names, (_, _, height, width) = image.band_names, image.box
        if max(height, width, form.side) > _OUTLIER_SIZE_FACTOR * min(height, width, form.side):
            reason = f"it is {width} x {height} px, and most patches are {form.side} px square"
            return Skipped(source=uri, reason=reason)
        if (len(names), image.dtype.name) != (len(form.bands), form.dtype):
            raise GeosemiError(
                f"{uri} has {counted(len(names), 'band')} of {image.dtype.name}, but most patches "
                f"have {len(form.bands)} of {form.dtype}. Convert or remove it."
            )
        if not (order := align_bands(names, form.bands, form.bands)):
            raise GeosemiError(
                f"{uri} has the bands {', '.join(names)}, but most patches have "
                f"{', '.join(form.bands)}. Convert or remove it."
            )
        pixels, valid = image.read(image.box)
    if not valid.any():
        return Skipped(source=uri, reason="no valid pixel")
    pixels = resize(fill_gaps(pixels[order], valid), form.side, form.side)
    return Patch(file.name, file.label, file.split, pixels)


def find_files(rasters: Rasters) -> list[PatchFile]:
    """List the patches, each with its folder as its class.

    Those at an unusual depth are left out.
    """
    located, splits = [], split_folders(rasters)
    for path, entry in rasters.items():
        *folders, name = path.split("/")
        others = [folder for folder in folders if folder not in splits]
        split = split_of_path(path, splits)
        label = others[-1] if others and split != "unlabeled" else None
        file = PatchFile(f"{label or 'unlabeled'}/{name}", label, split, entry)
        located.append((len(others), file))
    labelled = [pair for pair in located if pair[1].label]
    training = [pair for pair in labelled if pair[1].split == "labeled"]
    depths = Counter(depth for depth, _ in training or labelled)
    usual = max(depths, key=depths.__getitem__, default=-1)
    return [file for depth, file in located if depth == usual or file.split == "unlabeled"]


def matches(rasters: Rasters) -> bool:
    in_masks = any("masks" in folded(path).split("/")[:-1] for path in rasters)
    labels = {folded(file.label) for file in find_files(rasters) if file.label}
    return not in_masks and len(labels) > 1 and "images" not in labels


def scan(
    source: str,
    rasters: Rasters,
    legend: Legend | None,
    listing: Mapping[str, uris.Entry],
    reading: Reading,
) -> PatchInventory:
    files = find_files(rasters)
    for i, split in enumerate(listed_splits(listing, [[file.entry.uri] for file in files])):
        if split and files[i].split == "labeled":
            files[i] = files[i]._replace(
                split=split, label=None if split == "unlabeled" else files[i].label
            )
    names = {class_key(label): label for label in sorted({f.label for f in files if f.label})}
    if not names:
        raise GeosemiError(f"{source} has no labelled image. Expected {EXPECTED}.")
    legend = legend or number_classes(source, sorted(names.values(), key=folded))
    for key in sorted(names.keys() - set(map(class_key, legend.names))):
        raise GeosemiError(
            f"{source} has the class folder {names[key]}, which the class list lacks. Add a "
            "class of that name, or remove the folder."
        )
    return _group_into_shards(source, "classes", files, rasters, legend, reading)


def is_bigearthnet(rasters: Rasters) -> bool:
    return any(_BIGEARTHNET_PATCH.fullmatch(uris.name(p)) for p in rasters)


def scan_bigearthnet(source: str, rasters: Rasters) -> PatchInventory:
    """List BigEarthNet's patches as unlabelled, since no method here takes multiple labels."""
    files = [
        PatchFile(f"unlabeled/{uris.name(path)}", None, "unlabeled", entry)
        for path, entry in rasters.items()
        if band_parts(entry)
    ]
    if not files:
        raise GeosemiError(f"{source} has no imagery in that layout. Expected {BIGEARTHNET}.")
    return _group_into_shards(source, "bigearthnet", files, rasters, Legend(classes=()), AS_STORED)


def _group_into_shards(
    source: str,
    layout: str,
    files: list[PatchFile],
    rasters: Rasters,
    legend: Legend,
    reading: Reading,
) -> PatchInventory:
    # In this order any run of patches is a fair sample of the data.
    keyed = sorted((int(digest(f.name, f.split), 16), f) for f in files)
    labelled = [file for _, file in keyed if file.label] or [file for _, file in keyed]
    form = _usual_form(source, labelled[:_INSPECTED], reading)
    scenes = [file.entry for file in files if not file.label and _is_scene(file.entry, form)]
    keyed = [(number, file) for number, file in keyed if file.entry not in scenes]
    is_eurosat = {class_key(f.label) for f in files if f.label} >= _EUROSAT_CLASSES
    if is_eurosat and len(form.bands) == 13 and all(map(is_unnamed, form.bands)):
        form = form.model_copy(update={"bands": _EUROSAT_BANDS})
    # By the first bits of the key, so that a new file changes one shard.
    bits = max(0, math.ceil(math.log2(len(files) * form.bytes / SHARD_BYTES)))
    shard_sources: dict[int, list[PatchFile]] = {}
    for number, file in keyed:
        shard_sources.setdefault(number >> (64 - bits), []).append(file)
    used = {file.entry for file in files}
    skipped = [
        Skipped(source=entry.uri, reason="not directly in a class's folder")
        for entry in rasters.values()
        if entry not in used
    ]
    return PatchInventory(
        source,
        layout,
        form,
        legend,
        [
            *(FileShardSource(tuple(shard_source)) for shard_source in shard_sources.values()),
            *cut_unlabelled(scenes, form, reading._replace(scaled=bool(form.radiometry))),
        ],
        skipped,
    )


def _is_scene(source: ImageSource, form: PatchSpec) -> bool:
    """Tell an unlabelled scene, which is cut up, from a patch. Small files are not opened."""
    if sum(file.size for file in files_of(source)) < 2 * form.bytes:
        return False
    with open_image(source, sidecars=False) as image:
        return min(image.box.height, image.box.width) > _OUTLIER_SIZE_FACTOR * form.side


def _usual_form(source: str, files: Sequence[PatchFile], reading: Reading) -> PatchSpec:
    def inspect(file: PatchFile) -> tuple[tuple[str, ...], str, int, float | None, str]:
        with open_image(file.entry, sidecars=False, as_picture=True, reading=reading) as image:
            side = round(math.sqrt(image.box.pixels))
            metres = image.resolution and float(f"{image.resolution:.2g}")
            return image.band_names, image.dtype.name, side, metres, image.radiometry

    bands, dtype, side, resolution, radiometry = (
        Counter(values).most_common(1)[0][0]
        for values in zip(*uris.map_requests(inspect, files), strict=True)
    )
    if side > MAX_SIDE:
        raise GeosemiError(
            f"The images in {source} are about {side} px square, but a patch has at most "
            f"{MAX_SIDE}. Cut them up, or give them masks and use the recipe segment."
        )
    return PatchSpec(
        bands=bands, dtype=dtype, side=side, resolution=resolution, radiometry=radiometry
    )
