"""Harmonized Landsat and Sentinel-2, version 2: the products L30 and S30."""

import re
from collections.abc import Iterator

from datasets_ingest.layouts.products.base import Found, Listing, no_cloud_mask, scene_uri
from datasets_ingest.schema.bands import LANDSAT_OLI, SENTINEL_2, band_name
from datasets_ingest.schema.sensors import HLS_SURFACE, Product, Scaling
from datasets_ingest.storage import uris

_FILE = re.compile(r"(.*)/(HLS\.[LS]30\.T\w{5}\.\d{7}T\d{6}\.v2\.\d)\.(\w+)\.tiff?")
_QUALITY = "Fmask"
_SENSORS = {
    "L30": {number: LANDSAT_OLI[number] for number in "12345679"},
    # It is the narrow near-infrared band that is adjusted to Landsat's.
    "S30": SENTINEL_2 | {"8": "nirbroad", "8a": "nir"},
}


def find(listing: Listing) -> Iterator[Found]:
    granules: dict[tuple[str, str], dict[str, uris.Entry]] = {}
    for entry in listing.rasters:
        if match := _FILE.fullmatch(entry.uri):
            granules.setdefault((match[1], match[2]), {})[match[3]] = entry
    sensors = {name[4:7] for _, name in granules}
    shared = set.intersection(*({*_SENSORS[s].values()} for s in sensors)) if sensors else set()
    for (folder, name), layers in granules.items():
        sensor = _SENSORS[name[4:7]]
        if sensors == {"S30"} and "B8A" not in layers:
            sensor = sensor | {"8": "nir"}
        bands = {
            band_name(sensor, number): layers[key]
            for number, meaning in sensor.items()
            if (key := f"B{number.upper():0>2}") in layers and meaning in shared
        }
        if len(bands) > 1:
            quality = ((_QUALITY, layers[_QUALITY]),) if _QUALITY in layers else ()
            product = Product(
                scene_uri(folder, name),
                parts=tuple(bands.items()),
                names=tuple(bands),
                radiometry=HLS_SURFACE,
                scaling=(Scaling(1e-4),) * len(bands),
                quality=quality,
                warnings=(no_cloud_mask(f"{folder}/{name}", _QUALITY),) * (not quality),
            )
            used = {*bands.values(), *(entry for _, entry in quality)}
            yield Found(product, [], [entry for entry in layers.values() if entry not in used])
