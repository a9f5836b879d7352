"""DINOv2 from the hub's file, and encoders for Sentinel-2, on random weights of their layout."""

import re
from types import SimpleNamespace

import pytest
import safetensors.torch
import timm
import torch
from torch.nn import functional

import geosemi
from datasets_ingest.errors import GeosemiError
from datasets_ingest.schema.manifest import Bands
from geosemi.engine.initialisation import Sources
from geosemi.inference.pretrained_weights import download_weights
from geosemi.nets.hub_encoders import DEFAULT_ENCODER, HUB_ENCODERS, with_timm_names
from geosemi.nets.inputs import Normaliser
from geosemi.recipes import find_recipe
from support import DINOV2, HUB_CACHE

MOCO = "torchgeo/resnet18_sentinel2_all_moco"
BIGEARTHNET = "BIFOLD-BigEarthNetv2-0/resnet50-s2-v0.2.0"
ALL_BANDS = [
    "B01",
    "B02",
    "B03",
    "B04",
    "B05",
    "B06",
    "B07",
    "B08",
    "B8A",
    "B09",
    "B10",
    "B11",
    "B12",
]


def features(pixels, names, dtype="uint16", **settings):
    """The last level of the probe's encoder, from raw pixels (1, C, H, W)."""
    mean, std = pixels.mean(dim=(0, 2, 3)).tolist(), pixels.std(dim=(0, 2, 3)).tolist()
    bands = Bands(names=names, dtype=dtype, mean=mean, std=std)
    config = find_recipe("segment").configure({"data": "d", "method": "probe"} | settings, "cpu")
    encoder, positions = (
        Sources()
        .load(config)
        .frozen_encoder(config.method_config, SimpleNamespace(bands=bands, seed=0))
    )
    image = Normaliser(bands, torch.device("cpu"))(pixels)[:, positions]
    with torch.no_grad():
        return encoder.eval().levels(image * encoder.scale + encoder.shift)[-1]


def dinov2_by_hand(tensors, photo):
    """The network as `transformers` defines it, at its own size of 518 px."""

    def layer(function, name, x, *shape, **options):
        return function(x, *shape, tensors[f"{name}.weight"], tensors[f"{name}.bias"], **options)

    def norm(name, x):
        return layer(functional.layer_norm, name, x, (384,), eps=1e-6)

    x = layer(functional.conv2d, "embeddings.patch_embeddings.projection", photo, stride=14)
    x = torch.cat([tensors["embeddings.cls_token"], x.flatten(2).mT], dim=1)
    x = x + tensors["embeddings.position_embeddings"]
    for block in (f"encoder.layer.{number}" for number in range(12)):
        y = norm(f"{block}.norm1", x)
        heads = (
            layer(functional.linear, f"{block}.attention.attention.{part}", y)
            .unflatten(2, (6, 64))
            .transpose(1, 2)
            for part in ("query", "key", "value")
        )
        y = functional.scaled_dot_product_attention(*heads).transpose(1, 2).flatten(2)
        y = layer(functional.linear, f"{block}.attention.output.dense", y)
        x = x + y * tensors[f"{block}.layer_scale1.lambda1"]
        y = layer(functional.linear, f"{block}.mlp.fc1", norm(f"{block}.norm2", x))
        y = layer(functional.linear, f"{block}.mlp.fc2", functional.gelu(y))
        x = x + y * tensors[f"{block}.layer_scale2.lambda1"]
    return norm("layernorm", x)[:, 1:].mT.unflatten(2, (37, 37))


@pytest.mark.skipif(not DINOV2, reason=f"{DEFAULT_ENCODER} is not downloaded: `make weights`")
def test_the_default_encoder_is_dinov2_on_red_green_and_blue(monkeypatch):
    monkeypatch.setattr("huggingface_hub.constants.HF_HUB_CACHE", str(HUB_CACHE))
    torch.manual_seed(0)
    pixels = functional.interpolate(torch.rand(1, 4, 20, 20), 518, mode="bilinear") * 255
    mean, std = torch.tensor([[0.485, 0.456, 0.406], [0.229, 0.224, 0.225]])[..., None, None]
    expected = dinov2_by_hand(
        safetensors.torch.load_file(DINOV2), (pixels[:, [2, 1, 0]] / 255 - mean) / std
    )
    ours = features(pixels, ["blue", "green", "red", "nir"], "uint8")
    torch.testing.assert_close(ours, expected, atol=2e-3, rtol=1e-3)


