import subprocess
import sys
from dataclasses import replace
from xml.etree import ElementTree

import numpy as np
import pytest
import rasterio
import rasterio.shutil
import torch
from affine import Affine
from sklearn.metrics import confusion_matrix

import geosemi
from datasets_ingest.schema.geometry import Box
from datasets_ingest.schema.legend import NODATA
from geosemi.inference.image_input import ImageInput
from geosemi.inference.input_checks import Check
from geosemi.inference.segmentation import sliding_window
from geosemi.inference.segmentation.scenes import Block, MapJob, map_scene
from geosemi.inference.segmentation.sliding_window import PredictConfig
from support import (
    ingest_here,
    make_model,
    make_scene,
    place,
    read_raster,
    write_raster,
    write_scene,
)

CPU = torch.device("cpu")


def stitch(model, pixels, valid, threads=1, **config):
    scene = Box(0, 0, *valid.shape)
    result, visits = np.zeros((2, *valid.shape), "uint8"), np.zeros(valid.shape, int)
    windows = model.sliding(PredictConfig(precision="float32", **config), CPU, threads)
    for piece in windows.pieces(
        scene, lambda b: (pixels[:, *b.within(scene)], valid[b.within(scene)]), confidence=True
    ):
        result[:, *piece.box.within(scene)] = piece.indices, piece.confidence
        visits[piece.box.within(scene)] += 1
    assert (visits == 1).all()
    return result


def probabilities(model, pixels):
    with torch.no_grad():
        return model.network((torch.from_numpy(pixels)[None] - 110.0) / 50)[0].softmax(0).numpy()


@pytest.mark.parametrize("seed", range(12))
def test_a_per_pixel_model_gives_the_same_map_tiled_as_whole(seed, monkeypatch):
    monkeypatch.setattr(sliding_window, "PANEL_BYTES", 1)  # the narrowest panels
    random = np.random.default_rng(seed)
    shape = random.choice([1, 31, 48, 49, 130, 257], 2)
    pixels, valid = (
        random.integers(256, size=(3, *shape), dtype="uint8"),
        random.random(shape) > 0.1,
    )
    valid[:, 40:120] = False
    model = make_model(per_pixel=True)
    indices, confidence = stitch(model, pixels, valid, overlap=[0, 0.25, 0.75][seed % 3])
    whole = probabilities(model, pixels)
    assert np.array_equal(indices, np.where(valid, whole.argmax(0), NODATA))
    assert np.abs(confidence - np.where(valid, 100 * whole.max(0), 255)).max() < 0.51


@pytest.mark.parametrize("shape", [(48, 48), (33, 47)])
def test_tta_is_the_mean_over_eight_turns_and_the_model_remembers_it(shape):
    model, pixels, valid = make_model(), make_scene(shape=shape)[0], np.ones(shape, bool)
    votes = 0
    for quarters in range(4):
        for step in (1, -1):
            turned = np.rot90(pixels[..., ::step], quarters, (1, 2)).copy()
            votes += np.rot90(probabilities(model, turned), -quarters, (1, 2))[..., ::step] / 8
    indices, confidence = result = stitch(model, pixels, valid, tta=True)
    assert (indices == votes.argmax(0)).mean() > 0.999
    assert np.abs(confidence - 100 * votes.max(0)).max() < 0.51
    remembering = replace(model, card=model.card.model_copy(update={"tta": True}))
    assert np.array_equal(stitch(remembering, pixels, valid), result)
    assert not np.array_equal(stitch(remembering, pixels, valid, tta=False), result)


def test_blending_is_a_weighted_mean_of_windows_whatever_the_panels_and_threads(monkeypatch):
    model, pixels = make_model(), make_scene(shape=(100, 300))[0]
    tent = np.minimum(np.arange(48) + 0.5, 47.5 - np.arange(48))
    votes = np.zeros((3, 100, 300))
    for top in (0, 36, 52):
        for left in (*range(0, 252, 36), 252):
            where = np.s_[:, top : top + 48, left : left + 48]
            votes[where] += probabilities(model, pixels[where]) * np.outer(tent, tent)
    monkeypatch.setattr(sliding_window, "PANEL_BYTES", 1)
    indices, confidence = result = stitch(model, pixels, np.ones((100, 300), bool))
    assert len(np.unique(indices)) > 1
    assert (indices == votes.argmax(0)).mean() > 0.9999  # float32 may round a tie the other way
    assert np.abs(confidence - 100 * votes.max(0) / votes.sum(0)).max() < 0.51
    assert np.array_equal(stitch(model, pixels, np.ones((100, 300), bool), threads=3), result)


@pytest.mark.parametrize(
    ("values", "ignored", "dtype", "nodata"),
    [
        ((1, 2, 3), (0,), "uint8", 0),
        ((0, 1, 2), (), "uint8", 255),
        ((1, 255), (), "uint8", 0),
        ((0, 255), (), "uint8", 254),
        ((11100, 31000), (), "uint16", 255),
    ],
)
def test_a_map_is_a_cog_on_the_inputs_grid_in_the_users_values(
    tmp_path, values, ignored, dtype, nodata
):
    model, pixels = (
        make_model(values, ignored=ignored, per_pixel=True),
        make_scene(shape=(530, 70))[0],
    )
    pixels[:, :20] = 0
    transform = place() @ Affine.rotation(20)
    source = write_raster(tmp_path / "in.tif", pixels, transform, nodata=0)
    config = PredictConfig(confidence=True, precision="float32")
    job = MapJob(ImageInput(str(source)), f"{tmp_path}/out.tif", f"{tmp_path}/out.confidence.tif")
    map_scene(job, model.card, model.sliding(config, CPU))
    expected = np.take(values, probabilities(model, pixels).argmax(0))
    expected[:20] = nodata
    with rasterio.open(job.map) as file:
        assert (file.crs, file.transform, file.nodata, file.dtypes[0]) == (
            "EPSG:2154",
            transform,
            nodata,
            dtype,
        )
        assert file.tags(ns="IMAGE_STRUCTURE")["LAYOUT"] == "COG"
        assert file.overviews(1) == [2]
        assert file.colormap(1)[values[1]] == (*model.card.legend.classes[1].rgb, 255)
        assert np.array_equal(file.read(1), expected)
    with rasterio.open(job.confidence) as file:
        assert file.transform == transform
        assert np.array_equal(file.read_masks(1) == 0, expected == nodata)


