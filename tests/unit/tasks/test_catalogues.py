"""`fetch` on the items of Earth Search, the Planetary Computer and USGS, with local pixels."""

import json
import re

import numpy as np
import pystac
import pytest
import rasterio

import geosemi
from datasets_ingest.rasters.gdal import forget_remote_files
from datasets_ingest.sources import item_choice, stac_assets
from geosemi import GeosemiError, GeosemiWarning
from servers import serving
from stac_items import grid_of, ground, read_item, with_pixels
from support import needs_real_data, read_raster

pytestmark = pytest.mark.filterwarnings("error::geosemi.GeosemiWarning")
EARTH_SEARCH = "es-l2a-2022-02-26"
OLI = {key: 10_000 + 1000 * n for n, key in enumerate(["blue", "green", "red", "nir08"])}


@pytest.fixture(params=[pytest.param(True, marks=needs_real_data, id="real"), "generated"])
def item(request, tmp_path):
    def make(name, id=None, properties=(), **values):
        content = read_item(name, request.param is True)
        content["properties"].update(properties)
        return with_pixels(content | {"id": id or content["id"]}, tmp_path, **values)

    return make


@pytest.fixture
def fetch(tmp_path, monkeypatch):
    monkeypatch.setenv("GEOSEMI_S3_RETRY_SECONDS", "0")

    def run(*items, box=(8, 8, 40, 40), out="out", **settings):
        collection = {"type": "FeatureCollection", "features": items}
        (catalog := tmp_path / "items.json").write_text(json.dumps(collection))
        key = next(key for key in ("red", "B04", "image") if key in items[0]["assets"])
        aoi = ground(items[0], key, *box).bounds
        return geosemi.fetch(
            catalog=catalog, aoi=aoi, datetime="2019/2026", out=tmp_path / out, **settings
        )

    return run


def bands_of(paths):
    """Return each band's one value, by its name."""
    with rasterio.open(*paths) as file:
        values = [np.unique(band).item() for band in file.read()]
        return pytest.approx(dict(zip(file.descriptions, values, strict=True)), abs=1e-6)


def reflectance(key):
    return 2.75e-5 * OLI[key] - 0.2


def day(number):
    return {"datetime": f"2022-03-{number:02}T10:00:00Z"}


@pytest.mark.parametrize(
    ("name", "bands"),
    [
        ("usgs-l7", "B3,B4"),
        ("usgs-l7", "SR_B3,sr_b4"),
        ("usgs-l8", "B4,B5"),
        ("es-landsat", "B04,SR_B5"),
        ("pc-landsat", "red,nir"),
    ],
)
def test_a_landsats_band_numbers_are_its_own(item, fetch, name, bands):
    found = bands_of(fetch(item(name, **OLI), bands=bands))
    assert found == {"red": reflectance("red"), "nir": reflectance("nir08")}


def test_a_number_is_refused_where_it_means_two_bands_or_none(item, fetch):
    seven, eight = item("usgs-l7", **OLI), item("usgs-l8", **OLI)
    with pytest.raises(GeosemiError, match="has no band B8"):
        fetch(eight, bands="B8")
    eight |= {"geometry": seven["geometry"]}
    with pytest.raises(GeosemiError, match="B4 is nir on some of the items, and red on others"):
        fetch(seven, eight, bands="B4")
    assert bands_of(fetch(seven, eight, bands="B4", platform="landsat-7")) == {
        "nir": reflectance("nir08")
    }
    with pytest.raises(GeosemiError, match="Did you mean landsat-"):
        fetch(seven, eight, platform="landsat7", out="other")


@pytest.mark.parametrize(
    ("bands", "expected"),
    [
        (None, {"red": 10, "green": 0, "blue": 30, "nir": 40}),
        ("image", {"red": 10, "green": 0, "blue": 30, "nir": 40}),
        ("nir,red", {"nir": 40, "red": 10}),
        ("image.3", {"image.3": 30}),
    ],
)
def test_an_asset_gives_all_of_its_bands(item, fetch, bands, expected):
    naip = item(
        "pc-naip", image=np.uint8([10, 0, 30, 40])[:, None, None].repeat(64, 1).repeat(64, 2)
    )
    assert bands_of(fetch(naip, bands=bands, keep_clouds=True)) == expected
    del naip["assets"]["image"]["eo:bands"]
    with pytest.raises(GeosemiError, match=r"has 4 bands. Give --bands some of image\.1 to"):
        fetch(naip, bands="image", out="undeclared")


def test_only_spectral_bands_become_reflectance(item, fetch):
    scene = item("pc-s2-2024", B04=1500, AOT=120, visual=np.full((3, 64, 64), 77, np.uint8))
    expected = {"red (B04)": 0.05, "AOT": 0.12, "SCL": 5, "red": 77, "green": 77, "blue": 77}
    assert bands_of(fetch(scene, bands="B04,AOT,SCL,visual")) == expected


