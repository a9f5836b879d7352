"""What users do with a trained classifier."""

import csv
import json

import numpy as np
import pytest
import rasterio
import timm
import torch
from sklearn.metrics import accuracy_score
from torch_fidelity.feature_extractor_inceptionv3 import FeatureExtractorInceptionV3

import geosemi
from geosemi import GeosemiError
from patch_support import (
    CLASSES,
    finish,
    make_patch,
    patch_task,
    store_of,
    write_patches,
)
from support import place, read_raster, write_raster


@pytest.fixture(scope="module")
def trained(tmp_path_factory):
    """A folder with the data, and a run of each kind of network."""
    root = tmp_path_factory.mktemp("uses")
    store = store_of(write_patches(root / "data"))
    for method in ("jem", "vae", "supervised"):
        finish(patch_task(method, store, steps=100, every=50), root / method)
    return root


@pytest.fixture(autouse=True)
def in_a_folder_of_its_own(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def read_table(path):
    with open(path, encoding="utf-8-sig", newline="") as file:
        return list(csv.DictReader(file))


def test_evaluate_repeats_the_run_and_its_table_gives_its_score(trained, tmp_path):
    metrics = geosemi.evaluate(trained / "jem", data=trained / "data", out="o").metrics
    del metrics["warnings"]
    assert json.loads((trained / "jem/metrics.json").read_text()).items() > metrics.items()
    rows = read_table("o/predictions/test.csv")
    assert (len(rows), metrics["training_labels"]) == (12, 12)
    assert all(row["file"].startswith(row["true_class"]) for row in rows)
    accuracy = accuracy_score(*([row[key] for row in rows] for key in ("true_class", "class")))
    assert metrics["test"]["oa"] == accuracy > 0.8
    figures = {path.name for path in tmp_path.glob("o/figures/*")}
    assert figures > {"confusion_test.png", "calibration_test.png", "examples_test.png"}


def test_other_data_is_matched_by_class_name_without_the_labels_that_were_used(trained, tmp_path):
    write_patches(tmp_path / "d", 25, ("Dark", "GREY"))
    scores = geosemi.evaluate(trained / "supervised", data="d", out="o").metrics
    assert scores["val"] is None
    assert [c["patches"] for c in scores["test"]["per_class"].values()] == [25 - 8, 25 - 8, 0]
    assert scores["test"]["oa"] > 0.8
    with pytest.raises(GeosemiError, match="--calibrate needs validation patches"):
        geosemi.evaluate(trained / "supervised", data="d", out="o", calibrate=True)
    write_patches(tmp_path / "d", 1, ("snow",))
    with pytest.raises(GeosemiError, match="the class snow, which the model does not know"):
        geosemi.evaluate(trained / "supervised", data="d", out="o")


def test_calibration_saves_a_model_that_predicts_with_its_temperature(trained):
    metrics = geosemi.evaluate(
        trained / "jem", data=trained / "data", out="o", calibrate=True
    ).metrics
    assert metrics["temperature"] > 1  # it is right on every patch, but those are a handful
    uncalibrated = json.loads((trained / "jem/metrics.json").read_text())["test"]
    assert uncalibrated["ece_scaled"] == metrics["test"]["ece"] != uncalibrated["ece"]
    plain, scaled = (
        geosemi.load_model(f).probabilities(make_patch(1)) for f in (trained / "jem", "o")
    )
    expected = plain ** (1 / metrics["temperature"])
    assert scaled == pytest.approx(expected / expected.sum())


@pytest.mark.renders
def test_patches_become_a_table_that_agrees_with_python(trained, tmp_path):
    write_patches(tmp_path / "in", 2, first=70, shape=(20, 21))
    write_raster(tmp_path / "in/empty.tif", 0 * make_patch(0), nodata=0)
    (table,) = geosemi.predict(trained / "jem", "in", out="o")
    *rows, empty = read_table(table)
    assert (empty["file"], empty["class"]) == (str(tmp_path / "in/empty.tif"), "")
    model, patches = (
        geosemi.load_model(trained / "jem"),
        np.array([read_raster(r["file"]) for r in rows]),
    )
    assert (
        [int(row["value"]) for row in rows] == model.predict(patches).tolist() == [1, 1, 2, 2, 3, 3]
    )
    shares = [[float(row[f"p_{name}"]) for name in CLASSES] for row in rows]
    assert shares == pytest.approx(model.probabilities(patches), abs=1e-4)
    assert np.isfinite([float(row["log_p"]) for row in rows]).all()
    assert geosemi.predict(trained / "supervised", "in", out="o") == [table]

    (tmp_path / "o/predictions.csv").write_text("my,own\n")
    with pytest.raises(GeosemiError, match="would overwrite another file"):
        geosemi.predict(trained / "jem", "in", out="o")


@pytest.mark.renders
def test_a_class_name_stays_text_in_tables_and_paths(tmp_path):
    store = store_of(write_patches(tmp_path / "d", 10, ("=1+1", "a, $b^$")))
    finish(patch_task("vae", store, steps=1), tmp_path / "run")
    assert {row["true_class"] for row in read_table("run/predictions/test.csv")} == {
        "'=1+1",
        "a, $b^$",
    }
    geosemi.generate("run", out="o", per_class=1, free=0)
    assert {path.name for path in tmp_path.glob("o/samples/*")} == {"01__1_1", "02_a_b_"}


@pytest.mark.renders
def test_a_scene_becomes_georeferenced_maps_of_class_and_log_p(trained, tmp_path):
    labels = np.random.default_rng(0).integers(3, size=(3, 70))
    scene = np.block([[make_patch(label, 80) for label in row] for row in labels])
    scene[:, :16, :20] = 0
    scene = np.pad(scene, ((0, 0), (0, 3), (0, 2)), mode="reflect")
    write_raster(tmp_path / "scene.tif", scene, place(3), nodata=0)
    (uri,) = geosemi.predict(trained / "jem", "scene.tif", out="o", confidence=True)
    expected = np.pad((labels + 1).repeat(16, 0).repeat(16, 1), ((0, 3), (0, 2)), mode="edge")
    with rasterio.open(uri) as ours, rasterio.open("o/scene.logp.tif") as log_p:
        assert np.array_equal(ours.read(1), np.where(scene[0], expected, ours.nodata))
        assert np.array_equal(np.isnan(log_p.read(1)), scene[0] == 0)
        assert (ours.transform, ours.crs) == (log_p.transform, log_p.crs) == (place(3), "EPSG:2154")
        assert len(ours.colormap(1)) == 256
    assert read_raster("o/scene.confidence.tif")[0, 20:].min() > 33
    assert (tmp_path / "o/figures/scene.tif.png").exists()


def test_16_bit_imagery_fits_an_8_bit_model_by_band_names_and_white(trained, tmp_path):
    pixels = make_patch(2, bands=4).astype("uint16") * 10
    pixels[3] = 0
    with rasterio.open(write_raster(tmp_path / "a.tif", pixels[::-1]), "r+") as file:
        file.descriptions = ("B08", "B02", "B03", "B04")
    with pytest.raises(GeosemiError, match=r"a\.tif is uint16, but .* --white"):
        geosemi.predict(trained / "jem", "a.tif", out="o")
    (row,) = read_table(geosemi.predict(trained / "jem", "a.tif", out="o", white=2550)[0])
    expected = geosemi.load_model(trained / "jem").probabilities(make_patch(2, bands=4)[:3])
    assert [float(row[f"p_{name}"]) for name in CLASSES] == pytest.approx(expected, abs=1e-3)


@pytest.mark.parametrize("command", ["predict", "ood", "complete"])
def test_imagery_with_other_bands_is_named(trained, tmp_path, command):
    write_raster(tmp_path / "pan.tif", make_patch(0, bands=1))
    with pytest.raises(GeosemiError, match=r"pan\.tif has 1 band .* but the model takes 3"):
        getattr(geosemi, command)(trained / "jem", "pan.tif", out="o")
    assert not (tmp_path / "o").exists()


@pytest.mark.parametrize("method", ["jem", "vae"])
def test_ood_tells_noise_from_the_models_own_kind(trained, tmp_path, method):
    write_patches(tmp_path / "alike", 10, first=50)
    write_raster(
        tmp_path / "noise.tif",
        np.random.default_rng(0).integers(256, size=(3, 64, 80), dtype="uint8"),
    )
    sets = geosemi.ood(
        trained / method, "alike", "noise.tif", trained / "data-store", out="o"
    ).metrics["sets"]
    assert [entry["patches"] for entry in sets.values()] == [30, 20, 60]
    alike, noise, _ = (entry["scores"] for entry in sets.values())
    for score in ("log_p", "feature_similarity"):
        assert alike[score]["auroc"] == pytest.approx(0.5, abs=0.25)
    assert noise["feature_similarity"]["auroc"] > 0.9
    assert min(noise[score]["auroc"] for score in ("log_p", "typicality")) > 0.9
    assert ("minus_gradient_norm" in noise) == (method == "jem")
    assert (tmp_path / "o/figures/ood.png").exists()


@pytest.mark.renders
def test_a_blank_patch_is_likely_but_not_typical_and_mean_colour_is_the_control(trained, tmp_path):
    write_raster(tmp_path / "blank.tif", np.full((3, 16, 16), 119, "uint8"))
    write_raster(tmp_path / "red.tif", np.stack([make_patch(label)[0] for label in (2, 0, 0)]))
    sets = geosemi.ood(trained / "jem", "blank.tif", "red.tif", out="o").metrics["sets"]
    blank, red = ({k: s["auroc"] for k, s in entry["scores"].items()} for entry in sets.values())
    assert (blank["log_p"], blank["typicality"], red["mean_colour"]) == (0, 1, 1)
    assert blank["mean_colour"] < 0.5


def test_a_samples_chain_leaves_its_start_and_climbs_the_energy_of_its_class(trained):
    network = geosemi.load_model(trained / "jem").network
    start, labels = network.initial_samples(64), torch.zeros(64, 1, dtype=torch.long)
    ends = [network.refine(start, labels + label, None) for label in (0, 2)]
    margins = [network(end)[:, 0] - network(end)[:, 2] for end in ends]
    coarse = (
        torch.nn.functional.avg_pool2d(x, 4).flatten(2).diff().flatten() for x in (start, ends[0])
    )
    assert np.corrcoef(*coarse)[0, 1] < 0.5
    assert (margins[0] > margins[1]).float().mean() > 0.9


@pytest.mark.parametrize("method", ["jem", "vae"])
def test_samples_are_of_their_class_and_follow_the_seed(trained, tmp_path, method):
    def samples(seed):
        geosemi.generate(trained / method, out="o", per_class=4, free=2, seed=seed)
        return np.array([read_raster(path) for path in sorted(tmp_path.glob("o/samples/*/*.tif"))])

    first = samples(0)
    assert (first.shape, first.dtype) == ((14, 3, 16, 16), "uint8")
    assert (np.diff(first[:12].reshape(3, -1).mean(axis=1)) > 10).all()
    assert np.array_equal(samples(0), first)
    assert not np.array_equal(samples(1), first)


@pytest.mark.renders
def test_fid_and_kid_name_their_features_and_refuse_other_weights(trained, tmp_path, messages):
    torch.manual_seed(0)
    torch.save(timm.create_model("test_resnet").state_dict(), "w.pth")
    flags = {"out": "o", "data": trained / "data", "per_class": 0, "free": 30, "weights": "w.pth"}
    found = geosemi.generate(trained / "jem", features="test_resnet", **flags).metrics["distances"]
    assert (found["features"], found["real_patches"]) == ("test_resnet", 60)
    assert found["fid"] > 0
    assert "do not compare with published figures" in messages.text
    with pytest.raises(GeosemiError, match="do not fit test_efficientnet"):
        geosemi.generate(trained / "jem", features="test_efficientnet", **flags)
    with pytest.raises(GeosemiError, match=r"w\.pth does not hold them"):
        geosemi.generate(trained / "jem", **flags)


def test_the_default_features_are_torch_fidelitys_inception(tmp_path, monkeypatch):
    from geosemi.inference.feature_extractors import load_feature_extractor

    with monkeypatch.context() as patch:  # only to get the network with random weights
        patch.setattr(FeatureExtractorInceptionV3, "load_state_dict", lambda *arguments: None)
        torch.save({}, "empty.pth")
        theirs = FeatureExtractorInceptionV3("inception", ["2048"], "empty.pth")
    torch.save(theirs.state_dict(), "w.pth")
    patch = make_patch(1)[None]
    features = load_feature_extractor("inception", str(tmp_path / "w.pth"))
    ours = features(np.moveaxis(patch, 1, -1), torch.device("cpu"))
    assert ours == pytest.approx(theirs(torch.from_numpy(patch))[0].numpy(), rel=1e-3, abs=1e-12)


@pytest.mark.parametrize("method", ["jem", "vae"])
def test_completion_fills_gaps_and_defects_and_leaves_the_rest(trained, tmp_path, method):
    whole = np.block([[make_patch(0, shape=(30, 20)), make_patch(2, shape=(30, 20))]])
    damaged = whole.copy()
    damaged[:, 4:9, 3:8], damaged[:, 20, 5] = 0, 255
    write_raster(tmp_path / "a.tif", damaged, place(2), nodata=0)
    report = geosemi.complete(trained / method, "a.tif", out="o", defects=True).metrics
    assert report["filled_pixels"] == 26
    with rasterio.open("o/a.tif") as file:
        assert (file.transform, file.read_masks().all()) == (place(2), True)
        result, known = file.read(), (damaged == whole).all(axis=0)
    assert np.array_equal(result[:, known], whole[:, known])
    assert np.abs(result[:, ~known] - whole[:, ~known].astype(int)).mean() < 30


@pytest.mark.renders
def test_psnr_is_of_the_filled_pixels_and_an_input_is_never_replaced(trained, tmp_path):
    whole = np.block([[make_patch(0, shape=(16, 8)), make_patch(1, shape=(16, 8))]])
    write_raster(tmp_path / "a.tif", whole)
    psnr = geosemi.complete(trained / "jem", "a.tif", out="o", damage="hole").metrics["psnr"]
    errors = (read_raster("o/a.tif") - whole.astype(float))[:, 5:11, 5:11]
    assert psnr["model"] == pytest.approx(10 * np.log10(255**2 / np.mean(errors**2)))
    with pytest.raises(GeosemiError, match="would overwrite an input"):
        geosemi.complete(trained / "jem", "a.tif", out=".", damage="hole")


def test_completion_continues_a_texture_that_interpolation_blurs(tmp_path):
    def stripes(seed):
        rows = np.random.default_rng(seed).integers(60, 200, size=(1, 16, 1))
        return (rows + make_patch(0, seed) // 8).astype("uint8")

    for seed in range(200):
        write_raster(tmp_path / "d" / "ab"[seed % 2] / f"{seed}.tif", stripes(seed), crs=None)
    finish(patch_task("jem", store_of(tmp_path / "d"), steps=1), tmp_path / "run")
    write_raster(tmp_path / "a.tif", stripes(999))
    psnr, unrefined = (
        geosemi.complete("run", "a.tif", out="o", damage="pixels", steps=steps).metrics["psnr"]
        for steps in (None, 0)
    )
    assert min(psnr["model"], psnr["Gaussian textures"]) > psnr["interpolation"] + 10
    assert psnr["model"] > psnr["Gaussian textures"] - 1
    assert unrefined["model"] == pytest.approx(psnr["interpolation"], abs=0.1)


def test_a_plain_classifier_neither_generates_nor_fine_tunes(trained):
    with pytest.raises(GeosemiError, match="supervised, which does not model the images"):
        geosemi.generate(trained / "supervised", out="o")
    with pytest.raises(GeosemiError, match="is a classifier"):
        geosemi.train("segment", init_from=trained / "supervised")
    with pytest.raises(GeosemiError, match=r"no images/ beside masks/.*use the recipe classify"):
        geosemi.train("segment", data=trained / "data")
    with pytest.raises(GeosemiError, match="The class dark of"):
        geosemi.train("classify", data=trained / "data-store", labels_per_class=99)
