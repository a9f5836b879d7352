"""The forest, the probe, the ensemble and its student, as whole commands in process."""

import json
import shutil

import numpy as np
import pytest
import safetensors.torch
import timm
import torch

import geosemi
from datasets_ingest.errors import GeosemiError
from geosemi.artifacts.run_dir import RunDir
from geosemi.methods.segmentation import forest, held_out, probe
from geosemi.nets.ensemble import segmenter_of
from support import (
    ingest_here,
    make_model,
    make_scene,
    place,
    read_raster,
    write_dataset,
    write_raster,
)

NETWORK = {"steps": 40, "width": 8, "batch_size": 4, "learning_rate": 1e-2, "threads": 1}
ALL_MEMBERS = {"probe_weight": 1, "forest_weight": 1, "trees": 5}


@pytest.fixture(scope="module")
def root(tmp_path_factory):
    root = tmp_path_factory.mktemp("staged")
    ingest_here(write_dataset(root / "data"), root / "store")
    torch.manual_seed(0)
    torch.save(timm.create_model("test_vit").state_dict(), root / "vit.pth")
    return root


@pytest.fixture(scope="module")
def encoder(root):
    return {"encoder": "test_vit", "weights": root / "vit.pth", "encoder_zoom": 2}


@pytest.fixture(scope="module")
def runs(root, encoder):
    settings = {
        "forest": {"trees": 5},
        "probe": encoder,
        "ensemble": NETWORK | ALL_MEMBERS | encoder,
        "distill": NETWORK | {"teacher": root / "ensemble", "window": 32},
    }
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("GEOSEMI_RUNS", str(root))
        return {
            name: geosemi.train("segment", data=root / "store", out=root / name, method=name, **own)
            for name, own in settings.items()
        }


@pytest.mark.parametrize("method", ["forest", "probe", "ensemble", "distill"])
def test_it_learns_and_its_saved_model_draws_the_runs_map(method, runs, root, tmp_path):
    assert runs[method].metrics["test"]["miou"] > 0.6
    folder = shutil.copytree(root / method / "model", tmp_path / "model")
    assert {path.name for path in folder.iterdir()} == {"model.json", "weights.safetensors"}
    pixels = read_raster(root / "data/test/images/scene5.tif")
    drawn = read_raster(root / method / "predictions/scene5.tif")[0]
    model = geosemi.load_model(folder)
    assert (model.predict(pixels) == drawn).mean() > 0.999
    assert model.predict(pixels[:, :5, :43]).shape == (5, 43)


def test_the_default_reports_the_forests_own_score(runs):
    reported, alone = runs["ensemble"].metrics["baselines"]["forest"], runs["forest"].metrics
    assert reported == {"val": alone["val"], "test": alone["test"]}


def test_the_ensemble_is_the_weighted_mean_of_its_members_log_probabilities(runs):
    ensemble, image = geosemi.load_model(runs["ensemble"].out).network, torch.randn(2, 3, 40, 24)
    ensemble.weights = {"network": 1, "probe": 2, "forest": 5}
    with torch.no_grad():
        log_p = {name: member(image).log_softmax(1) for name, member in ensemble.members.items()}
        expected = (log_p["network"] + 2 * log_p["probe"] + 5 * log_p["forest"]) / 8
        torch.testing.assert_close(ensemble(image), expected)


def test_the_student_is_one_network_and_knows_what_its_teacher_has_seen(runs):
    student, teacher = (geosemi.load_model(runs[name].out).card for name in ("distill", "ensemble"))
    assert student.ensemble is None
    assert {f for f in teacher.footprints if f.use == "train"} <= set(student.footprints)


def test_a_run_resumes_to_the_same_model_without_fitting_anything_twice(
    runs, root, tmp_path, monkeypatch
):
    out = shutil.copytree(root / "ensemble", tmp_path / "run")
    for finished in ("metrics.json", "checkpoints/step-00000040.safetensors"):
        (out / finished).unlink()
    shutil.rmtree(out / "model")
    for module in (forest, probe):
        monkeypatch.setattr(module, "_fit", lambda *_: pytest.fail("fitted again"))
    monkeypatch.setattr("geosemi.methods.segmentation.distillation._classify", None)
    geosemi.train("segment", out=out)
    weights = "model/weights.safetensors"
    assert (out / weights).read_bytes() == (root / "ensemble" / weights).read_bytes()


@pytest.mark.slow
def test_the_student_learns_ground_that_only_its_teacher_knows(tmp_path):
    """The student's labels have one pixel of class 3, and on the wrong ground."""
    geosemi.train(
        "segment", data=write_dataset(tmp_path / "all"), out=tmp_path / "t", method="forest"
    )
    data = write_dataset(tmp_path / "few")
    for seed in (0, 1):
        mask = make_scene(seed)[1]
        path = data / f"labeled/masks/scene{seed}.tif"
        few = np.where(mask == 3, 255, mask).astype("uint8")
        few.flat[np.argmax(mask == 1)] = 3
        write_raster(path, few, place(seed))

    def iou_of_3(weight):
        settings = NETWORK | {"steps": 80, "window": 32, "consistency_weight": weight}
        result = geosemi.train("segment", data=data, teacher=tmp_path / "t", **settings)
        return result.metrics["test"]["per_class"]["class 3"]["iou"]

    assert iou_of_3(1) > 0.6
    assert iou_of_3(0) < 0.1


