"""`fetch` against a STAC API on loopback, with COGs over HTTP."""

import json
import warnings
from datetime import UTC, datetime
from itertools import pairwise

import numpy as np
import pystac
import pytest
import rasterio
import shapely
from affine import Affine
from rasterio import warp

import geosemi
import stac_api
from datasets_ingest.rasters.gdal import forget_remote_files
from datasets_ingest.rasters.ground import as_crs
from datasets_ingest.schema.sensors import Scaling
from datasets_ingest.sources import areas, composites, item_choice, offsets, stac, stac_assets
from geosemi import GeosemiError, GeosemiWarning
from geosemi.cli import main
from product_support import PRODUCTS
from servers import serving
from support import needs_real_data, read_raster, write_features, write_raster
from tutorials import commands, fill_in, with_flags

WEST, EAST = "EPSG:32631", "EPSG:32632"
BOX = (5.996, 45.0, 6.003, 45.005)  # across the border of the two zones
SIDE, BANDS = 120, {"B04": ("red", 10), "B11": ("swir16", 20)}
# The day, the zone, the baseline, and what Earth Search says of the offset, if it is the source.
ITEMS = [
    ("06-01", WEST, "02.12", None),
    ("06-06", EAST, "05.09", None),
    ("06-11", WEST, "05.09", "applied"),
    ("07-01", EAST, "05.09", "left in"),
    ("07-06", WEST, "05.09", "applied, but said not to be"),
    ("07-11", WEST, "02.12", None),
]


