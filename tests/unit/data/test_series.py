"""Time series, as users have them."""

from datetime import date, timedelta

import numpy as np
import pytest
import rasterio.shutil
import rasterio.warp
import shapely
import xarray
from rasterio import Affine

import geosemi
import product_support
from datasets_ingest.errors import GeosemiError
from datasets_ingest.rasters import composed
from datasets_ingest.rasters.time_gaps import interpolate
from datasets_ingest.schema.dates import iso, split_date
from datasets_ingest.schema.manifest import Bands
from datasets_ingest.stores.scene_summary import summarise
from datasets_ingest.stores.scenes import open_store
from support import read_classes, read_raster, read_tile, write_features, write_raster
from tutorials import commands

GRID = Affine(10, 0, 700_000, 0, -10, 6_600_000)
TRUTH = np.random.default_rng(0).integers(1, 4, (6, 6), np.uint8).repeat(8, 0).repeat(8, 1)
DAYS = [date(2021, 11, 1) + timedelta(30 * n) for n in range(6)]  # over New Year


def seen(day, truth=TRUTH):
    """Red and near-infrared. The classes differ only in when they are green."""
    since = (day - date(day.year - (day.month < 8), 11, 1)).days
    green = np.exp(-(((since - (truth * 60.0 - 45)) / 45) ** 2))
    return np.stack([0.2 - 0.1 * green, 0.2 + 0.3 * green]).astype(np.float32)


def files_by_date(folder, days=DAYS, truth=TRUTH):
    for day in days:
        write_raster(folder / f"S2_{day:%Y%m%d}.tif", seen(day, truth), GRID, names=("red", "nir"))
    return folder


def folders_by_date(folder):
    for day in DAYS:
        for name, band in zip(("red", "nir"), seen(day), strict=True):
            write_raster(folder / f"{day}/{name}.tif", band, GRID)


def files_by_variable(folder):
    for number, name in enumerate(("red", "nir")):
        stack = np.stack([seen(day)[number] for day in DAYS])
        write_raster(folder / f"{name}.tif", stack, GRID, names=[f"X{d:%Y.%m.%d}" for d in DAYS])


def dated_stack(folder, days=DAYS):
    names = [f"{day:%Y%m%d}_T31TEK_{band}" for day in days for band in ("B4", "B8")]
    return write_raster(folder / "a.tif", np.concatenate([*map(seen, days)]), GRID, names=names)


def cube(folder, name="a.nc", **saving):
    import rioxarray  # noqa: F401

    centres = np.arange(48) + 0.5
    coordinates = {"x": GRID.c + 10 * centres, "y": GRID.f - 10 * centres}
    coordinates["time"] = np.array(DAYS, "datetime64[ns]")
    values = np.stack([*map(seen, DAYS)], axis=1)
    variables = {n: (("time", "y", "x"), v) for n, v in zip(("red", "nir"), values, strict=True)}
    data = xarray.Dataset(variables, coordinates).rio.write_crs("EPSG:2154").sortby("y")
    folder.mkdir(parents=True)
    (data.to_zarr if name.endswith("zarr") else data.to_netcdf)(folder / name, **saving)


def ingest(folder, **flags):
    if "labels" not in flags:
        flags["labels"] = write_raster(folder.parent / "truth.tif", TRUTH, GRID)
    return open_store(geosemi.ingest(folder, folder.parent / "store", engine="local", **flags))


@pytest.mark.parametrize(
    ("write", "flags"),
    [
        (files_by_date, {"dates": "series"}),
        (folders_by_date, {"dates": "series"}),
        (files_by_variable, {}),
        (dated_stack, {}),
        (cube, {}),
        (lambda folder: cube(folder, "a.zarr", consolidated=False), {}),
    ],
)
def test_every_form_gives_the_same_series(tmp_path, write, flags):
    write(tmp_path / "d")
    store = ingest(tmp_path / "d", index="ndvi", **flags)
    how, pixels = store.manifest.bands.composition, read_tile(store)[0].reshape(6, 3, 48, 48)
    assert len(store.manifest.tiles) == 1
    assert how.steps == tuple(map(str, DAYS))
    red, nir = np.stack([*map(seen, DAYS)], axis=1)
    order = [1, 0] if how.bands[0] == "nir" else [0, 1]
    np.testing.assert_array_equal(pixels[:, order], np.stack([red, nir], axis=1))
    np.testing.assert_allclose(pixels[:, 2], (nir - red) / (nir + red), atol=1e-6)
    assert (read_classes(store) == TRUTH).all()


