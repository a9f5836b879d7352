"""Which assets of a STAC item are the wanted bands, and how they become reflectance."""

import os
import re
from collections.abc import Mapping, Sequence
from datetime import date, timedelta
from typing import Any, NamedTuple

import pystac

from datasets_ingest.errors import GeosemiError
from datasets_ingest.schema import sensors
from datasets_ingest.schema.bands import (
    LANDSAT_OLI,
    LANDSAT_TM,
    SENTINEL_2,
    band_name,
    band_number,
    find_bands,
    meanings,
)
from datasets_ingest.schema.sensors import Scaling
from datasets_ingest.sources.stac import acquired, is_planetary_computers, without_queries

_SENTINEL_BANDS = [band_name(SENTINEL_2, number) for number in SENTINEL_2]
_COARSE = ("coastal", "nir09", "cirrus")  # of 60 m, and meant for the atmosphere
_SHARED_BY_LANDSATS = [LANDSAT_OLI[number] for number in "234567"]
_LANDSAT_KEYS = {"nir08": "nir", "lwir": "thermal", "lwir11": "thermal", "lwir12": "thermal2"}
_LANDSAT_KELVIN = Scaling(0.00341802, 149)
_SENTINEL_ATMOSPHERE = {"aot": Scaling(0.001), "wvp": Scaling(0.001)}
_QUALITY = {"scl": "SCL", "scl_20m": "SCL", "qa_pixel": "QA_PIXEL", "qa_radsat": "QA_RADSAT"}


class IncompleteItemError(GeosemiError):
    """One item cannot be used, though others may."""


class Band(NamedTuple):
    name: str  # in the composite
    key: str  # of its asset
    place: int | None  # in its file, from 1. None if the item takes it for the only one
    own_name: str = ""  # of a spectral band, with the sensor's number: red (B03)
    scaling: Scaling = Scaling()


class Observation(NamedTuple):
    """An item, ready to be read."""

    item: pystac.Item
    bands: tuple[Band, ...]
    quality: dict[str, str]  # the key of each kind of layer
    radiometry: str
    needs_signing: bool = False
    files: Mapping[str, Any] = {}  # the `Layout` of each asset, once it has been opened

    @property
    def keys(self) -> list[str]:
        return list(dict.fromkeys([*(band.key for band in self.bands), *self.quality.values()]))

    @property
    def overpass(self) -> tuple[date, str]:
        """The solar day and the satellite, which the overlapping tiles of one acquisition share."""
        hours = (self.item.bbox or [0])[0] / 15
        return (acquired(self.item) + timedelta(hours=hours)).date(), platform_of(self.item)

    def paid_href(self, key: str) -> str | None:
        """Return the asset's address in a requester-pays bucket, if it has one."""
        asset = self.item.assets[key].to_dict()
        places = (asset, asset.get("alternate", {}).get("s3", {}))
        schemes = self.item.properties.get("storage:schemes", {})  # from the extension's version 2
        charging = {name for name, scheme in schemes.items() if scheme.get("requester_pays")}
        paid = (
            str(place["href"])
            for place in places
            if place.get("storage:requester_pays") or charging & {*place.get("storage:refs", ())}
        )
        return next((href for href in paid if href.startswith("s3://")), None)

    def href(self, key: str) -> str:
        """Return the address to read, with any signature that the item gives."""
        paid = os.environ.get("AWS_REQUEST_PAYER") and self.paid_href(key)
        return paid or self.item.assets[key].href

    def shown(self, key: str) -> str:
        return without_queries(self.href(key))

    def rescaled(self, scaling: Sequence[Scaling]) -> "Observation":
        pairs = zip(self.bands, scaling, strict=True)
        return self._replace(bands=tuple(band._replace(scaling=own) for band, own in pairs))


def platform_of(item: pystac.Item) -> str:
    return re.sub(r"[\s_]", "-", str(item.properties.get("platform", "")).lower())


