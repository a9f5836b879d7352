"""Which assets of a STAC item are the wanted bands, and how they become reflectance."""

import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from datetime import date, timedelta
from typing import Any, NamedTuple

import numpy as np
import odc.stac
import pystac
from numpy.typing import NDArray
from odc.geo.geobox import GeoBox
from rasterio._err import CPLE_BaseError
from rasterio.errors import RasterioError

from datasets_ingest.errors import GeosemiError
from datasets_ingest.rasters.gdal import forget_remote_files, gdal_env, gdal_path
from datasets_ingest.schema import sensors
from datasets_ingest.schema.bands import LANDSAT_OLI, SENTINEL_2, band_name, find_bands, meanings
from datasets_ingest.schema.sensors import Scaling
from datasets_ingest.sources.stac import acquired, is_planetary_computers, signed, without_queries
from datasets_ingest.storage import uris
from datasets_ingest.storage.retry import TransientReadError, UnreachableError, with_retries

_SENTINEL_BANDS = [band_name(SENTINEL_2, number) for number in SENTINEL_2]
_COARSE = ("coastal", "nir09", "cirrus")  # of 60 m, and meant for the atmosphere
_SHARED_BY_LANDSATS = [LANDSAT_OLI[number] for number in "234567"]
_QUALITY = {"scl": "SCL", "scl_20m": "SCL", "qa_pixel": "QA_PIXEL", "qa_radsat": "QA_RADSAT"}
_OVERVIEW_SIDE = 343  # the smallest in Earth Search's files
# With an offset of 1,000, the darkest ground is stored as about that, and without one as about 0.
_DARK_WITHOUT_OFFSET, _DARK_WITH_OFFSET = 800, 1000


class Observation(NamedTuple):
    """An item, ready to be read."""

    item: pystac.Item
    names: tuple[str, ...]  # of the wanted bands
    assets: tuple[str, ...]  # their keys
    scaling: tuple[Scaling, ...]
    quality: dict[str, str]  # the key of each kind of layer
    radiometry: str
    needs_signing: bool = False

    @property
    def overpass(self) -> tuple[date, str]:
        """The solar day and the satellite, which the overlapping tiles of one acquisition share."""
        hours = (self.item.bbox or [0])[0] / 15
        platform = str(self.item.properties.get("platform", "")).lower()
        return (acquired(self.item) + timedelta(hours=hours)).date(), platform

    def href(self, key: str) -> str:
        """Return an asset's address, without any signature."""
        return without_queries(self.item.assets[key].href)


def _sensor(item: pystac.Item) -> str:
    properties = item.properties
    text = f"{properties.get('constellation')} {properties.get('platform')} {item.id}".lower()
    level = f"{item.id} {item.collection_id} {properties.get('s2:product_type')}".upper()
    if re.search(r"sentinel.?2|\bs2[a-d]_", text):
        return sensors.SENTINEL_2_L1C if re.search("L1C|MSI1C", level) else sensors.SENTINEL_2_L2A
    is_surface = re.search(r"_L2S[PR]|C2-?L2", level) and "landsat" in text
    return sensors.LANDSAT_LEVEL_2 if is_surface else ""


def _find_asset(item: pystac.Item, name: str, sensor: str) -> str | None:
    """Find a band by the names that catalogues give it: B04, B04_10m, red or SR_B4."""
    if name in item.assets or not sensor:
        return name if name in item.assets else None
    keys = sorted(item.assets, key=lambda key: (len(key), key))  # B02_10m before B02_20m
    plain = [re.sub(r"_\d\dm$|\.TIF$", "", key) for key in keys]
    if sensor == sensors.LANDSAT_LEVEL_2:
        plain = ["nir" if key == "nir08" else key for key in plain]
    found = find_bands(plain, [name])
    return keys[found[0]] if found else None


def _band_names(item: pystac.Item, sensor: str, wanted: Sequence[str] | None) -> list[str]:
    if sensor.startswith("Sentinel-2"):
        usual = [name for name in _SENTINEL_BANDS if meanings([name])[0] not in _COARSE]
        places = {word: find_bands(_SENTINEL_BANDS, [word]) for word in wanted or ()}
        return [_SENTINEL_BANDS[at[0]] if at else word for word, at in places.items()] or usual
    if not (wanted or sensor):
        raise GeosemiError(
            f"{item.id} is neither Sentinel-2 nor Landsat Level 2, so its bands are unknown. Give "
            f"--bands some of its assets: {', '.join(item.assets)}."
        )
    return list(wanted or _SHARED_BY_LANDSATS)


def _scaling(item: pystac.Item, key: str, sensor: str) -> Scaling:
    fields = item.assets[key].extra_fields
    band = {**fields, **(fields.get("raster:bands") or fields.get("bands") or [{}])[0]}
    scale, offset = (band.get(name, band.get(f"raster:{name}")) for name in ("scale", "offset"))
    stated = Scaling(scale, offset or 0) if scale else None
    if not sensor.startswith("Sentinel-2"):
        return stated or (sensors.LANDSAT_SURFACE_SCALING if sensor else Scaling())
    properties = item.properties
    if properties.get("earthsearch:boa_offset_applied"):  # though its assets may declare one
        return sensors.sentinel_2_scaling(0)
    in_name = re.search(r"_N(\d\d)(\d\d)_", f"{item.id} {list(properties.values())}")
    baseline = properties.get("s2:processing_baseline") or properties.get("processing:version")
    if stated and (offset is not None or not (baseline or in_name)):
        return stated
    if not (baseline := baseline or (in_name and f"{in_name[1]}.{in_name[2]}")):
        raise GeosemiError(
            f"{item.id} states neither its processing baseline nor a scale, so its offset is "
            "unknown. Use a catalogue that states one."
        )
    return sensors.sentinel_2_scaling(float(baseline))