def test_dated_files_with_shared_labels_are_asked_about(tmp_path):
    files_by_date(tmp_path / "d")
    with pytest.raises(GeosemiError, match=r"--dates series .* --dates separate"):
        ingest(tmp_path / "d")
    assert len(ingest(tmp_path / "d", dates="separate").manifest.tiles) == 6


def test_a_stack_can_be_separate_dates(tmp_path):
    dated_stack(tmp_path / "d")
    store = ingest(tmp_path / "d", dates="separate")
    assert [tile.name for tile in store.manifest.tiles] == [f"a_{day}" for day in DAYS]
    np.testing.assert_array_equal(read_tile(store, 2)[0], seen(DAYS[2]))


@pytest.mark.parametrize("seed", range(5))
def test_gaps_are_filled_as_numpy_interpolates(seed):
    random = np.random.default_rng(seed)
    days, steps = (sorted(738_000 + random.choice(90, n, replace=False)) for n in (9, 7))
    values = np.where(random.random((9, 40)) < 0.5, np.nan, random.random((9, 40)))
    values[4] = 0.5
    expected = [np.interp(steps, np.array(days)[v == v], v[v == v]) for v in values.T]
    found = interpolate(values.astype(np.float32), days, steps)
    np.testing.assert_allclose(found.T, expected, atol=1e-6)


def test_observations_of_one_day_are_averaged():
    values = np.array([[1, np.nan], [3, 5]], np.float32)
    assert interpolate(values, [7, 7], [7]).tolist() == [[2, 5]]


@pytest.mark.parametrize("where", ["files", "band"])
def test_clouds_are_filled_and_counted(tmp_path, where):
    for number, day in enumerate(DAYS):
        cloud = np.full((1, 48, 48), 4, np.float32)
        cloud[:, 8 * number : 8 * number + 8] = 9
        pixels, names = np.where(cloud == 9, 1, seen(day)), ("red", "nir")
        if where == "band":
            pixels, names = np.concatenate([pixels, cloud]), (*names, "SCL")
        else:
            coarse = cloud[:, ::2, ::2].astype(np.uint8)
            write_raster(tmp_path / f"d/clouds/{day}.tif", coarse, GRID @ Affine.scale(2))
        write_raster(tmp_path / f"d/S2_{day}.tif", pixels, GRID, names=names)
    source = "SCL" if where == "band" else tmp_path / "d/clouds"
    store = ingest(tmp_path / "d", dates="series", cloud_mask=f"{source}=8,9")
    pixels = read_tile(store)[0].reshape(6, 2, 48, 48)
    assert store.manifest.valid_pixels == 48 * 48
    between = (seen(DAYS[1]) + seen(DAYS[3])) / 2
    np.testing.assert_allclose(pixels[2, :, 16:24], between[:, 16:24], atol=1e-6)
    assert "16.7% of the series' values are gaps" in summarise(store.manifest)


@pytest.fixture(scope="module")
def model(tmp_path_factory):
    folder = tmp_path_factory.mktemp("series")
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("GEOSEMI_RUNS", str(folder))
        data = {"data": files_by_date(folder / "d"), "dates": "series", "index": "ndvi"}
        labels = write_raster(folder / "truth.tif", TRUTH, GRID)
        return geosemi.train("segment", labels=labels, method="forest", trees=8, **data).out