def _sensor(item: pystac.Item) -> str:
    properties = item.properties
    text = f"{properties.get('constellation')} {properties.get('platform')} {item.id}".lower()
    level = f"{item.id} {item.collection_id} {properties.get('s2:product_type')}".upper()
    if re.search(r"sentinel.?2|\bs2[a-d]_", text):
        return sensors.SENTINEL_2_L1C if re.search("L1C|MSI1C", level) else sensors.SENTINEL_2_L2A
    is_surface = re.search(r"_L2S[PR]|C2-?L2", level) and "landsat" in text
    return sensors.LANDSAT_LEVEL_2 if is_surface else ""


def _numbering(item: pystac.Item) -> dict[str, str]:
    """Say what the sensor's band numbers mean."""
    if (sensor := _sensor(item)) != sensors.LANDSAT_LEVEL_2:
        return SENTINEL_2 if sensor else {}
    is_oli = re.search(r"landsat-?0?[89]|\bl[cot]0[89]", f"{platform_of(item)} {item.id.lower()}")
    return LANDSAT_OLI if is_oli else LANDSAT_TM


def check_numbers(items: Sequence[pystac.Item], wanted: Sequence[str] | None) -> None:
    """Raise if a band's number means one thing on some of the items, and another on others."""
    for word in wanted or ():
        found = {_numbering(item).get(band_number(word) or "") for item in items}
        if len(found := found - {None}) > 1:
            raise GeosemiError(
                f"{word} is {' on some of the items, and '.join(sorted(map(str, found)))} on "
                "others. Give --bands names such as red, or choose satellites with --platform."
            )


def _spectral(item: pystac.Item, word: str) -> Band | None:
    """Find a known sensor's band by any of its names: B04, B04_10m, red or SR_B4."""
    numbering = _numbering(item)

    def meaning(text: str) -> str:
        text = re.sub(r"_\d\dm$|\.TIF$", "", text)
        if number := band_number(text):
            return numbering.get(number, text)
        return (numbering is not SENTINEL_2 and _LANDSAT_KEYS.get(text)) or meanings([text])[0]

    number = next((number for number, own in numbering.items() if own == meaning(word)), None)
    keys = sorted(item.assets, key=lambda key: (key != word, len(key), key))  # 10 m before 20 m
    if not (number and (key := next((k for k in keys if meaning(k) == meaning(word)), None))):
        return None
    own = band_name(numbering, number)
    # Landsat's numbers are left out of the name, since they differ between its satellites.
    name = own if numbering is SENTINEL_2 else meaning(word) if band_number(word) else word
    return Band(name, key, None, own)


def _declared(asset: pystac.Asset) -> list[list[str]]:
    """List the names of each band that an asset says it has, the common one first."""
    fields = asset.extra_fields
    bands = fields.get("eo:bands") or fields.get("bands") or fields.get("raster:bands") or []
    return [[b[k] for k in ("common_name", "eo:common_name", "name") if b.get(k)] for b in bands]


def find_in(item: pystac.Item, word: str) -> list[Band]:
    """Find what a word of --bands names: a band, all bands of an asset, or one as in image.2."""
    if band := _spectral(item, word):
        return [band]
    if word in item.assets:
        declared = list(enumerate(_declared(item.assets[word]), 1))
        several = [Band([*names, f"{word}.{n}"][0], word, n) for n, names in declared]
        return several if several[1:] else [Band(word, word, None)]
    key, _, place = word.rpartition(".")
    if key in item.assets and place.isdecimal() and int(place):
        return [Band(word, key, int(place))]
    found = [
        Band(word, key, place)
        for key, asset in item.assets.items()
        if not (_sensor(item) or {"visual", "overview", "thumbnail"} & {*(asset.roles or ())})
        for place, names in enumerate(_declared(asset), 1)
        if (find_bands(names, [word]) and not band_number(word)) or word in names
    ]
    return found[:1]