def test_incomplete_items_are_left_out_with_one_warning(item, fetch):
    whole, lacking, dead, unconverted = (
        item("pc-s2-2024", f"S2B_MSIL2A_{n}", day(n), B04=2000 + n, B02=1500) for n in (1, 2, 3, 4)
    )
    del lacking["assets"]["B04"]
    dead["assets"]["SCL"]["href"] += ".gone"
    unconverted["assets"]["B04"]["href"] += ".jp2"
    with pytest.warns(GeosemiWarning, match="Left out 3 of 4 items.*--exclude") as said:
        found = bands_of(fetch(whole, lacking, dead, unconverted, bands="red,blue"))
    assert (found, len(said)) == ({"red (B04)": 0.1001, "blue (B02)": 0.05}, 1)
    with pytest.raises(GeosemiError, match="only as JPEG 2000"):
        fetch(unconverted, bands="red,blue", out="none")


def test_an_offset_is_never_taken_on_trust(item, fetch):
    with pytest.warns(GeosemiWarning, match="an offset that its pixels do not have"):
        found = fetch(item(EARTH_SEARCH, red=3000, blue=700), bands="red", out="blue")
    assert bands_of(found) == {"red (B04)": 0.3}
    found = fetch(item(EARTH_SEARCH, red=1400, blue=1300, scl=4), bands="red", out="plants")
    assert bands_of(found) == {"red (B04)": 0.04}
    desert = item(EARTH_SEARCH, red=3000, blue=1500)
    with pytest.raises(GeosemiError, match=r"no ground dark enough.*planetary-computer"):
        fetch(desert, bands="red")
    is_plain = day(1) | {"earthsearch:boa_offset_applied": True}
    with pytest.warns(GeosemiWarning, match="left out, since other items cover"):
        found = fetch(desert, item(EARTH_SEARCH, "S2B_2_L2A", is_plain, red=3100), bands="red")
    assert bands_of(found) == {"red (B04)": 0.31}


def test_a_login_and_a_requester_pays_bucket_are_not_called_damage(
    item, fetch, tmp_path, monkeypatch
):
    usgs, paid = item("usgs-l8", **OLI), item("es-landsat", **OLI)
    (page := tmp_path / "login.tif").write_text("<!DOCTYPE html><html>Sign in</html>")
    usgs["assets"]["red"]["href"] = str(page)
    paid["assets"]["red"]["href"] = "s3://usgs-landsat/red.TIF"
    monkeypatch.setenv("AWS_ENDPOINT_URL", "http://127.0.0.1:1")
    for content in (usgs, paid):
        with pytest.raises(GeosemiError, match=r"AWS_REQUEST_PAYER=requester.*planetary-computer"):
            fetch(content, bands="red")
    del usgs["assets"]["red"]["alternate"]
    with pytest.raises(GeosemiError, match=r"login\.tif needs credentials"):
        fetch(usgs, bands="red")


def test_with_a_payer_usgss_bucket_is_read(item, fetch, tmp_path, monkeypatch):
    usgs = item("usgs-l8", **OLI)
    for key in ("red", "qa_pixel", "qa_radsat"):
        asset = usgs["assets"][key]
        copy = tmp_path / asset["alternate"]["s3"]["href"].removeprefix("s3://")
        copy.parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / asset["href"]).rename(copy)
    with serving(tmp_path) as web:
        monkeypatch.setenv("AWS_ENDPOINT_URL", web.url)
        monkeypatch.setenv("AWS_REQUEST_PAYER", "requester")
        assert bands_of(fetch(usgs, bands="red")) == {"red": reflectance("red")}


def test_southern_landsat_keeps_its_pixels_where_they_are(item, fetch):
    stored = np.arange(10_000, 10_000 + 64**2, dtype=np.uint16).reshape(64, 64)
    south = item("pc-landsat", red=stored)
    with rasterio.open(*fetch(south, bands="red")) as file:
        assert file.crs == "EPSG:32757"
        left, top = ~grid_of(south, "red")[0] @ (file.bounds.left, file.bounds.top - 10_000_000)
        assert (left, top) == pytest.approx((round(left), round(top)), abs=1e-6)
        under = stored[round(top) :, round(left) :][: file.height, : file.width]
        assert file.read(1) == pytest.approx(2.75e-5 * under - 0.2, abs=1e-6)


def test_tier_2_is_used_only_if_asked_for_or_needed(item, fetch):
    second = day(2) | {"landsat:collection_category": "T2"}
    good, poor = (
        item("pc-landsat", red=12_000),
        item("pc-landsat", "LC09_L2SR_2", second, red=14_000),
    )
    with pytest.warns(GeosemiWarning, match="Tier 2.*left out"):
        assert bands_of(fetch(good, poor, bands="red")) == {"red": 0.13}
    with pytest.warns(GeosemiWarning, match="Tier 2.*so it is used"):
        assert bands_of(fetch(poor, bands="red", out="alone")) == {"red": 0.185}
    assert bands_of(fetch(good, poor, bands="red", keep_tier_2=True, out="both")) == {"red": 0.1575}


