"""DEGAN after its GAN, and what users do with the fused model."""

import json

import numpy as np
import pytest
import timm
import torch

import geosemi
from geosemi import GeosemiError
from geosemi.methods.classification.degan import fusion
from geosemi.methods.classification.degan.fine_tuning import FineTuningConfig
from geosemi.nets.pretrained import check_weights
from geosemi.recipes import find_recipe
from geosemi.recipes.sweep import Sweep
from geosemi.training.checkpoints import Checkpoints
from patch_support import (
    CLASSES,
    finish,
    make_patch,
    patch_task,
    store_of,
    write_patches,
)
from support import read_raster, write_raster

FUSED = {"encoder": "test_resnet", "encoder_size": 64, "encoder_steps": 4, "gaussians": 2}


@pytest.fixture(scope="module")
def root(tmp_path_factory):
    root = tmp_path_factory.mktemp("fused")
    torch.manual_seed(0)
    torch.save(timm.create_model("test_resnet").state_dict(), root / "weights.pth")
    write_patches(root / "data")
    return root


def fused(root, weights=None, **flags):
    weights = weights or root / "weights.pth"
    return patch_task("degan", store_of(root / "data"), weights=weights, **flags)


@pytest.fixture(scope="module")
def run(root):
    finish(fused(root, **FUSED), root / "run")
    return root / "run"


def test_the_fused_model_is_one_folder_of_tensors_that_every_command_takes(run, root, tmp_path):
    saved = json.loads((run / "metrics.json").read_text())
    assert saved["test"]["oa"] > 0.8
    files = {path.name for path in (run / "model").iterdir()}
    assert files == {"model.json", "weights.safetensors", "reference.safetensors"}
    scores = geosemi.evaluate(run, data=root / "data", out=tmp_path / "e").metrics
    assert scores["test"] == saved["test"]

    patches = np.array([make_patch(label, 99) for label in range(3)])
    assert geosemi.load_model(run).predict(patches).tolist() == [1, 2, 3]
    scene = write_raster(tmp_path / "scene.tif", np.concatenate(patches, axis=2))
    geosemi.predict(run, scene, out=tmp_path / "p")
    assert read_raster(tmp_path / "p/scene.tif")[0, 0, ::16].tolist() == [1, 2, 3]
    assert not (tmp_path / "p/scene.logp.tif").exists()

    geosemi.generate(run, out=tmp_path / "g", per_class=2, free=3)
    assert len(list(tmp_path.glob("g/samples/*/*.tif"))) == 2 * len(CLASSES) + 3
    found = geosemi.ood(run, root / "data", out=tmp_path / "o").metrics["sets"]["data"]["scores"]
    assert found.keys() == {"log_sum_exp", "max_softmax", "feature_similarity", "mean_colour"}
    with pytest.raises(GeosemiError, match="is a GAN, which cannot tell how likely"):
        geosemi.complete(run, scene, out=tmp_path / "c")


def test_the_model_has_the_best_gan_and_the_encoder_fine_tuned_from_the_file(run, root):
    ours = geosemi.load_model(run).network.state_dict()
    for folder, prefix in (("checkpoints", ""), ("checkpoints/encoder", "transfer.")):
        best = Checkpoints(str(run / folder)).load_latest(pytest.fail)["best"]["weights"]
        assert all(ours[prefix + name].equal(tensor) for name, tensor in best.items())
    given = torch.load(root / "weights.pth")["fc.weight"]
    assert 0 < (ours["transfer.encoder.levels.model.fc.weight"] - given).norm() < given.norm() / 10


def test_fine_tuning_does_not_depend_on_the_offset_of_the_pretrained_scores(run, root, tmp_path):
    weights = torch.load(root / "weights.pth")
    weights["fc.bias"] -= 10  # as in timm's ResNets, which learnt with a sigmoid for each class
    torch.save(weights, tmp_path / "weights.pth")
    finish(fused(root, tmp_path / "weights.pth", **FUSED), tmp_path / "run")
    name = "transfer.encoder.levels.model.fc.weight"
    usual, offset = (
        geosemi.load_model(r).network.state_dict()[name] for r in (run, tmp_path / "run")
    )
    assert (offset - usual).norm() < (usual - weights["fc.weight"]).norm() / 4


