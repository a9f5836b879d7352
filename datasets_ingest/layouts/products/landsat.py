"""Landsat 4 to 9, Collections 1 and 2: Level-2 surface reflectance, and Level 1."""

import math
import re
from collections.abc import Iterator

from datasets_ingest.layouts.products.base import (
    Found,
    Listing,
    MetadataError,
    no_cloud_mask,
    parsing,
    scene_uri,
)
from datasets_ingest.limits import MAX_TEXT_BYTES
from datasets_ingest.schema.bands import LANDSAT_OLI, LANDSAT_TM, band_name
from datasets_ingest.schema.sensors import (
    LANDSAT_LEVEL_1,
    LANDSAT_LEVEL_2,
    LANDSAT_SURFACE_SCALING,
    Product,
    Scaling,
)
from datasets_ingest.storage import uris

SCENE = r"L[COTE]0[4-9]_L[12][A-Z]{2}_\d{6}_\d{8}_\d{8}_0[12]_(?:T1|T2|RT)"
_LAYERS = r"(?:SR|ST|QA|GM)_\w+|B\d\w*|BQA|[SV][AZ]A|thumb_\w+"
_FILE = re.compile(rf"(.*)/({SCENE})_({_LAYERS})\.(?:TIFF?|tiff?|jpe?g)")
_QUALITY = ("QA_PIXEL", "QA_RADSAT", "BQA")


def find(listing: Listing) -> Iterator[Found]:
    scenes: dict[tuple[str, str], dict[str, uris.Entry]] = {}
    for entry in listing.rasters:
        if match := _FILE.fullmatch(entry.uri):
            folder = match[1].removesuffix("/gap_mask")
            scenes.setdefault((folder, match[2]), {})[match[3]] = entry
    for (folder, scene), layers in scenes.items():
        is_surface = "_L2" in scene
        sensor = LANDSAT_OLI if scene[3] in "89" else LANDSAT_TM
        reflective = (n for n in "1234567" if sensor[n] != "thermal")
        bands = {
            n: layers[key] for n in reflective if (key := f"{'SR_' * is_surface}B{n}") in layers
        }
        has_mask = "QA_PIXEL" in layers or "BQA" in layers
        # Level 1's band files alone are left to the general rule, which keeps the thermal bands.
        if len(bands) < 2 or not (is_surface or has_mask):
            continue
        names = tuple(band_name(sensor, number) for number in bands)
        product = Product(
            # The bands alone are named as any other set of band files is.
            scene_uri(folder, scene + "_SR" * (len(layers) == len(bands))),
            parts=tuple(zip(names, bands.values(), strict=True)),
            names=names,
            quality=tuple((kind, layers[kind]) for kind in _QUALITY if kind in layers),
            warnings=(no_cloud_mask(f"{folder}/{scene}", "QA_PIXEL"),) * (not has_mask),
        )
        metadata = listing.first(f"{folder}/{scene}_MTL.txt")
        try:
            product = _with_scaling(product, list(bands), metadata, is_surface)
        except MetadataError as error:
            product = product._replace(error=str(error))
        used = {*bands.values(), *(entry for _, entry in product.quality)}
        yield Found(product, [], [entry for entry in layers.values() if entry not in used])


def _with_scaling(
    product: Product, numbers: list[str], metadata: uris.Entry | None, is_surface: bool
) -> Product:
    product = product._replace(radiometry=LANDSAT_LEVEL_2 if is_surface else LANDSAT_LEVEL_1)
    if not metadata and is_surface:  # the factors are those of the whole collection
        return product._replace(scaling=(LANDSAT_SURFACE_SCALING,) * len(numbers))
    if not metadata:
        raise MetadataError(f"{product.uri} lacks its _MTL.txt, which has its scale. Download it.")
    with parsing(metadata.uri):
        groups = _read_groups(uris.read_bytes(metadata.uri, MAX_TEXT_BYTES).decode())
        # A Level-2 file has Level 1's factors too, under the same names.
        own = (
            "LEVEL2_SURFACE_REFLECTANCE_PARAMETERS"
            if is_surface
            else "LEVEL1_RADIOMETRIC_RESCALING"
        )
        own = own if own in groups or is_surface else own.removeprefix("LEVEL1_")  # Collection 1
        elevation = 90 if is_surface else float(groups["IMAGE_ATTRIBUTES"]["SUN_ELEVATION"])
        if elevation <= 0:
            raise MetadataError(
                f"{product.uri} was taken at night, so has no reflectance. Remove it."
            )
        sun = math.sin(math.radians(elevation))
        scaling = tuple(
            Scaling(
                *(float(groups[own][f"REFLECTANCE_{k}_BAND_{n}"]) / sun for k in ("MULT", "ADD"))
            )
            for n in numbers
        )
    return product._replace(scaling=scaling)


def _read_groups(text: str) -> dict[str, dict[str, str]]:
    groups: dict[str, dict[str, str]] = {}
    current: dict[str, str] = {}
    for key, value in re.findall(r'(?m)^\s*(\w+)\s*=\s*"?([^"\r\n]*)', text):
        if key == "GROUP":
            current = {}
        elif key == "END_GROUP":  # so that a group that was cut short is missing
            groups.setdefault(value.strip(), current)
        else:
            current[key] = value
    return groups