def observe(item: pystac.Item, wanted: Sequence[str] | None, always_sign: bool) -> Observation:
    """Find an item's bands and quality layers, or raise."""
    names, keys = _band_names(item, sensor := _sensor(item), wanted), []
    for name in names:
        if not (key := _find_asset(item, name, sensor)):
            raise GeosemiError(
                f"{item.id} has no band {name}. Give --bands some of its assets: "
                f"{', '.join(item.assets)}."
            )
        keys.append(key)
    scaling = tuple(_scaling(item, key, sensor) for key in keys)
    layers = {key.lower().removesuffix(".tif"): key for key in item.assets}
    quality = {kind: layers[name] for name, kind in _QUALITY.items() if name in layers}
    radiometry = sensor or (sensors.BY_TAGS if set(scaling) != {Scaling()} else "")
    signs = always_sign or is_planetary_computers(item)
    return Observation(item, tuple(names), tuple(keys), scaling, quality, radiometry, signs)


@contextmanager
def _reading(href: str) -> Iterator[None]:
    try:
        yield
    except (RasterioError, CPLE_BaseError) as error:
        forget_remote_files()
        cause = without_queries(str(error.__cause__ or error)).strip().rstrip(".")
        if re.search(r"(?i)code: 40[139]\b|denied|AWS_\w+|credential|AccessKey|signature", cause):
            raise GeosemiError(
                f"{href} needs credentials. For s3://, set AWS_ACCESS_KEY_ID and "
                "AWS_SECRET_ACCESS_KEY, with AWS_ENDPOINT_URL for Copernicus or "
                "AWS_REQUEST_PAYER=requester for USGS. earth-search and planetary-computer need "
                "none for Sentinel-2."
            ) from error
        if re.search(
            r"(?i)code: (429|5\d\d)|curl|resolve|connect|timed out", cause.replace("vsicurl", "")
        ):
            raise UnreachableError(
                f"{href} could not be reached ({cause}). The same command continues from here."
            ) from error
        raise TransientReadError(
            f"{href} is missing, truncated or damaged ({cause}). Run the same command again, or "
            "leave its item out with --exclude."
        ) from error


@with_retries
def load(observation: Observation, key: str, geobox: GeoBox, fill: int = 0) -> NDArray[Any]:
    """Read an asset's stored numbers on a grid, by the nearest pixel. `fill` is where it is not."""

    def address(href: str) -> str:
        href = signed(href) if observation.needs_signing else href
        return gdal_path(href) if uris.is_remote(href) else href

    item = observation.item
    # Stated here, since many catalogues state neither. Converted to floats, any type fits.
    config = {
        "*": {"assets": {"*": {"data_type": "float32", "nodata": fill}}, "warnings": "ignore"}
    }
    with gdal_env(sidecars=False), _reading(observation.href(key)):
        loaded = odc.stac.load(
            [item],
            [key],
            geobox=geobox,
            resampling="nearest",
            dtype="float32",
            nodata=fill,
            stac_cfg=config,
            patch_url=address,
        )
    return np.asarray(loaded[key].values[0]) if loaded[key].size else np.full(geobox.shape.yx, fill)


class CheckedOffset(NamedTuple):
    observation: Observation  # corrected, if the claim is impossible
    correction: str = ""
    doubt: str = ""


def with_checked_offset(observation: Observation) -> CheckedOffset:
    """Check Earth Search's claim about Sentinel-2's offset against the darkest pixels."""
    item, (scale, offset) = observation.item, observation.scaling[0]
    is_claimed = "earthsearch:boa_offset_applied" in item.properties
    baseline = float(item.properties.get("s2:processing_baseline", 0))
    red = _find_asset(item, "red", observation.radiometry)
    if not (is_claimed and red and sensors.sentinel_2_scaling(baseline).offset):
        return CheckedOffset(observation)
    whole = odc.stac.output_geobox(list(odc.stac.parse_items([item])), [red])
    if whole is None:
        return CheckedOffset(observation)
    overview = whole.zoom_to(min(_OVERVIEW_SIDE, max(whole.shape)))
    stored = load(observation, red, overview)
    if offset and stored.any() and np.percentile(stored[stored > 0], 1) < _DARK_WITHOUT_OFFSET:
        corrected = observation._replace(scaling=(Scaling(scale),) * len(observation.assets))
        return CheckedOffset(
            corrected, f"{item.id} declares an offset that its pixels do not have. It is ignored."
        )
    if not offset and "SCL" in observation.quality:
        plants = stored[
            (load(observation, observation.quality["SCL"], overview) == 4) & (stored > 0)
        ]
        if plants.size and np.percentile(plants, 1) > _DARK_WITH_OFFSET:
            return CheckedOffset(
                observation,
                doubt=f"{item.id} is said to be without its offset, but its vegetation is too "
                "bright for that.",
            )
    return CheckedOffset(observation)