def _usual_bands(item: pystac.Item, sensor: str) -> list[str]:
    if sensor.startswith("Sentinel-2"):
        return [name for name in _SENTINEL_BANDS if meanings([name])[0] not in _COARSE]
    data = [key for key, asset in item.assets.items() if "data" in (asset.roles or ())]
    if not sensor and len(data) != 1:
        raise GeosemiError(
            f"{item.id} is neither Sentinel-2 nor Landsat Level 2, so its bands are unknown. Give "
            f"--bands some of its assets: {', '.join(item.assets)}."
        )
    return _SHARED_BY_LANDSATS if sensor else data


def _scaling(item: pystac.Item, band: Band, sensor: str) -> Scaling:
    fields = item.assets[band.key].extra_fields
    listed = (fields.get("raster:bands") or fields.get("bands") or [])[(band.place or 1) - 1 :]
    own = {**fields, **(listed or [{}])[0]}
    scale, offset = (own.get(name, own.get(f"raster:{name}")) for name in ("scale", "offset"))
    stated = Scaling(scale, offset or 0) if scale else None
    if not band.own_name:
        known = _SENTINEL_ATMOSPHERE if sensor else {}
        return stated or known.get(band.key.lower().partition("_")[0], Scaling())
    if not sensor.startswith("Sentinel-2"):
        is_thermal = band.own_name.startswith("thermal")
        return stated or (_LANDSAT_KELVIN if is_thermal else sensors.LANDSAT_SURFACE_SCALING)
    if item.properties.get("earthsearch:boa_offset_applied"):  # though its assets may declare one
        return sensors.sentinel_2_scaling(0)
    baseline = baseline_of(item)
    if stated and (offset is not None or not baseline):
        return stated
    if not baseline:
        raise IncompleteItemError(
            f"{item.id} states neither its processing baseline nor a scale, so its offset is "
            "unknown. Use a catalogue that states one."
        )
    return sensors.sentinel_2_scaling(baseline)


def baseline_of(item: pystac.Item) -> float:
    """Return Sentinel-2's processing baseline, or 0 if the item does not tell it."""
    properties = item.properties
    in_name = re.search(r"_N(\d\d)(\d\d)_", f"{item.id} {list(properties.values())}")
    stated = properties.get("s2:processing_baseline") or properties.get("processing:version")
    is_number = re.fullmatch(r"\d+(\.\d+)?", str(stated))
    return float(str(stated) if is_number else f"{in_name[1]}.{in_name[2]}" if in_name else 0)


def observe(item: pystac.Item, wanted: Sequence[str] | None, always_sign: bool) -> Observation:
    """Find an item's bands and quality layers, or raise."""
    sensor, bands = _sensor(item), []
    for word in wanted or _usual_bands(item, sensor):
        if not (found := find_in(item, word)):
            at = sensor.startswith("Sentinel-2") and find_bands(_SENTINEL_BANDS, [word])
            raise IncompleteItemError(
                f"{item.id} has no band {_SENTINEL_BANDS[at[0]] if at else word}. Give --bands "
                f"some of its assets: {', '.join(item.assets)}."
            )
        bands += [band._replace(scaling=_scaling(item, band, sensor)) for band in found]
    layers = {key.lower().removesuffix(".tif"): key for key in item.assets}
    quality = {kind: layers[name] for name, kind in _QUALITY.items() if name in layers}
    is_scaled = any(band.scaling != Scaling() for band in bands)
    radiometry = sensor if any(band.own_name for band in bands) else sensors.BY_TAGS * is_scaled
    signs = always_sign or is_planetary_computers(item)
    observation = Observation(item, tuple(bands), quality, radiometry, signs)
    # Where Earth Search failed to convert a band, it links ESA's file, whose offset differs.
    if len({observation.shown(b.key).lower().endswith(".jp2") for b in bands if b.own_name}) > 1:
        raise IncompleteItemError(f"{item.id} has some bands only as JPEG 2000. Widen --datetime.")
    return observation
