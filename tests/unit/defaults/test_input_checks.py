"""Input is checked against what the model was trained on, and good input is never refused."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import rasterio
import xarray as xr

import geosemi
from datasets_ingest.rasters import borders
from datasets_ingest.schema.bands import varied_bands
from datasets_ingest.schema.sensors import RADIOMETRY_TAG, SENTINEL_2_L1C, SENTINEL_2_L2A
from geosemi import GeosemiError, GeosemiWarning
from patch_support import make_patch, write_patches
from product_support import write_l2a
from scenery import (
    NAMES,
    SPECTRA,
    forest,
    landscape,
    scattered,
    write_image,
    write_points,
    write_project,
    write_tiles,
)
from support import REAL_DATA, ingest_here, needs_real_data, read_raster

pytestmark = pytest.mark.filterwarnings("ignore::geosemi.GeosemiWarning")
PIXELS, TRUTH = landscape(5)


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    folder = tmp_path_factory.mktemp("project")
    scene, points, _ = write_project(folder)
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("GEOSEMI_RUNS", str(folder / "runs"))
        return Path(forest(scene, folder / "run", labels=points).out)


def tags(path):
    with rasterio.open(path) as file:
        return file.tags()


@pytest.mark.parametrize(
    ("pixels", "options", "cause", "way_on"),
    [
        (PIXELS * 12, {}, "--scale, perhaps near 0.08", {"scale": 1 / 12}),
        (PIXELS / np.float32(10_000), {}, "--scale, perhaps near", {"scale": 10_000}),
        (PIXELS + 1000, {}, "Sentinel-2's offset.*--offset -1000", {"offset": -1000}),
        (PIXELS[[2, 1, 0, 3]], {"names": None}, "--bands 3,2,1,4", {"bands": "3,2,1,4"}),
        (PIXELS, {"names": ["pc1", "pc2", "pc3", "pc4"]}, "--bands", {"bands": "1,2,3,4"}),
        (PIXELS, {"metres": 60}, "60 m per pixel", None),
        (PIXELS * np.array([[[3]], [[4]], [[2]], [[1]]], np.uint16), {}, "--match-to", None),
    ],
)
def test_a_scene_that_would_be_mapped_wrongly_is_refused(
    run, tmp_path, pixels, options, cause, way_on
):
    bad = write_image(tmp_path / "in/bad.tif", pixels, 5, **options)
    write_image(tmp_path / "in/good.tif", PIXELS, 6)
    with pytest.raises(GeosemiError, match=f"(?s)1 of 2 inputs.*{cause}.*--allow-mismatch"):
        geosemi.predict(run, tmp_path / "in", out=tmp_path / "maps")
    assert [path.name for path in tmp_path.glob("maps/*.tif")] == ["good.tif"]
    with pytest.raises(GeosemiError, match=cause):
        geosemi.suggest(run, bad, out=tmp_path / "next.gpkg")
    for _ in range(2):  # also once the map is up to date
        with pytest.warns(GeosemiWarning, match="accepted with --allow-mismatch"):
            (insisted,) = geosemi.predict(run, bad, out=tmp_path / "a", allow_mismatch=True)
    assert "accepted with --allow-mismatch" in tags(insisted)["GEOSEMI_WARNINGS"]
    if way_on:
        (mended,) = geosemi.predict(run, bad, out=tmp_path / "b", **way_on)
        assert (read_raster(mended) == TRUTH).mean() > 0.95


def test_arrays_evaluate_and_a_teachers_input_are_checked_too(run, tmp_path):
    model = geosemi.load_model(run)
    with pytest.raises(GeosemiError, match="offset"):
        model.predict(PIXELS + 1000)
    assert model.predict(PIXELS + 1000, allow_mismatch=True).shape == TRUTH.shape
    write_image(tmp_path / "data/images/a.tif", PIXELS + 1000, 5)
    write_image(tmp_path / "data/masks/a.tif", TRUTH, 5, names=None)
    with pytest.raises(GeosemiError, match="offset"):
        geosemi.evaluate(run, data=tmp_path / "data", out=tmp_path / "scores")

    points = write_points(tmp_path / "points.gpkg", TRUTH, scattered(60))
    with pytest.raises(GeosemiError, match="offset"):
        geosemi.train(
            "segment",
            data=write_image(tmp_path / "b.tif", PIXELS + 1000),
            labels=points,
            teacher=run,
        )


def test_a_model_without_spectra_still_notices_the_offset(run):
    model = geosemi.load_model(run)
    earlier = geosemi.Model(model.card.model_copy(update={"spectra": None}), model.network)
    assert (earlier.predict(PIXELS) == TRUTH).mean() > 0.95
    with pytest.raises(GeosemiError, match="--offset -1000"):
        earlier.predict(PIXELS + 1000)


def test_resampling_does_not_let_coarse_imagery_through(run, tmp_path):
    scene = write_image(tmp_path / "a.tif", PIXELS[:, :32, :32], 5, metres=60)
    with pytest.raises(GeosemiError, match="60 m per pixel"):
        geosemi.predict(run, scene, out=tmp_path / "maps", resample=True)


def test_a_classifier_refuses_another_scale(tmp_path):
    data, short = write_patches(tmp_path / "data", 6, dtype="uint16"), {"steps": 1, "width": 4}
    model = geosemi.train("classify", data=data, pretrained=False, batch_size=2, **short).out
    patch = make_patch(1, dtype="uint16") / np.float32(10_000)
    with pytest.raises(GeosemiError, match="Give --scale"):
        geosemi.predict(
            model, write_image(tmp_path / "a.tif", patch, names=None), out=tmp_path / "m"
        )
    with pytest.raises(GeosemiError, match="Give --scale"):
        geosemi.load_model(model).predict(patch)


@pytest.mark.parametrize("spectrum", [*SPECTRA, None])
def test_a_lake_or_a_town_is_not_refused(run, tmp_path, spectrum):
    spectra = [spectrum] * 3 if spectrum is not None else [[4000] * 4, [4100] * 4, SPECTRA[0]]
    scene = write_image(tmp_path / "a.tif", landscape(5, spectra=np.array(spectra))[0], 5)
    assert "GEOSEMI_WARNINGS" not in tags(*geosemi.predict(run, scene, out=tmp_path / "maps"))


def test_a_map_that_collapses_on_the_training_ground_is_refused(run, tmp_path):
    """Each pixel resembles something in the training imagery, so only the ground tells."""
    dry = landscape(spectra=SPECTRA[[1, 1, 1]])[0]
    with pytest.raises(GeosemiError, match="contradicts"):
        geosemi.predict(run, write_image(tmp_path / "dry.tif", dry), out=tmp_path / "maps")
    assert geosemi.predict(run, write_image(tmp_path / "a.tif", dry, 5), out=tmp_path / "maps")
    later = write_image(tmp_path / "later.tif", landscape()[0] + 20)
    assert geosemi.predict(run, later, out=tmp_path / "maps")


@pytest.mark.parametrize(("seed", "basis"), [(0, "common ground"), (5, "as a whole")])
def test_match_to_undoes_a_gain_and_an_offset_in_each_band(run, tmp_path, seed, basis):
    pixels, truth = landscape(seed)
    other = pixels * np.reshape([2, 1.5, 3, 0.5], (4, 1, 1)) + np.reshape(
        [900, 0, 50, 0], (4, 1, 1)
    )
    scene = write_image(tmp_path / "april.tif", other.astype(np.uint16), seed)
    (matched,) = geosemi.predict(run, scene, out=tmp_path / "m", match_to=run.parent / "scene.tif")
    assert (read_raster(matched) == truth).mean() > 0.95
    assert basis in tags(matched)["GEOSEMI_WARNINGS"]


@needs_real_data
def test_the_dry_season_of_chiapas_is_refused_until_it_is_matched(tmp_path):
    folder = REAL_DATA / "change/chiapas"
    november, april = sorted(folder.glob("images/*"))
    labels = {"labels": folder / "polygons_1999.shp", "outside_polygons": "unlabelled"}
    model = forest(november, class_field="class", bands="1,2,3,4,5,6", **labels).out
    with pytest.raises(GeosemiError, match="--match-to"):
        geosemi.predict(model, folder / "images", out=tmp_path)
    (matched,) = geosemi.predict(model, april, out=tmp_path, match_to=november)
    clear, then = read_raster(april)[7:] == 0, read_raster(tmp_path / november.name)
    assert (read_raster(matched) == then)[clear].mean() > 0.5


@pytest.mark.parametrize("cells", [2048, 40])
def test_a_black_border_is_nodata_and_a_shadow_is_not(run, tmp_path, monkeypatch, cells):
    monkeypatch.setattr(borders, "_MOST_CELLS", cells)
    rows, columns = np.indices(TRUTH.shape)
    border = rows + columns < 70
    pixels = np.where(border, 0, PIXELS).astype(np.uint16)
    pixels[:, 100:110, 100:110] = 0
    scene = write_image(tmp_path / "data/images/a.tif", pixels, 5, tiled=True)
    write_image(tmp_path / "data/masks/a.tif", TRUTH, 5, names=None)
    model = geosemi.load_model(run)
    for mapped in (
        read_raster(*geosemi.predict(run, scene, out=tmp_path / "m")),
        model.predict(pixels),
    ):
        assert np.array_equal(mapped.squeeze() == model.card.nodata, border)
    store = ingest_here(tmp_path / "data")
    assert store.manifest.valid_pixels == (~border).sum()
    assert store.manifest.tiles[0].file  # in place, its readers would take the border for ground


def test_a_shadow_that_a_photographs_edge_cuts_is_ground():
    blank = np.zeros((512, 512), bool)
    blank[:20, -8:] = blank[-2:] = True
    assert borders.at_the_edge(blank, np.uint8).sum() == 2 * 512
    assert borders.at_the_edge(blank, np.uint16).sum() == blank.sum()


def test_an_xarrays_bands_are_matched_by_name(run):
    model = geosemi.load_model(run)
    array = xr.DataArray(PIXELS, {"band": list(NAMES)}, ("band", "y", "x"))[::-1]
    for given in (array, array.transpose("y", "x", "band"), array.to_dataset("band")):
        assert np.array_equal(model.predict(given), model.predict(PIXELS))
    with pytest.raises(GeosemiError, match="DataFrame"):
        model.predict(pd.DataFrame(PIXELS[0]))


@pytest.mark.parametrize("colours", [False, True])
def test_masks_that_are_mostly_zero_need_to_say_what_that_is(tmp_path, colours):
    drawn = np.where(np.indices(TRUTH.shape)[0] % 64 < 10, TRUTH, 0).astype(np.uint8)
    palette = np.array([[0, 0, 0], [255, 0, 0], [0, 255, 0], [0, 0, 255]], np.uint8)
    write_image(tmp_path / "data/images/a.tif", PIXELS)
    write_image(
        tmp_path / "data/masks/a.tif", palette.T[:, drawn] if colours else drawn, names=None
    )
    with pytest.raises(GeosemiError, match=r"81% of the masks.*--outside-polygons"):
        ingest_here(tmp_path / "data")
    for choice, classes in (("unlabelled", 3), ("background", 4)):
        assert (
            len(ingest_here(tmp_path / "data", outside_polygons=choice).manifest.legend.classes)
            == classes
        )


def test_partly_tagged_scales_are_refused(tmp_path):
    with rasterio.open(write_tiles(tmp_path / "data", [0, 1]) / "images/t0_0.tif", "r+") as file:
        file.scales, file.offsets = [1e-4] * 4, [-0.1] * 4
    with pytest.raises(GeosemiError, match=r"t1_1.tif has none.*--raw-values"):
        ingest_here(tmp_path / "data")


def test_levels_of_processing_are_not_mixed(tmp_path):
    def write(path, level, number=0):
        with rasterio.open(write_image(path, landscape()[0] / 1e4, number), "r+") as file:
            file.update_tags(**{RADIOMETRY_TAG: level})
        return path

    points = write_points(tmp_path / "points.gpkg", landscape()[1], scattered(60))
    model = forest(write(tmp_path / "data/a.tif", SENTINEL_2_L2A), labels=points).out
    other = write(tmp_path / "data/b.tif", SENTINEL_2_L1C, 1)
    with pytest.raises(GeosemiError, match=r"top-of-atmosphere.*--allow-mismatch"):
        geosemi.predict(model, other, out=tmp_path / "maps")
    with pytest.raises(GeosemiError, match=r"mixes.*--allow-mismatch"):
        forest(tmp_path / "data", labels=points)


def test_a_product_without_metadata_needs_raw_values(tmp_path):
    product = write_l2a(tmp_path / "data/unlabeled")
    (product.rename(product.with_name("scene.SAFE")) / "MTD_MSIL2A.xml").unlink()
    with pytest.raises(GeosemiError, match=r"lacks the metadata.*--raw-values"):
        ingest_here(tmp_path / "data")
    assert ingest_here(tmp_path / "data", raw_values=True).manifest.bands.dtype == "uint16"


def test_a_split_list_that_names_no_image_is_refused(tmp_path):
    (write_tiles(tmp_path / "data", [0, 1]) / "test.txt").write_text("elsewhere\n")
    with pytest.raises(GeosemiError, match="txt looks like a split"):
        ingest_here(tmp_path / "data")


@pytest.mark.parametrize("form", ["{band} (B0{n}) period {date}", "{band}_2023-{date:02}-01", ""])
def test_textures_are_of_every_band_of_a_series(form):
    bands = ["blue", "green", "red", "nir", "swir1", "swir2"]
    names = [
        form.format(band=band, n=n + 2, date=date + 1) or f"band {6 * date + n + 1}"
        for date in range(12)
        for n, band in enumerate(bands)
    ]
    chosen = np.array(varied_bands(names, 12))
    assert (len(set(chosen)), len(set(chosen % 6))) == (12, 6 if form else pytest.approx(6, abs=1))
    assert len(set(chosen // 6)) > 8


def test_the_forest_records_its_textured_bands(tmp_path):
    pixels, truth = landscape()
    names = [f"{name} period {period}" for period in range(12) for name in NAMES]
    scene = write_image(tmp_path / "a.tif", np.tile(pixels, (12, 1, 1)), names=names)
    points = write_points(tmp_path / "points.gpkg", truth, scattered(60))
    card = json.loads(Path(forest(scene, labels=points).out, "model/model.json").read_text())
    for chosen in (card["ensemble"]["forest"]["textured"], card["applicability"]["bands"]):
        assert np.bincount(np.array(chosen) % 4).tolist() == [3, 3, 3, 3]