def test_an_encoder_that_does_not_help_maps_nothing_and_is_not_saved(
    root, encoder, tmp_path, monkeypatch, messages
):
    monkeypatch.setattr("geosemi.methods.segmentation.ensemble.FEWEST_BLOCKS", 1)
    blind = {k: torch.zeros_like(v) for k, v in torch.load(root / "vit.pth").items()}
    torch.save(blind, tmp_path / "blind.pth")
    settings = NETWORK | encoder | {"weights": tmp_path / "blind.pth", "steps": 4, "trees": 5}
    result = geosemi.train("segment", data=root / "store", method="ensemble", **settings)
    assert "The teacher's weights are network 1, probe 0," in messages.text
    assert geosemi.load_model(result.out).card.ensemble.weights.keys() == {"network", "forest"}


def test_weights_are_chosen_by_miou_and_a_given_one_is_kept():
    torch.manual_seed(0)
    labels = torch.randint(3, (3000,))
    hint = torch.nn.functional.one_hot(labels)
    log_p = {
        name: (strength * hint + torch.randn(3000, 3)).log_softmax(1)
        for name, strength in (("network", 1), ("probe", 2), ("forest", 0))
    }
    labels = labels.byte()
    # With equal noise, the best weights are as the signals.
    assert held_out.choose_weights(log_p, labels, {"network": 1}) == {
        "network": 1,
        "probe": 2,
        "forest": 0,
    }
    assert held_out.choose_weights(log_p, labels, {"network": 1, "forest": 3})["forest"] == 3


def test_offline_the_ensemble_trains_without_the_encoder_only_if_told(root):
    options = {"data": root / "store", "pretrained": False, "trees": 2}
    result = geosemi.train("segment", **options, **NETWORK | {"steps": 2})
    recorded = RunDir(result.out).record.settings
    assert (recorded["method"], recorded.get("encoder")) == ("ensemble", None)
    with pytest.raises(GeosemiError, match="--method forest"):
        geosemi.train("segment", data=root / "store", method="probe")


def test_fine_tuning_an_ensemble_starts_from_its_network(runs, root):
    settings = {"steps": 1, "learning_rate": 1e-12, "batch_size": 2, "trees": 2}
    tuned = geosemi.train(
        "segment", data=root / "store", init_from=root / "ensemble", pretrained=False, **settings
    )
    old, new = (geosemi.load_model(result.out) for result in (runs["ensemble"], tuned))
    assert new.card.method == "ensemble"
    torch.testing.assert_close(*(list(segmenter_of(m.network).parameters()) for m in (old, new)))


def test_a_grid_takes_a_method_without_steps(root):
    grid = {"trees": [1, 3]}
    rows = geosemi.sweep(
        "segment", data=root / "store", method="forest", sweep_grid=grid, engine="local"
    ).metrics["rows"]
    assert len(rows) == 2


@pytest.mark.parametrize("method", ["forest", "ensemble", "supervised"])
def test_cross_validation_takes_each_kind_of_method(method, root, encoder):
    ensemble = NETWORK | ALL_MEMBERS | encoder
    own = {"forest": {"trees": 3}, "ensemble": ensemble, "supervised": NETWORK}[method]
    folded = geosemi.train("segment", data=root / "data/labeled", method=method, folds=2, **own)
    assert min(folded.metrics["fold_miou"]) > 0.6


@pytest.mark.parametrize(("bands", "dtype"), [(1, "float32"), (64, "int16")])
def test_the_ensemble_takes_any_bands(bands, dtype, encoder, tmp_path):
    data = write_dataset(tmp_path / "d", bands=bands, dtype=dtype)
    settings = NETWORK | ALL_MEMBERS | encoder | {"steps": 2}
    result = geosemi.train("segment", data=data, method="ensemble", **settings)
    assert result.metrics["baselines"]["forest"]["test"]["miou"] > 0.8
    seen = geosemi.load_model(result.out).card.ensemble.probe.bands
    assert seen == ((0,) if bands == 1 else (53, 32, 10))  # spread over the spectrum


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"method": "forest", "steps": 5}, "forest takes no training steps"),
        ({"method": "forest", "encoder": "resnet18"}, "the forest has no encoder"),
        ({"method": "distill"}, "Give --teacher"),
        ({"init_from": "forest"}, "is a forest, which has no network to fine-tune"),
        ({"teacher": "other"}, "has the classes class 1, class 2, but"),
    ],
)
def test_what_cannot_work_is_refused(settings, message, runs, root, monkeypatch):
    monkeypatch.chdir(root)
    make_model(values=(1, 2), names=("red", "green", "blue")).save(str(root / "other"))
    with pytest.raises(GeosemiError, match=message):
        geosemi.train("segment", data="store", **settings)


@pytest.mark.parametrize(("name", "value"), [("branches", 0), ("branches", 10**6), ("feature", 99)])
def test_a_forest_that_would_leave_its_tree_is_refused(name, value, runs, root, tmp_path):
    folder = shutil.copytree(root / "forest/model", tmp_path / "model")
    weights = safetensors.torch.load_file(folder / "weights.safetensors")
    weights[f"members.forest.{name}"][0] = value
    (folder / "weights.safetensors").write_bytes(safetensors.torch.save(weights))
    with pytest.raises(GeosemiError, match="is damaged"):
        geosemi.load_model(folder)


def test_a_card_whose_weights_name_other_members_is_refused(runs, root, tmp_path):
    folder = shutil.copytree(root / "forest/model", tmp_path / "model")
    card = json.loads((folder / "model.json").read_text())
    card["ensemble"]["weights"]["network"] = 1
    (folder / "model.json").write_text(json.dumps(card))
    with pytest.raises(GeosemiError, match="does not go with"):
        geosemi.load_model(folder)