def test_gdal_reads_class_names_as_typed(tmp_path):
    write_scene(tmp_path / "d", "a")
    (tmp_path / "d/classes.yaml").write_text('1: <b>&"é\n2: $x^$\n3: c\n')
    model = make_model()
    card = model.card.model_copy(update={"legend": ingest_here(tmp_path / "d").manifest.legend})
    job = MapJob(ImageInput(str(tmp_path / "d/images/a.tif")), str(tmp_path / "map.tif"))
    map_scene(job, card, model.sliding(PredictConfig(), CPU))
    rasterio.shutil.copy(job.map, tmp_path / "copy.vrt", driver="VRT")
    rows = ElementTree.parse(tmp_path / "copy.vrt").findall(".//GDALRasterAttributeTable/Row")
    assert [(row[0].text, row[1].text) for row in rows] == [
        ("1", '<b>&"é'),
        ("2", "$x^$"),
        ("3", "c"),
    ]
    categories = ElementTree.parse(tmp_path / "copy.vrt").findall(".//CategoryNames/Category")
    assert [category.text for category in categories] == [None, '<b>&"é', "$x^$", "c"]


@pytest.mark.parametrize(("metres", "advised"), [(0.05, True), (0.2, True), (2, True), (10, False)])
def test_resampling_is_advised_only_where_it_can_help(metres, advised):
    try:
        (warning,) = Check("a.tif").resolution(metres, 0.5)
    except geosemi.GeosemiError as error:
        warning = str(error)
    assert ("--allow-mismatch" in warning) == (metres in (0.05, 10))
    assert ("--resample" in warning) == advised


def test_each_valid_labelled_pixel_is_scored_once_in_its_own_split(tmp_path):
    pixels, mask = write_scene(tmp_path / "d", "a", shape=(130, 400), values=(1, 2, 3, 255))
    pixels[:, 100:] = 0
    write_raster(tmp_path / "d/images/a.tif", pixels, nodata=0)
    store, model = ingest_here(tmp_path / "d"), make_model()
    scored = tuple(
        Block(area.split, area.box, store.files(area), 0) for area in store.manifest.areas
    )
    job = MapJob(ImageInput(store.files(0).image), str(tmp_path / "map.tif"), scored=scored)
    confusions = map_scene(job, model.card, model.sliding(PredictConfig(), CPU))
    predicted = read_raster(job.map)[0]
    for split, box, *_ in scored:
        pair = (plane[:100, box.left : box.right].ravel() for plane in (mask, predicted))
        assert np.array_equal(confusions[split, 0], confusion_matrix(*pair, labels=[1, 2, 3]))
    assert sum(confusions.values()).sum() == (mask[:100] != 255).sum()


def test_a_saved_model_predicts_the_same_without_ray_or_mlflow(tmp_path):
    model, pixels = make_model(), make_scene(dtype="float32")[0] * 250
    pixels[0, 0, 0] = np.nan
    model.save(str(tmp_path / "model"))
    np.save(tmp_path / "in.npy", pixels)
    script = (
        "import sys; sys.modules.update(ray=None, mlflow=None); import geosemi, numpy;"
        "numpy.save('out.npy', geosemi.load_model('.').predict(numpy.load('in.npy')))"
    )
    subprocess.run([sys.executable, "-c", script], cwd=tmp_path, check=True)
    predicted = np.load(tmp_path / "out.npy")
    assert np.array_equal(predicted, model.predict(pixels))
    assert np.argwhere(predicted == model.card.nodata).tolist() == [[0, 0]]


def test_a_damaged_or_missing_model_is_explained(tmp_path):
    with pytest.raises(geosemi.GeosemiError, match=r"holds no model\.json"):
        geosemi.load_model(tmp_path)
    make_model().save(str(tmp_path))
    (tmp_path / "weights.safetensors").write_bytes(b"cut")
    with pytest.raises(geosemi.GeosemiError, match=r"weights\.safetensors is damaged"):
        geosemi.load_model(tmp_path)


@pytest.mark.parametrize(("dtype", "nodata", "gaps"), [("int16", -1, 2), ("uint8", 0, 1)])
def test_an_array_gets_the_map_and_the_checks_that_its_file_gets(tmp_path, dtype, nodata, gaps):
    model, pixels = make_model(), make_scene()[0].astype(dtype)
    pixels[:, 0, 0] = pixels[1, 5, 5] = nodata
    source = write_raster(tmp_path / "a.tif", pixels, nodata=nodata)
    model.save(str(tmp_path / "model"))
    (mapped,) = geosemi.predict(tmp_path / "model", source, out=tmp_path / "maps")
    with rasterio.open(source) as file:
        predicted = model.predict(file.read(masked=True))
    assert np.array_equal(predicted, read_raster(mapped)[0])
    assert (predicted == model.card.nodata).sum() == gaps
    with pytest.raises(geosemi.GeosemiError, match="--scale"):
        model.predict(pixels * np.float32(100))
    with pytest.warns(geosemi.GeosemiWarning, match="is float32"):
        model.predict(pixels.astype(np.float32))
