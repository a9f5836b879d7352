"""The shortcuts of mapping give the exact maps, do less work, and are dropped where they differ."""

from dataclasses import replace

import numpy as np
import pytest
import rasterio
import timm
import torch
from sklearn.ensemble import RandomForestClassifier
from torch import nn

import geosemi
from array_support import array_data
from datasets_ingest.stores.scenes import WindowReader
from geosemi.feed.reader import SampleReader
from geosemi.feed.sampler import FeedConfig, Sampler
from geosemi.inference.segmentation.sliding_window import SlidingWindows
from geosemi.methods.segmentation.probe import ProbeConfig, fit_probe
from geosemi.nets import cpu_transformer, feature_cache, prediction
from geosemi.nets.ensemble import Ensemble
from geosemi.nets.features import texture_features
from geosemi.nets.forest import Forest
from geosemi.nets.precision import cpu_has_bfloat16
from geosemi.nets.probe import Probe
from geosemi.recipes import find_recipe
from geosemi.runtime.resources import Capacity
from geosemi.training.arrays import MemoryRun
from support import (
    ingest_here,
    make_model,
    make_scene,
    place,
    read_raster,
    write_dataset,
    write_raster,
)

CPU = torch.device("cpu")


def counting(monkeypatch, owner, name, size=lambda *_: 1):
    calls, original = [], getattr(owner, name)

    def counted(self, *arguments, **options):
        calls.append(size(*arguments))
        return original(self, *arguments, **options)

    monkeypatch.setattr(owner, name, counted)
    return calls


@pytest.mark.parametrize("sharpness", [1, 300])  # whose scores leave the sigmoid's exponential part
@pytest.mark.parametrize("dtype", [torch.float32, *[torch.bfloat16] * cpu_has_bfloat16()])
@torch.no_grad()
def test_the_tuned_transformer_is_timms(dtype, sharpness, monkeypatch):
    torch.manual_seed(0)
    options = {"dynamic_img_size": True, "reg_tokens": 2, "init_values": 0.5, "depth": 2}
    network, image = timm.create_model("test_vit", **options).eval(), torch.randn(2, 3, 192, 208)
    for name, weight in network.named_parameters():
        weight.add_(0.02 * torch.randn_like(weight))
        weight.mul_(sharpness**0.5 if name == "blocks.0.attn.qkv.weight" else 1)
    expected = network.forward_features(image)
    monkeypatch.setattr(cpu_transformer, "_SCORES", 10_000)
    cpu_transformer.tune_transformers(network, dtype)
    assert {type(block) for block in network.blocks} == {cpu_transformer._Block}
    error = (network.forward_features(image) - expected).norm() / expected.norm()
    assert error < (1e-4 if dtype == torch.float32 else 0.01 * sharpness**0.5)


class _Brightness(nn.Module):
    def forward(self, image):
        level = image.mean(dim=1, keepdim=True)
        return -4 * (level - level.new_tensor([-1.4, 0, 1.4]).view(3, 1, 1)).square()


@torch.no_grad()
def test_the_forest_is_asked_only_where_it_could_change_the_class(monkeypatch):
    data = array_data(side=64)
    image, mask = map(torch.from_numpy, data.splits["labeled"])
    image = (image - 112.0) / 50 + 0.6 * torch.randn(image.shape, generator=torch.manual_seed(0))
    rows = texture_features(image[:2]).movedim(1, -1).flatten(0, 2)
    trees = RandomForestClassifier(5, random_state=0).fit(rows[::9], mask[:2].flatten()[::9])
    members = {"network": _Brightness(), "forest": Forest.from_sklearn(trees, 3, 3)}
    ensemble = Ensemble(members, {"network": 1, "forest": 1})
    expected, asked = ensemble(image).argmax(dim=1), counting(monkeypatch, Forest, "head", len)
    found = prediction.for_prediction(ensemble, "auto", CPU)(image).argmax(dim=1)
    assert (found == expected).float().mean() > 0.995
    assert asked[0] == expected.numel() / 16
    assert 0 < asked[1] < 0.4 * expected.numel()
    monkeypatch.setattr(prediction, "DOUBT", 0)
    assert (prediction.for_prediction(ensemble, "auto", CPU)(image).argmax(dim=1) != found).any()
    assert isinstance(prediction.for_prediction(ensemble, "float32", CPU), Ensemble)


def test_a_precision_that_maps_otherwise_is_not_used(tmp_path, monkeypatch, messages):
    make_model().save(model := str(tmp_path / "model"))
    path, pixels = write_raster(tmp_path / "a.tif", make_scene()[0]), make_scene()[0]
    (exact,) = geosemi.predict(model, path, out=tmp_path / "exact", precision="float32")
    logits = SlidingWindows.logits

    def collapsing(self, image):
        return logits(self, image).roll(int(self._dtype != torch.float32), 1)

    monkeypatch.setattr("geosemi.nets.precision.cpu_has_bfloat16", lambda: True)
    monkeypatch.setattr(SlidingWindows, "logits", collapsing)
    (found,) = geosemi.predict(model, path, out=tmp_path / "auto")
    assert "so float32 is used" in messages.text
    assert np.array_equal(read_raster(found), read_raster(exact))
    assert np.array_equal(geosemi.load_model(model).predict(pixels), read_raster(exact)[0])