def test_an_earlier_processing_neither_wins_nor_fills_the_later_ones_clouds(item, fetch):
    scl = np.full((64, 64), 5, np.uint8)
    scl[:12] = 9
    old = item("pc-s2-2024", "S2B_MSIL2A_a", {"s2:processing_baseline": "02.12"}, B04=900)
    new = item("pc-s2-2024", "S2B_MSIL2A_b", B04=1500, SCL=scl)
    with pytest.warns(GeosemiWarning, match="no clear pixel"):
        (pixels,) = read_raster(*fetch(old, new, bands="red"))
    assert np.isnan(pixels[0]).all()
    assert np.unique(pixels[~np.isnan(pixels)]) == pytest.approx([0.05])


def test_a_small_cloud_masks_the_coarse_pixel_that_it_lies_in(item, fetch):
    qa = np.full((1200, 1200), 21824, np.uint16)  # so that it has overviews
    qa[17, 25] |= 0b1000
    scene = item("pc-landsat", side=1200, red=12_000, qa_pixel=qa)
    with pytest.warns(GeosemiWarning, match="no clear pixel"):
        (path,) = fetch(scene, bands="red", resolution=240)
    with rasterio.open(path) as file:
        x, y = grid_of(scene, "red")[0] @ (25.5, 17.5)
        assert np.argwhere(np.isnan(file.read(1))).tolist() == [[*file.index(x, y + 10_000_000)]]


@pytest.mark.parametrize(
    ("name", "bit", "is_clear"),
    [
        ("usgs-l7", 2, False),  # red
        ("usgs-l7", 0, True),  # blue, which is not fetched
        ("usgs-l7", 5, True),  # thermal
        ("usgs-l7", 9, False),  # dropped
        ("usgs-l8", 2, True),
        ("usgs-l8", 3, False),
        ("usgs-l8", 11, False),  # hidden by terrain
    ],
)
def test_saturation_counts_in_the_bands_in_use(item, fetch, name, bit, is_clear):
    scene = item(name, red=OLI["red"], qa_radsat=1 << bit)
    if is_clear:
        assert bands_of(fetch(scene, bands="red")) == {"red": reflectance("red")}
    else:
        with pytest.raises(GeosemiError, match="cloudy on every date"):
            fetch(scene, bands="red")


def test_copernicus_gets_four_connections():
    content = read_item("pc-s2-2024", False) | {"geometry": None}
    assert item_choice.threads_for([pystac.Item.from_dict(content)]) == 8
    content["assets"]["B04"]["href"] = "s3://eodata/B04.jp2"
    assert item_choice.threads_for([pystac.Item.from_dict(content)]) == 4


@needs_real_data
def test_copernicuss_assets_are_understood():
    found = stac_assets.observe(
        pystac.Item.from_dict(read_item("cdse-l2a-api-1", True)), None, False
    )
    assert found.keys[2:4] + found.keys[-1:] == ["B04_10m", "B05_20m", "SCL_20m"]
    assert {band.scaling for band in found.bands} == {(1e-4, -0.1)}


@pytest.fixture(scope="module")
def large(tmp_path_factory):
    """Three dates of 3,072 px in tiles of 512, on a server that counts what it sends."""
    folder = tmp_path_factory.mktemp("large")
    red = np.random.default_rng(0).integers(1200, 1500, (3072, 3072), np.uint16)
    with serving(folder) as web:
        first = with_pixels(read_item("pc-s2-2024", False), folder, web.url, 3072, B04=red)
        items = []
        for n in (1, 2, 3):
            (folder / f"S2B_MSIL2A_{n}0").symlink_to(folder / first["id"])
            items.append(json.loads(json.dumps(first).replace(first["id"], f"S2B_MSIL2A_{n}0")))
            items[-1]["properties"] |= day(n)
        yield web, items, red


@pytest.mark.parametrize(
    ("box", "settings", "tiles"),
    [
        ((400, 400, 700, 700), {}, 4),
        ((300, 1100, 2900, 1400), {}, 6),  # two files, which share no tile
        ((300, 300, 2900, 2900), {"resolution": 40}, 4),
    ],
)
def test_the_announced_download_is_what_the_server_sends(
    large, fetch, messages, box, settings, tiles
):
    web, items, red = large
    forget_remote_files()
    web.bytes_sent()
    paths = fetch(*items, box=box, bands="red", **settings)
    sent, announced = web.bytes_sent(), 1e6 * float(re.search(r"(\S+) MB", messages.text)[1])
    assert 1 / 1.5 < announced / sent < 1.5
    assert sent < 1.2 * len(items) * tiles * 1.5 * 512**2  # each tile once
    for path in () if settings else paths:
        with rasterio.open(path) as file:
            left, top = map(round, ~grid_of(items[0], "B04")[0] @ file.transform @ (0, 0))
            under = red[top:, left:][: file.height, : file.width]
            assert np.allclose(file.read(1), under / 1e4 - 0.1, atol=1e-6)
            assert (left + file.width) % 512 == 0 or path == paths[-1]