@pytest.fixture(scope="module")
def moco(tmp_path_factory):
    torch.manual_seed(0)
    network = timm.create_model("resnet18", in_chans=13, num_classes=0).eval()
    torch.save(network.state_dict(), path := tmp_path_factory.mktemp("moco") / "weights.pth")
    return network, {"encoder": MOCO, "weights": path}


@pytest.mark.parametrize(("unit", "dtype"), [(10_000, "uint16"), (1, "float32")])
def test_bands_in_any_order_meet_their_own_filters_as_reflectance(moco, unit, dtype):
    network, settings = moco
    reflectance, order = torch.rand(1, 13, 32, 32) / 2, torch.randperm(13).tolist()
    ours = features(unit * reflectance[:, order], [ALL_BANDS[i] for i in order], dtype, **settings)
    torch.testing.assert_close(ours, network.forward_features(reflectance), atol=1e-4, rtol=1e-3)


def test_a_missing_band_is_named_and_an_unknown_one_is_ignored(moco):
    network, settings = moco
    pixels, names = torch.rand(1, 13, 32, 32) * 5000, [*ALL_BANDS[:10], "elevation", "B11", "B12"]
    with pytest.warns(geosemi.GeosemiWarning, match="lacks B10,"):
        ours = features(pixels, names, **settings)
    pixels[:, 10] = 0
    torch.testing.assert_close(ours, network.forward_features(pixels / 1e4), atol=1e-4, rtol=1e-3)


@pytest.mark.parametrize(
    ("names", "dtype", "message"),
    [
        (["red", "green", "blue"], "uint8", "has 8 bits"),
        (["vv", "vh"], "float32", "Name the bands"),
    ],
)
def test_other_imagery_is_refused(moco, names, dtype, message):
    with pytest.raises(GeosemiError, match=message):
        features(torch.rand(1, len(names), 32, 32), names, dtype, **moco[1])


def test_bigearthnets_network_is_found_under_its_prefix_and_gets_its_standardisation(tmp_path):
    network = timm.create_model("resnet50", in_chans=10, num_classes=19).eval()
    nested = {f"model.vision_encoder.{k}": v for k, v in network.state_dict().items()}
    safetensors.torch.save_file(nested, path := tmp_path / "model.safetensors")
    assert with_timm_names(nested).keys() == network.state_dict().keys()
    pixels, sensor = torch.rand(1, 13, 32, 32) * 4000, HUB_ENCODERS[BIGEARTHNET].sensor
    mean, std = (torch.tensor(values).view(-1, 1, 1) for values in (sensor.mean, sensor.std))
    expected = network.forward_features((pixels[:, [1, 2, 3, 4, 5, 6, 7, 8, 11, 12]] - mean) / std)
    ours = features(pixels, ALL_BANDS, encoder=BIGEARTHNET, weights=path)
    torch.testing.assert_close(ours, expected, atol=1e-4, rtol=1e-3)


@pytest.mark.parametrize("name", [*HUB_ENCODERS, "resnet18", "resnet50", "vgg16"])
def test_a_commit_is_asked_for_and_never_a_branch(name, monkeypatch):
    asked = []

    def refuse(*arguments, **options):
        asked.append(f"{arguments} {options.get('revision')}")
        raise OSError

    monkeypatch.setattr("huggingface_hub.get_hf_file_metadata", refuse)
    monkeypatch.setattr("timm.models._hub.hf_hub_download", refuse)
    with pytest.raises(GeosemiError, match="could not be had"):
        download_weights(name)
    assert asked
    assert all(re.search(r"\b[0-9a-f]{40}\b", each) for each in asked)