def test_a_model_maps_each_other_year_by_season(tmp_path, model):
    days = [date(2023, 9, 20) + timedelta(17 * n) for n in range(36)]
    maps = geosemi.predict(model, files_by_date(tmp_path / "new", days), out=tmp_path / "maps")
    assert [uri.rpartition("/")[2] for uri in maps] == ["S2_2023-2024.tif", "S2_2024-2025.tif"]
    assert all((read_raster(uri) == TRUTH).mean() > 0.95 for uri in maps)


def test_one_more_date_shifts_no_band(tmp_path, model):
    stack = dated_stack(tmp_path / "new", [date(2021, 8, 20), *DAYS])
    (uri,) = geosemi.predict(model, stack, out=tmp_path / "maps")
    assert (read_raster(uri) == TRUTH).mean() > 0.95


def test_a_missing_season_is_refused(tmp_path, model):
    with pytest.raises(GeosemiError, match="no image within 35 days of 2022-03-01 to 2022-03-31"):
        geosemi.predict(model, files_by_date(tmp_path / "new", DAYS[:3]), out=tmp_path / "maps")


def test_fine_tuning_composes_as_the_model_does(tmp_path):
    labels = write_raster(tmp_path / "truth.tif", TRUTH, GRID)
    how = {"labels": labels, "method": "supervised", "steps": 2, "window": 32, "pretrained": False}
    data = {"data": files_by_date(tmp_path / "d"), "dates": "series", "index": "ndvi"}
    first = geosemi.train("segment", **data, **how).out
    later = files_by_date(
        tmp_path / "new", [date(2023, 10, 20) + timedelta(25 * n) for n in range(8)]
    )
    second = geosemi.train("segment", data=later, init_from=first, **how).out
    ours, theirs = (geosemi.load_model(run).card.bands for run in (second, first))
    assert (ours.names, ours.composition) == (theirs.names, theirs.composition)


def test_evaluate_composes_as_the_model_does(tmp_path, model):
    days = [day + timedelta(365) for day in DAYS]
    labels = write_raster(tmp_path / "truth.tif", TRUTH, GRID)
    data = {"data": files_by_date(tmp_path / "new", days), "labels": labels, "allow_overlap": True}
    assert geosemi.evaluate(model, out=tmp_path / "scores", **data).metrics["test"]["miou"] > 0.9


def two_years_of_points(folder, **times):
    places = [shapely.Point(x + 0.5, y + 0.5) for y in (4, 20, 44) for x in (4, 20, 44)]
    fields = {name: np.repeat(cells, 9).tolist() for name, cells in times.items()}
    fields["class"] = [1] * 9 + [2] * 9
    return write_features(folder / "points.gpkg", places * 2, grid=(GRID, "EPSG:2154"), **fields)


@pytest.mark.parametrize(
    "times",
    [
        {"start": ["2021-10-01", "2022-10-01"], "end": ["2022-09-30", "2023-09-30"]},
        {"Survey date": ["15/01/2022", "03/02/2023"]},
        {"date": [44576, 44960.5]},  # those days, as a spreadsheet counts them
    ],
)
def test_a_label_applies_only_to_its_year(tmp_path, times):
    files_by_date(tmp_path / "d", [*DAYS, *(day + timedelta(365) for day in DAYS)])
    points = two_years_of_points(tmp_path, **times)
    tiles = ingest(tmp_path / "d", dates="series", labels=points).manifest.tiles
    assert [(t.name, t.labels.counts) for t in tiles] == [
        ("S2_2021-2022", {1: 9}),
        ("S2_2022-2023", {2: 9}),
    ]


def test_a_dated_label_goes_to_the_nearest_scene(tmp_path):
    files_by_date(tmp_path / "d", DAYS[:3])
    points = two_years_of_points(tmp_path, date=["2021-11-05", "2021-12-28"])
    tiles = ingest(tmp_path / "d", dates="separate", labels=points).manifest.tiles
    assert [tile.labels.counts for tile in tiles] == [{1: 9}, {}, {2: 9}]