def test_adjoining_tiles_share_the_windows_on_their_edges(tmp_path, monkeypatch):
    make_model(window=32).save(model := str(tmp_path / "model"))
    pixels = make_scene(shape=(100, 100))[0]
    for top in (0, 50):
        for left in (0, 50):
            where = place() @ rasterio.Affine.translation(left, top)
            write_raster(
                tmp_path / f"d/{top}-{left}.tif", pixels[:, top:, left:][:, :50, :50], where
            )
    run = counting(monkeypatch, SlidingWindows, "logits", len)
    (whole,) = geosemi.predict(
        model,
        write_raster(tmp_path / "all.tif", pixels),
        out=tmp_path / "whole",
        precision="float32",
    )
    windows = sum(run)
    tiles = geosemi.predict(model, tmp_path / "d", out=tmp_path / "maps", precision="float32")
    assert sum(run) == 2 * windows
    a, b, c, d = (read_raster(tile)[0] for tile in tiles)
    assert np.array_equal(np.block([[a, b], [c, d]]), read_raster(whole)[0])


def test_later_stages_find_a_windows_features_until_the_cache_is_full(monkeypatch):
    encoded, data = counting(monkeypatch, Probe, "features", len), array_data()

    def head(seed=0):
        encoded.clear()
        config = ProbeConfig(encoder="test_vit")
        return fit_probe(config, replace(data, seed=seed), MemoryRun()).head.weight, sum(encoded)

    with feature_cache.cleared_afterwards():
        (first, count), (second, again) = head(), head()
        assert (count, again) == (24, 0)
        assert torch.equal(first, second)
        assert head(seed=1)[1] == 24  # an encoder with other weights
    monkeypatch.setattr(feature_cache, "MOST_BYTES", 20_000)
    with feature_cache.cleared_afterwards():
        assert head()[1] == 24 > head()[1] > 0


def test_small_tiles_are_read_once_for_all_their_windows(tmp_path, monkeypatch):
    store = ingest_here(write_dataset(tmp_path / "d"))
    samples = Sampler(store.manifest, FeedConfig(window=32, batch_size=50), True).draw(0)
    expected, reads = (
        SampleReader(store, 32).read(samples),
        counting(monkeypatch, WindowReader, "read"),
    )
    found = SampleReader(store, 32, cached=True).read(samples)
    assert all(map(np.array_equal, found, expected))
    assert len(reads) <= len(store.manifest.tiles)


@pytest.mark.parametrize(
    ("given", "threads"),
    [({}, 3), ({"threads": 4}, 4), ({"precision": "float32"}, 4), ({"arch": "unet"}, 4)],
)
def test_short_steps_leave_a_cpu_to_other_processes(given, threads, monkeypatch):
    monkeypatch.setattr("joblib.cpu_count", lambda: 4)
    settings = {"data": ".", "precision": "bfloat16"} | given
    config = find_recipe("minifrance_semisup").configure(settings, "cpu")
    machine = Capacity.of_this_machine(count_gpus=False)
    assert machine.plan_training(config.compute, 16, 1, config.has_short_steps).threads == threads


def test_probabilities_are_calibrated_named_and_agree_with_the_map(tmp_path):
    model, pixels = make_model(window=96), make_scene()[0]
    model = replace(model, card=model.card.model_copy(update={"temperature": 2}))
    model.save(str(tmp_path / "model"))
    pixels[:, :7] = 0
    path = write_raster(tmp_path / "a.tif", pixels, nodata=0)
    settings = {"out": tmp_path / "maps", "precision": "float32", "probabilities": True}
    (classes,) = geosemi.predict(tmp_path / "model", path, confidence=True, **settings)
    with torch.no_grad():
        image = torch.where(torch.tensor(pixels) > 0, (torch.tensor(pixels) - 110.0) / 50, 0)
        expected = (model.network(image[None])[0] / 2).softmax(dim=0)[:, 7:].numpy()
    with rasterio.open(tmp_path / "maps/a.probabilities.tif") as file:
        assert file.descriptions == tuple(model.card.legend.names)
        assert (file.tags(ns="IMAGE_STRUCTURE")["LAYOUT"], file.scales) == ("COG", (0.01,) * 3)
        assert "red" not in str(file.colorinterp)
        stored = file.read(masked=True)
    assert stored.mask[:, :7].all()
    assert stored[:, 7:].data == pytest.approx(100 * expected, abs=0.51)
    assert np.array_equal(
        stored.data.max(axis=0), read_raster(tmp_path / "maps/a.confidence.tif")[0]
    )
    found = model.probabilities(np.ma.masked_equal(pixels, 0))
    assert np.isnan(found[:, :7]).all()
    assert found[:, 7:] == pytest.approx(expected, abs=0.02)
    assert (found[:, 7:].argmax(axis=0) + 1 == read_raster(classes)[0, 7:]).mean() > 0.99