def test_no_finished_stage_is_repeated_and_the_svm_sees_only_labelled_patches(
    run, root, monkeypatch, messages
):
    weights, fitted, fit_svm = (run / "model/weights.safetensors").read_bytes(), [], fusion.fit_svm
    monkeypatch.setattr(fusion, "fit_svm", lambda *a: fitted.append(a[2]) or fit_svm(*a))
    finish(fused(root, **FUSED), run)
    assert not fitted

    next(run.glob("checkpoints/fusion/*")).write_bytes(b"torn")
    finish(fused(root, **FUSED), run)
    assert "The encoder stage has finished already." in messages.text
    assert np.bincount(*fitted).tolist() == [4] * len(CLASSES)
    assert (run / "model/weights.safetensors").read_bytes() == weights


@pytest.mark.parametrize(("fisher", "features"), [(False, 16), (True, 16 + 2 * 8 * 16)])
def test_without_the_encoder_the_svm_reads_the_discriminator_alone(tmp_path, fisher, features):
    store = store_of(write_patches(tmp_path / "d", 8, CLASSES[:2], bands=13, dtype="uint16"))
    finish(patch_task("degan", store, 30, 30, fisher=fisher), tmp_path / "run")
    model = geosemi.load_model(tmp_path / "run")
    assert model.network.svm.in_features == features
    patches = np.array([make_patch(label, 99, 13, "uint16") for label in range(2)])
    assert model.predict(patches).tolist() == [1, 2]


def test_without_vgg_weights_it_stops_before_ray_and_says_what_to_do(root, tmp_path, monkeypatch):
    monkeypatch.setenv("HF_HUB_CACHE", str(tmp_path))
    monkeypatch.setattr("geosemi.nets.pretrained.check_encoder", lambda *_: None)  # builds VGG-16
    with pytest.raises(GeosemiError, match=r"of vgg16 could not be had .* --weights .*no-transfer"):
        geosemi.train("ucmerced_degan", data=root / "data")
    with pytest.raises(GeosemiError, match="--no-transfer leaves the encoder out"):
        find_recipe("ucmerced_degan").configure({"transfer": False, "encoder": "vgg16"}, "cpu")


def test_a_grid_gives_the_encoder_only_to_the_rows_that_fuse():
    flags = {"encoder": "resnet34", "weights": "w.pth", "sweep_grid": ["transfer=false,true"]}
    configs = Sweep.parse(find_recipe("ucmerced_degan"), None, flags).check()
    assert [config.method_config.encoder for config in configs] == [None, "resnet34"]


def test_weights_without_the_last_layer_are_not_passed_off_as_whole(root):
    weights = {k: v for k, v in torch.load(root / "weights.pth").items() if "fc." not in k}
    config = FineTuningConfig(encoder="test_resnet", encoder_stride=16)
    with pytest.raises(GeosemiError, match="do not fit test_resnet"):
        check_weights("test_resnet", config.build_encoder, 3, weights, "file")


@pytest.mark.parametrize(
    ("ratio", "counts"), [(None, (2, 12, 4, 4)), (0.5, (10, 12, 4, 4)), (0.8, (16, 16, 2, 2))]
)
def test_the_recipe_has_the_papers_splits(root, ratio, counts):
    given = {"data": root / "data"} | ({"training_ratio": ratio} if ratio else {})
    config = find_recipe("ucmerced_degan").configure(given, "paper")
    _, split_indices = config.feed.choose(store_of(root / "data"))
    assert tuple(len(part) / len(CLASSES) for part in split_indices) == counts
    assert find_recipe("ucmerced_degan").configure(config.flat(), "cpu").flat() == config.flat()
