"""Items of the public catalogues: the real ones, or ones that are generated in their manner."""

import copy
import json

import numpy as np
import shapely
from affine import Affine
from rasterio import warp

from product_support import PRODUCTS
from support import write_raster

_OLI = ["coastal", "blue", "green", "red", "nir08", "swir16", "swir22", "qa_pixel", "qa_radsat"]


def _generated(name, platform, epsg, corner, metres, assets, **properties):
    properties |= {"platform": platform, "datetime": "2022-02-26T10:00:00Z", "proj:epsg": epsg}
    properties["proj:transform"] = [metres, 0, corner[0], 0, -metres, corner[1]]
    assets = {key: {"href": f"{key}.tif", "roles": ["data"]} | own for key, own in assets.items()}
    item = {"type": "Feature", "stac_version": "1.0.0", "id": name, "links": []}
    return item | {"properties": properties, "assets": assets}


def _landsat(name, number, epsg, corner, fields=lambda key: {}):
    assets = {key: fields(key) for key in _OLI[number < 8 :]}
    tier = {"landsat:collection_category": "T1"}
    return _generated(name, f"LANDSAT_{number}", epsg, corner, 30, assets, **tier)


def _paid(key):
    return {"href": f"s3://usgs-landsat/{key}.TIF", "storage:requester_pays": True}


def _usgs(key):
    return {"alternate": {"s3": _paid(key)}}


def _bands(*names):
    return {"eo:bands": [{"name": name.title(), "common_name": name} for name in names]}


_WITH_OFFSET = {"raster:bands": [{"scale": 1e-4, "offset": -0.1}]}
_GENERATED = {
    "usgs-l7": _landsat("LE07_L2SP_1_SR", 7, 32610, (478485, 4416615), _usgs),
    "usgs-l8": _landsat("LC08_L2SP_1_SR", 8, 32615, (173085, 4904715), _usgs),
    "es-landsat": _landsat("LC08_L2SP_1", 8, 32613, (449085, 4581915), _paid),
    "pc-landsat": _landsat("LC09_L2SR_1", 9, 32657, (466185, -3395085)),
    "pc-naip": _generated(
        "mt_1", "", 26911, (568284, 5435088), 0.6, {"image": _bands("red", "green", "blue", "nir")}
    ),
    "pc-s2-2024": _generated(
        "S2B_MSIL2A_1",
        "Sentinel-2B",
        32613,
        (399960, 4500000),
        10,
        {"B02": {}, "B04": {}, "AOT": {}, "SCL": {}, "visual": _bands("red", "green", "blue")},
        **{"s2:processing_baseline": "05.11"},
    ),
    "es-l2a-2022-02-26": _generated(
        "S2B_1_L2A",
        "sentinel-2b",
        32633,
        (499980, 5300040),
        10,
        {"blue": _WITH_OFFSET, "red": _WITH_OFFSET, "scl": {}},
        **{"s2:processing_baseline": "04.00", "earthsearch:boa_offset_applied": False},
    ),
}


def read_item(name, real):
    path = PRODUCTS / f"stac/{name}.json"
    item = json.loads(path.read_text()) if real else copy.deepcopy(_GENERATED[name])
    return item | {"links": []}  # which would have its addresses signed


def grid_of(item, key):
    fields = item["properties"] | item["assets"][key]
    return Affine(*fields["proj:transform"][:6]), f"EPSG:{fields['proj:epsg']}"


def ground(item, key, *pixels):
    """Return a box of an asset's pixels (left, top, right, bottom) in longitude and latitude."""
    transform, crs = grid_of(item, key)
    box = shapely.box(*transform @ pixels[:2], *transform @ pixels[2:])
    return shapely.geometry.shape(warp.transform_geom(crs, "EPSG:4326", box))


def with_pixels(item, folder, url=None, side=64, **values):
    """Cut an item down to its corner, and point every asset at a file in the folder.

    `values` are numbers or arrays by asset. Quality layers are clear, and other files missing.
    """
    item, first = copy.deepcopy(item), next(iter(values))
    clear = {"scl": 5, "SCL": 5, "qa_pixel": 21824, "qa_radsat": 0}
    for key, asset in item["assets"].items():
        path = folder / item["id"] / f"{key}.tif"
        asset["href"] = f"{url}/{item['id']}/{key}.tif" if url else str(path)
        if (value := (clear | values).get(key)) is not None:
            pixels = value if np.ndim(value) else np.full((side, side), value, np.uint16)
            write_raster(path, pixels, *grid_of(item, key), "COG", blocksize=512, level=1)
    footprint = ground(item, first, 0, 0, side, side)
    return item | {"geometry": shapely.geometry.mapping(footprint), "bbox": footprint.bounds}
