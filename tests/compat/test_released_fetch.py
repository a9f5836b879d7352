"""A fetch that b5d3d9f left unfinished: one of two files, on a grid that it placed otherwise."""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest
import rasterio

import geosemi
from stac_items import ground, read_item, with_pixels

FIXTURES = Path(__file__).parent / "fixtures"


def request(folder, name="pc-landsat", bands="red"):
    item = with_pixels(read_item(name, False), folder, side=2200, green=9000, red=12_000)
    (catalog := folder / "item.json").write_text(json.dumps(item))
    aoi = np.round(ground(item, "red", 20, 100, 2120, 104).bounds, 5).tolist()
    return {"catalog": catalog, "aoi": aoi, "datetime": "2022", "bands": bands}


def unfinished(fixture, folder):
    out = shutil.copytree(FIXTURES / fixture, folder / "out")
    record = json.loads((out / "fetch.json").read_text())
    record["request"]["catalog"] = str(folder / "item.json")
    (out / "fetch.json").write_text(json.dumps(record))
    return out


def test_it_goes_on_with_the_grid_and_the_files_that_it_had(tmp_path):
    paths = geosemi.fetch(**request(tmp_path), out=unfinished("fetch-v1", tmp_path))
    with rasterio.open(paths[0]) as old, rasterio.open(paths[1]) as new:
        assert (old.width, old.height, old.descriptions) == (2048, new.height, new.descriptions)
        assert new.transform @ (0, 0) == old.transform @ (2048, 0)
        assert new.read() == pytest.approx(0.13)


def test_one_that_mistook_landsats_band_numbers_is_not_continued(tmp_path):
    out = unfinished("fetch-v1-numbers", tmp_path)
    with pytest.raises(geosemi.GeosemiError, match=r"read green.*means red.*another --out"):
        geosemi.fetch(**request(tmp_path, "usgs-l7", "B3"), out=out)
