"""Exported models, run by ONNX Runtime as Deepness runs them."""

import json
from dataclasses import replace

import numpy as np
import onnx
import onnxruntime
import pytest
import torch
from sklearn.ensemble import RandomForestClassifier

import geosemi
from geosemi import GeosemiError
from geosemi.inference.outputs import onnx_graph
from geosemi.nets.ensemble import Ensemble
from geosemi.nets.features import texture_features
from geosemi.nets.forest import Forest
from geosemi.nets.probe import Probe, ProbeSpec
from patch_support import finish, make_patch, patch_task, store_of, write_patches
from support import PROJECT, make_model, make_scene

pytestmark = pytest.mark.slow


@pytest.fixture(autouse=True)
def in_float32(monkeypatch):
    monkeypatch.setattr("geosemi.nets.precision.cpu_has_bfloat16", lambda: False)
    monkeypatch.setattr("geosemi.nets.prediction.DOUBT", 99)


def as_deepness(path, pixels):
    session = onnxruntime.InferenceSession(path)
    (given,) = session.get_inputs()
    assert (given.type, given.shape[1:]) == ("tensor(float)", list(pixels.shape[1:]))
    about = {k: json.loads(v) for k, v in session.get_modelmeta().custom_metadata_map.items()}
    return *session.run(None, {given.name: np.float32(pixels / 255)}), about


def test_an_ensemble_gives_geosemis_probabilities(tmp_path):
    model, (image, mask) = make_model(window=32), make_scene()
    rows = texture_features((torch.tensor(image)[None] - 110.0) / 50)[0].flatten(1).T
    trees = RandomForestClassifier(3, max_depth=6, random_state=0).fit(rows, mask.ravel() - 1)
    members = {"network": model.network, "forest": Forest.from_sklearn(trees, 3, 3)}
    members["probe"] = Probe(ProbeSpec(encoder="test_vit", bands=(2, 1, 0), zoom=1.5, classes=3))
    network = Ensemble(members, {"network": 1, "forest": 2, "probe": 4})
    card = model.card.model_copy(update={"ensemble": network.spec, "temperature": 0.7})
    (model := replace(model, card=card, network=network)).save(str(tmp_path / "model"))
    path = geosemi.export(tmp_path / "model", out=tmp_path / "m.onnx")

    pixels = np.array([make_scene(seed, shape=(32, 32))[0] for seed in (1, 2, 3, 4)])
    pixels[0, :, :, 25:] = 0  # padding
    found, about = as_deepness(path, pixels)
    expected = np.array([model.probabilities(np.ma.masked_equal(each, 0)) for each in pixels])
    assert (np.abs(found - expected) > 1e-3).mean() < 0.002
    assert found.std(axis=0).mean() > 0.05
    assert about["class_names"] == {str(n): name for n, name in enumerate(card.legend.names)}
    assert (about["model_type"], about["resolution"], about["tile_size"]) == ("Segmentor", 50, 32)
    graph = onnx.load(path)
    assert graph.ir_version <= 9
    assert {each.domain: each.version for each in graph.opset_import} == {"": 18, "ai.onnx.ml": 3}
    assert str(PROJECT).encode() not in (tmp_path / "m.onnx").read_bytes()
    with pytest.raises(GeosemiError, match=r"exists.*--overwrite"):
        geosemi.export(tmp_path / "model", out=path)


def test_a_classifiers_probabilities_fill_its_tile(tmp_path):
    store = store_of(write_patches(tmp_path / "d", 8, bands=4, dtype="uint16"))
    finish(patch_task("supervised", store, 3, calibrate=True, patch_size=12), tmp_path / "run")
    pixels = np.array([make_patch(label, 99, 4, "uint16") for label in range(3)])
    model = geosemi.load_model(tmp_path / "run")
    taken = [model.card.data.bands.index(name) for name in model.card.bands.names]
    found, _ = as_deepness(
        geosemi.export(tmp_path / "run", out=tmp_path / "m.onnx"), pixels[:, taken]
    )
    assert found.shape == (3, 3, *pixels.shape[2:])
    assert found[..., 3, 5] == pytest.approx(model.probabilities(pixels), abs=0.01)


def test_a_wrong_graph_or_a_failed_conversion_leaves_a_sentence_and_no_file(tmp_path, monkeypatch):
    make_model(window=32).save(str(tmp_path / "model"))
    with pytest.raises(GeosemiError, match=r"End --out in \.onnx"):
        geosemi.export(tmp_path / "model", out=tmp_path / "model/weights.safetensors")
    monkeypatch.setattr(onnx_graph, "to_onnx", lambda model: b"")
    with pytest.raises(GeosemiError, match="cannot be written as ONNX"):
        geosemi.export(tmp_path / "model", out=tmp_path / "m.onnx")
    # As a traced forest would: one map for every input.
    monkeypatch.setattr("geosemi.workflows.export._run", lambda *_: np.full((3, 3, 32, 32), 1 / 3))
    with pytest.raises(GeosemiError, match="gives other probabilities"):
        geosemi.export(tmp_path / "model", out=tmp_path / "m.onnx")
    assert not (tmp_path / "m.onnx").exists()
