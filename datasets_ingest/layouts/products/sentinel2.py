"""Sentinel-2 Level-1C and Level-2A products in the SAFE format."""

import re
from collections.abc import Iterator

from datasets_ingest.layouts.products.base import (
    Found,
    Listing,
    MetadataError,
    no_cloud_mask,
    parsing,
    read_xml,
    scene_uri,
)
from datasets_ingest.schema.bands import SENTINEL_2, band_name
from datasets_ingest.schema.sensors import (
    SENTINEL_2_L1C,
    SENTINEL_2_L2A,
    Product,
    Scaling,
    sentinel_2_scaling,
)
from datasets_ingest.storage import uris

_INSIDE = re.compile(r"(.*)/(?:(?:GRANULE|HTML)/.*|[^/]*-ql\.jpg)")
_LAYER = re.compile(
    r"/GRANULE/[^/]+/(?:IMG_DATA/.*?(?<![A-Z\d])(B[01]\d|B8A|SCL)(?:_(\d\d)m)?"
    r"|QI_DATA/(MSK_CLASSI)_B00)\.(?:jp2|tif)$"
)
_BANDS = {f"B{number.upper():0>2}": number for number in SENTINEL_2}  # in the order of band_id
_SATURATED = 65535


def find(listing: Listing) -> Iterator[Found]:
    inside: dict[str, list[uris.Entry]] = {}
    for entry in listing.rasters:
        if match := _INSIDE.fullmatch(entry.uri):
            inside.setdefault(match[1], []).append(entry)
    for root, files in inside.items():
        matches = [(match, file) for file in files if (match := _LAYER.search(file.uri))]
        coarsest_first = sorted(matches, key=lambda pair: -int(pair[0][2] or 0))
        layers = {match[1] or match[3]: file for match, file in coarsest_first}
        if len(layers.keys() & _BANDS) > 1:
            yield Found(_product(root, layers, listing), files, [])


def _product(root: str, layers: dict[str, uris.Entry], listing: Listing) -> Product:
    name = re.sub(r"(\.SAFE)?(\.zip!)?$", "", uris.name(root))
    bands = [band for band in _BANDS if band in layers]
    names = tuple(band_name(SENTINEL_2, _BANDS[band]) for band in bands)
    metadata = listing.first(f"{root}/MTD_MSIL2A.xml", f"{root}/MTD_MSIL1C.xml")
    is_surface = "L2A" in (uris.name(metadata.uri) if metadata else layers[bands[0]].uri)
    quality = "SCL" if is_surface else "MSK_CLASSI"
    product = Product(
        scene_uri(root, name),
        parts=tuple(zip(names, map(layers.__getitem__, bands), strict=True)),
        names=names,
        quality=((quality, layers[quality]),) if quality in layers else (),
        saturated=None if is_surface else _SATURATED,  # SCL has it
    )
    warnings = [] if product.quality else [no_cloud_mask(root, f"{quality} layer")]
    baseline = re.search(r"_N(\d\d)(\d\d)_", name)
    if metadata:
        try:
            scaling, listed = _read_metadata(metadata.uri, bands)
        except MetadataError as error:
            return product._replace(error=str(error))
        if missing := ", ".join(sorted(listed - {*bands})):
            warnings.append(f"{root} lacks {missing}. If its download was cut short, repeat it.")
    elif baseline:
        scaling = (sentinel_2_scaling(float(f"{baseline[1]}.{baseline[2]}")),) * len(bands)
    else:
        return product._replace(warnings=tuple(warnings))
    radiometry = SENTINEL_2_L2A if is_surface else SENTINEL_2_L1C
    return product._replace(radiometry=radiometry, scaling=scaling, warnings=tuple(warnings))


def _read_metadata(uri: str, bands: list[str]) -> tuple[tuple[Scaling, ...], set[str]]:
    """Read the scaling of `bands`, and which bands the product should have."""
    with parsing(uri):
        root = read_xml(uri)
        tags = ("BOA_QUANTIFICATION_VALUE", "QUANTIFICATION_VALUE")
        one = float(next(filter(None, (root.findtext(f".//{tag}") for tag in tags)), 10_000))
        offsets = {
            list(_BANDS)[int(element.attrib["band_id"])]: float(element.text or "")
            for tag in ("BOA_ADD_OFFSET", "RADIO_ADD_OFFSET")
            for element in root.iter(tag)
        }
        files = " ".join(element.text or "" for element in root.iter("IMAGE_FILE"))
        scaling = tuple(Scaling(1 / one, offsets[band] / one if offsets else 0) for band in bands)
        return scaling, set(re.findall(r"_(B[01]\d|B8A)(?:_|\b)", files))
