"""xarray objects and GeoDataFrames in place of files."""

import geopandas
import numpy as np
import pytest
import rioxarray
import xarray

import geosemi
from change_support import BANDS, COVER, f1, write_pair
from support import place

pytestmark = pytest.mark.filterwarnings("ignore::geosemi.GeosemiWarning")


@pytest.fixture(scope="module")
def dates(tmp_path_factory):
    return [rioxarray.open_rasterio(p).load() for p in write_pair(tmp_path_factory.mktemp("pair"))]


@pytest.fixture(scope="module")
def points():
    rows, columns = np.random.default_rng(0).integers(COVER.shape, size=(150, 2)).T
    shapes = geopandas.points_from_xy(*place() @ (columns + 0.5, rows + 0.5), crs="EPSG:2154")
    return geopandas.GeoDataFrame({"class": COVER[rows, columns]}, geometry=shapes).to_crs(4326)


def as_dataset(array):
    return array.assign_coords(band=[*BANDS]).to_dataset("band")[[*BANDS[::-1]]]


def test_objects_are_trained_on_and_mapped(dates, points, tmp_path):
    given = {"data": dates[0], "labels": points, "method": "forest", "out": tmp_path / "run"}
    run = geosemi.train("segment", **given)
    assert geosemi.train("segment", **given) == run  # the same objects are the same data
    turned = as_dataset(dates[0]).sortby("y").transpose("x", "y")
    model = geosemi.load_model(run.out)
    for found in (geosemi.predict(run.out, turned), model.predict(turned)):
        assert found.rio.crs == "EPSG:2154"
        assert (found.sel(y=dates[0].y, x=dates[0].x).values == COVER).mean() > 0.95
    assert model.probabilities(turned).idxmax("class")[0, 0] == f"class {found[0, 0].item()}"
    found.to_netcdf(tmp_path / "map.nc")


def test_a_time_dimension_is_a_series(dates, points, tmp_path):
    days = np.array(["2021-03-01", "2021-06-01", "2021-09-01"], "datetime64[ns]")
    cube = xarray.concat([as_dataset(dates[n]) for n in (0, 1, 0)], "time").assign_coords(time=days)
    run = geosemi.train("segment", data=cube, labels=points, index="ndvi", out=tmp_path / "run")
    assert geosemi.load_model(run.out).card.bands.series == (3, 5)
    assert (geosemi.predict(run.out, cube).values == COVER).mean() > 0.9


def test_change_of_objects(dates):
    found = geosemi.change(dates[0], as_dataset(dates[1]))
    xarray.testing.assert_equal(found.x, dates[0].x.drop_vars("band", errors="ignore"))
    assert found.attrs["flag_meanings"] == "unchanged changed"
    assert f1(found.values == 2) > 0.93
    assert geosemi.areas(found)[1]["class"] == "changed"