@pytest.mark.parametrize(
    ("cells", "cause"),
    [
        (["01/02/2022", "03/02/2022"], "either way round"),
        (["spring", "2022-01-01"], "which is no date"),
        (["2012-01-01", "2013-01-01"], "of another time"),
    ],
)
def test_unusable_dates_name_the_way_on(tmp_path, cells, cause):
    data = {"dates": "series", "labels": two_years_of_points(tmp_path, date=cells)}
    with pytest.raises(GeosemiError, match=f"{cause}.*--date-field none"):
        ingest(files_by_date(tmp_path / "d"), **data)
    assert ingest(tmp_path / "d", date_field="none", **data).manifest.tiles[0].labels.counts


@pytest.mark.parametrize(
    ("name", "day"),
    [
        ("S2A_MSIL2A_20190212T192651_N0212_R013_T07HFE_20201007T160857", "2019-02-12"),
        ("LC08_L2SP_098084_20210503_20210508_02_T1", "2021-05-03"),
        ("HLS.S30.T31TEK.2023180T103629.v2.0", "2023-06-29"),
        ("MOD13Q1.A2021001.h12v10", "2021-01-01"),
        ("ndvi_2021_6_3", "2021-06-03"),
        ("ndvi_2021-06", "2021-06-15"),
        ("September2021", "2021-09-15"),
        ("06-2014-1015-6335-LA93-0M50-E080", None),
        ("tile_2048_512", None),
    ],
)
def test_dates_in_names(name, day):
    assert ((time := split_date(name).time) and iso(time)) == day


@pytest.mark.parametrize(
    ("variables", "view"),
    [
        (("B02", "B03", "B04", "B08"), ["B04 2021-12-01", "B03 2021-12-01", "B02 2021-12-01"]),
        (("VV", "VH", "ndvi"), ["ndvi 2022-03-31", "ndvi 2022-01-30", "ndvi 2021-12-01"]),
    ],
)
def test_the_view_is_chosen_by_meaning(variables, view):
    names = [f"{name} {day}" for day in DAYS for name in variables]
    mean = [1.0 - ("12-01" in name) for name in names]
    bands = Bands(names=names, dtype="float32", mean=mean, std=mean)
    assert [names[position] for position in bands.view] == view


def test_wide_striped_files_are_read_from_tiled_copies(tmp_path, monkeypatch):
    truth, copies, copy = np.tile(TRUTH, (1, 25)), [], rasterio.shutil.copy
    monkeypatch.setattr(rasterio.shutil, "copy", lambda *a, **k: copies.append(copy(*a, **k)))
    monkeypatch.setattr(composed, "_MOST_VALUES", 48 * 100 * 12)
    labels = write_raster(tmp_path / "truth.tif", truth, GRID)
    store = ingest(files_by_date(tmp_path / "d", truth=truth), labels=labels, dates="series")
    assert len(copies) == 2 * len(DAYS)  # one for the survey of its bands, and one for the store
    assert np.array_equal(read_tile(store)[0], np.concatenate([seen(d, truth) for d in DAYS]))


def test_the_crop_tutorial_on_products(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for seed in range(4):  # each has other ground, and only the first has the labels' classes
        cloud = np.s_[:24, 24 * seed : 24 * seed + 24] if seed else np.s_[:0]
        product_support.write_l2a(tmp_path / "scenes", seed=seed, cloud=cloud)
    truth, places = product_support.ground()[1], np.mgrid[8:96:16, 8:96:16].reshape(2, -1)
    xs, ys = product_support.grid() @ (places[::-1] + 0.5)
    degrees = rasterio.warp.transform(product_support.UTM, "EPSG:4326", xs, ys)
    rows = [f"{x},{y},{value}\n" for x, y, value in zip(*degrees, truth[*places], strict=True)]
    (tmp_path / "points.csv").write_text("".join(["longitude,latitude,class\n", *rows]))
    for _, *words in commands("crop-map")[1:]:
        geosemi.main(words)
    (mapped,) = (tmp_path / "maps").glob("*.tif")
    assert (read_raster(mapped)[0] == truth).mean() > 0.9