def corner(crs):
    (x,), (y,) = warp.transform("EPSG:4326", crs, [BOX[0] - 0.003], [BOX[3] + 0.002])
    return 20 * (x // 20), 20 * (y // 20)


def write_item(folder, url, number, day, crs, baseline, claim):
    """Returns the item, and each band's reflectance and transform, with NaN for clouds."""
    random, (left, top) = np.random.default_rng(number), corner(crs)
    scl = random.choice([4, 5, 3, 9, 0], (SIDE // 2,) * 2, p=[0.5, 0.3, 0.05, 0.1, 0.05])
    offset = 1000 * (baseline > "04" and claim in (None, "left in"))
    assets, truth = {}, {}
    for key, (common, metres) in (BANDS | {"SCL": ("scl", 20)}).items():
        transform, side = Affine(metres, 0, left, 0, -metres, top), SIDE * 10 // metres
        bright = 2000 * (np.arange(side) > side // 2)
        values = random.integers(200, 700, (side, side)) + bright
        stored = scl.astype(np.uint8) if key == "SCL" else (values + offset).astype(np.uint16)
        write_raster(folder / f"{number}/{key}.tif", stored, transform, crs, "COG", nodata=0)
        is_clear = np.isin(scl, (4, 5)).repeat(20 // metres, 0).repeat(20 // metres, 1)
        truth[key] = np.where(is_clear, values / 10_000, np.nan), transform, crs
        asset = {"href": f"{url}/{number}/{key}.tif?sig=hunter2", "roles": ["data"]}
        asset |= {"type": "image/tiff; application=geotiff; profile=cloud-optimized"}
        asset |= {"proj:shape": [side, side], "proj:transform": list(transform)[:6]}
        if claim and key != "SCL":
            band = {"nodata": 0, "data_type": "uint16", "scale": 1e-4, "offset": -0.1}
            asset["raster:bands"] = [band]
        assets[common if claim else key] = asset
    ring = warp.transform_geom(crs, "EPSG:4326", shapely.box(left, top - 1200, left + 1200, top))
    properties = {"datetime": f"2023-{day}T10:30:00Z", "platform": "sentinel-2b"}
    properties |= {
        "proj:epsg": int(crs[5:]),
        "s2:processing_baseline": baseline,
        "eo:cloud_cover": 15,
    }
    properties |= {"earthsearch:boa_offset_applied": claim == "applied"} if claim else {}
    item = {"type": "Feature", "stac_version": "1.0.0", "id": f"S2B_{number}_L2A", "links": []}
    item |= {"stac_extensions": ["https://stac-extensions.github.io/projection/v1.1.0/schema.json"]}
    item |= {"collection": "sentinel-2-l2a", "geometry": ring, "properties": properties}
    return item | {"bbox": shapely.geometry.shape(ring).bounds, "assets": assets}, truth


@pytest.fixture(scope="module")
def catalog(tmp_path_factory):
    folder = tmp_path_factory.mktemp("catalog")
    with serving(folder, stac_api.__file__) as web:
        made = [write_item(folder, web.url, n, *row) for n, row in enumerate(ITEMS)]
        items, truths = map(list, zip(*made, strict=True))
        items.append(items[0] | {"id": "S2B_0_again_L2A"})  # one overpass must count once
        collection = {"type": "FeatureCollection", "features": items}
        (folder / "items.json").write_text(json.dumps(collection))
        yield web, folder, truths


@pytest.fixture
def fetch(catalog, tmp_path, monkeypatch):
    monkeypatch.setenv("GEOSEMI_S3_RETRY_SECONDS", "0")
    catalog[0].refuse()
    warnings.simplefilter("ignore", GeosemiWarning)
    usual = {"catalog": f"{catalog[0].url}/api", "collection": "sentinel-2-l2a", "aoi": BOX}
    usual |= {"datetime": "2023-06/2023-07", "bands": "B04,swir1", "out": tmp_path / "out"}
    return lambda **settings: geosemi.fetch(**usual | settings)


def numpys_median(path, truths, key):
    """Each pixel's centre is looked up in each item, without GDAL's warper."""
    with rasterio.open(path) as file:
        rows, columns = np.indices(file.shape).reshape(2, -1) + 0.5
        centres, crs, shape = file.transform @ (columns, rows), file.crs, file.shape
    layers, is_near_an_edge = [], np.zeros(len(rows), bool)
    for values, transform, own_crs in (truth[key] for truth in truths):
        x, y = ~transform @ np.array(warp.transform(crs, own_crs, *centres))
        layers.append(values[y.astype(int), x.astype(int)])
        is_near_an_edge |= (np.abs(np.array([x, y]) % 1 - 0.5) > 0.48).any(axis=0)
    with warnings.catch_warnings(action="ignore"):
        return np.nanmedian(layers, axis=0).reshape(shape), ~is_near_an_edge.reshape(shape)


@pytest.mark.parametrize("periods", [[slice(6)], [slice(3), slice(3, 6)]])
def test_a_composite_is_numpys_median_of_the_clear_pixels(fetch, catalog, tmp_path, periods):
    with pytest.warns(GeosemiWarning) as said:
        (path,) = fetch(periods=len(periods))
    assert "S2B_4_L2A declares an offset that its pixels do not have" in str(said[0].message)
    ours = iter(read_raster(path))
    for period in periods:
        for key in BANDS:
            expected, is_sure = numpys_median(path, catalog[2][period], key)
            np.testing.assert_allclose(next(ours)[is_sure], expected[is_sure], atol=1e-6)
            assert is_sure.mean() > 0.7
    record = (tmp_path / "out/fetch.json").read_text()
    assert len(json.loads(record)["items"]) == 6
    assert "hunter2" not in record


def test_a_stopped_fetch_continues_with_the_same_pixels(fetch, catalog, tmp_path, monkeypatch):
    (whole,) = fetch(out=tmp_path / "whole", catalog=catalog[1] / "items.json", bands="red")
    monkeypatch.setattr(composites, "FILE_SIDE", 48)
    monkeypatch.setattr(composites, "STACK_BYTES", 5000)
    paths = fetch(bands="red")
    (lost := tmp_path / "out/images/composite_1_1.tif").unlink()
    catalog[0].refuse(404, pattern="/1/B04")
    forget_remote_files()
    with pytest.raises(GeosemiError, match=r"1/B04\.tif is missing") as raised:
        fetch(bands="red")
    assert "hunter2" not in str(raised.value)
    assert not lost.exists()
    stamps = {path: path.stat().st_ino for path in lost.parent.iterdir()}
    catalog[0].refuse(503, times=2, pattern="search")
    assert fetch(bands="red") == paths
    assert all(path.stat().st_ino == stamp for path, stamp in stamps.items())
    a, b, c, d = (read_raster(path)[0] for path in paths)
    assert np.mean(np.block([[a, b], [c, d]]) == read_raster(whole)[0]) > 0.98
    with pytest.raises(GeosemiError, match="a fetch with another --bands"):
        fetch()


def test_the_tutorial_goes_from_a_catalogue_and_points_to_areas(catalog, tmp_path, monkeypatch):
    catalog[0].refuse()
    monkeypatch.chdir(tmp_path)
    grid = (Affine(10, 0, corner(WEST)[0], 0, -10, corner(WEST)[1]), WEST)
    cells = np.array([(x + 0.5, y + 0.5) for x in (42, 48, 72, 78) for y in range(42, 80, 6)])
    names = ["dark" if x < 60 else "bright" for x, _ in cells]
    points = tmp_path / "points.gpkg"
    write_features(points, shapely.points(cells), WEST, grid=grid, **{"class": names})
    source = f"--catalog {catalog[0].url}/api --bands red,B11 --datetime 2023 --crs {WEST}"
    here = {"fetch": source.split(), "train": ["--method", "forest"]}

    def answer(x, y):
        return "dark" if x < corner(WEST)[0] + 610 else "bright"

    for _, *words in commands("sentinel-2"):
        main(with_flags(words, here.get(words[0], [])))
        if field := {"suggest": "class", "sample": "reference"}.get(words[0]):
            fill_in(words[words.index("--out") + 1], field, answer)
    with rasterio.open("maps/composite_0_0.tif") as file:
        mapped = [value for (value,) in file.sample(zip(*grid[0] @ cells.T, strict=True))]
    assert mapped == [1 if name == "bright" else 2 for name in names]
    assessment = json.loads((tmp_path / "assessment/assessment.json").read_text())
    assert assessment["oa"]["high"] > assessment["oa"]["low"] > 0.8
    assert [row["name"] for row in assessment["per_class"]] == ["bright", "dark"]
    run = "runs/second"
    assert geosemi.load_model(run).card.bands.radiometry == "Sentinel-2 surface reflectance"


def test_a_model_of_periods_maps_the_same_months_alone(fetch, tmp_path):
    (path,) = fetch(periods=2)
    with rasterio.open(path) as file:
        x = (file.transform @ (np.arange(file.width) + 0.5, 0))[0]
        truth = np.tile(1 + (x > x.mean()), (file.height, 1)).astype(np.uint8)
        labels = write_raster(tmp_path / "truth.tif", truth, file.transform, file.crs)
    data = {"data": tmp_path / "out", "labels": labels}
    run = geosemi.train("segment", method="forest", trees=8, **data).out
    assert geosemi.load_model(run).card.bands.composition.middles == ("2023-06-16", "2023-07-16")

    def mapped(middles):
        with rasterio.open(path, "r+") as file:
            file.update_tags(GEOSEMI_PERIODS=middles)
        return geosemi.predict(run, tmp_path / "out", out=tmp_path / middles)

    assert (read_raster(*mapped("2025-06-01,2025-07-30")) == truth).mean() > 0.8
    with pytest.raises(GeosemiError, match=r"Period 2 .* around 2025-11-15.* the same months"):
        mapped("2025-06-15,2025-11-15")


@pytest.mark.parametrize(
    ("settings", "refusal", "message"),
    [
        ({"datetime": "2019"}, (), "has no item of sentinel-2-l2a from 2019-01-01.*Widen"),
        ({"aoi": "45,5.9,45.1,6"}, (), "longitude first"),
        ({"collection": "sentinel2-l2a"}, (), "Did you mean sentinel-2-l2a"),
        ({"datetime": "2023-06/2023-09", "periods": 2}, (), "No item is left from 2023-08-01"),
        ({"datetime": "June"}, (), "no range of dates"),
        ({"max_cloud_cover": 10}, (), "cloudy on every date"),
        ({"bands": "B08"}, (), r"has no band nir \(B08\)"),
        ({}, (401, 99, "api"), "needs credentials. Set GEOSEMI_STAC_TOKEN"),
        ({}, (403, 99, "tif"), r"\.tif needs credentials"),
    ],
)
def test_bad_input_is_explained(fetch, catalog, tmp_path, settings, refusal, message):
    catalog[0].refuse(*refusal)
    forget_remote_files()
    with pytest.raises(GeosemiError, match=message):
        fetch(**settings)
    assert not list(tmp_path.glob("out/images/*"))


@pytest.mark.parametrize(
    ("spoil", "message"), [("cloud", "cloudy on every date"), ("cut", "truncated")]
)
def test_a_cloudy_area_and_a_truncated_file_leave_no_composite(fetch, tmp_path, spoil, message):
    item, _ = write_item(tmp_path, str(tmp_path), 0, *ITEMS[0])
    (tmp_path / "item.json").write_text(json.dumps(item).replace("?sig=hunter2", ""))
    if spoil == "cut":
        (tmp_path / "0/B04.tif").write_bytes((tmp_path / "0/B04.tif").read_bytes()[:3000])
    else:
        with rasterio.open(tmp_path / "0/SCL.tif", "r+", IGNORE_COG_LAYOUT_BREAK="YES") as file:
            file.write(0 * file.read() + 9)
    with pytest.raises(GeosemiError, match=message):
        fetch(catalog=tmp_path / "item.json")
    assert not list(tmp_path.glob("out/images/*"))


def test_the_planetary_computers_addresses_are_signed_anew(catalog, monkeypatch):
    from planetary_computer.settings import Settings

    catalog[0].refuse()
    monkeypatch.setattr(Settings.get(), "sas_url", f"{catalog[0].url}/token")
    href = "https://account.blob.core.windows.net/container/a.tif"
    assert stac.signed(f"{href}?sig=expired") == f"{href}?sig=hunter2"


@needs_real_data
@pytest.mark.parametrize(
    ("pattern", "red", "nir", "scaling", "quality"),
    [
        ("stac/LC08*", "red", "nir08", (2.75e-5, -0.2), {"QA_PIXEL", "QA_RADSAT"}),
        ("stac/S2A_28QCH*", "B04", "B08", (1e-4, 0), {"SCL"}),
        ("stac/S2B_MSIL2A*", "B04", "B08", (1e-4, 0), {"SCL"}),
        ("safe/*N0509*/stac_item.json", "red", "nir", (1e-4, -0.1), {"SCL"}),
    ],
)
def test_real_items_are_understood_and_read(tmp_path, pattern, red, nir, scaling, quality):
    content = json.loads(next(PRODUCTS.glob(pattern)).read_text())
    found = stac_assets.observe(pystac.Item.from_dict(content), None, False)
    assert (found.keys[2], nir in found.keys, len(found.bands) in (6, 10)) == (red, True, True)
    assert ({band.scaling for band in found.bands}, set(found.quality)) == (
        {Scaling(*scaling)},
        quality,
    )
    assert found.needs_signing == ("S2B" in pattern)

    x, y = shapely.geometry.shape(content["geometry"]).representative_point().coords[0]
    around = Affine(0.001, 0, x - 0.02, 0, -0.001, y + 0.02)
    for key in (red, *found.quality.values()):
        value = 10_000 if key == red else 4 * (key.lower() == "scl")
        path = write_raster(
            tmp_path / f"{key}.tif", np.full((40, 40), value, np.uint16), around, "EPSG:4326"
        )
        content["assets"][key]["href"] = str(path)
    (tmp_path / "item.json").write_text(json.dumps(content | {"links": []}))
    settings = {"aoi": (x, y, x + 0.002, y + 0.002), "datetime": "2019/2023", "bands": "red"}
    (path,) = geosemi.fetch(catalog=tmp_path / "item.json", out=tmp_path / "out", **settings)
    assert read_raster(path) == pytest.approx(10_000 * scaling[0] + scaling[1], abs=1e-6)


@pytest.mark.parametrize(
    ("text", "count", "edges"),
    [
        ("2023-12", 1, ["2023-12-01", "2024-01-01"]),
        ("2023-06-01/2023-06-30", 1, ["2023-06-01", "2023-07-01"]),
        ("2023-10/2024-03", 2, ["2023-10-01", "2024-01-01", "2024-04-01"]),
        ("2023-06-01/2023-06-10", 2, ["2023-06-01", "2023-06-06", "2023-06-11"]),
        ("2022,2023", 1, ["2022-01-01", "2023-01-01", "2024-01-01"]),
    ],
)
def test_periods_include_their_last_day(text, count, edges):
    edges = [datetime.fromisoformat(edge).replace(tzinfo=UTC) for edge in edges]
    assert areas.parse_periods(text, count) == list(pairwise(edges))


def test_a_box_may_cross_the_antimeridian():
    shape = areas.read_area("179.99,-17,-179.99,-16.99")
    grid = areas.cover(shape, areas.choose_crs(shape, None), 10, (0, 0), clip=False).grid
    assert 210 < grid.box.width < 220
    assert len(areas.split_at_antimeridian(shape).geoms) == 2


@pytest.mark.filterwarnings("ignore::geosemi.GeosemiWarning")
def test_a_doubtful_item_is_used_only_where_no_other_covers_the_ground(catalog, monkeypatch):
    catalog[0].refuse()
    span = datetime(2023, 1, 1, tzinfo=UTC), datetime(2024, 1, 1, tzinfo=UTC)
    query = stac.Query(f"{catalog[0].url}/api", "sentinel-2-l2a", shapely.box(*BOX), *span)
    good, bare, bright = (stac_assets.observe(i, ["red"], False) for i in stac.search(query)[:3])
    bare, area = (
        bare._replace(quality={}),
        areas.cover(query.area, as_crs(WEST), 10, (0, 0), False),
    )
    monkeypatch.setattr(
        item_choice,
        "with_checked_offset",
        lambda o, area: offsets.CheckedOffset(o, doubt="Odd." * (o is bright)),
    )
    assert item_choice.trusted([good, bare, bright], area, False, False) == [good]
    assert item_choice.trusted([bare], area, False, False) == [bare]
    with pytest.raises(GeosemiError, match=r"Odd.*--exclude.*--allow-mismatch"):
        item_choice.trusted([bright], area, False, False)
