"""Starting from a pretrained encoder or a saved model."""

import http.server
import os
import subprocess
import sys
import threading
from dataclasses import replace
from types import SimpleNamespace

import pytest
import timm
import torch
from safetensors.torch import save_file

import geosemi
from datasets_ingest.errors import GeosemiError, GeosemiWarning
from datasets_ingest.schema.legend import LandClass, Legend
from datasets_ingest.schema.manifest import Bands
from geosemi.engine.initialisation import Sources, inherit_network
from geosemi.inference.loading import load_model
from geosemi.nets.inputs import Normaliser
from geosemi.recipes import find_recipe
from geosemi.tasks.segmentation.inheritance import fine_tuning_start
from support import SHORT, ingest_here, make_model, write_dataset
from training_support import CPU, Training, assert_identical

ENCODER = "test_efficientnet"


@pytest.fixture(scope="module")
def store(tmp_path_factory):
    return ingest_here(write_dataset(tmp_path_factory.mktemp("origin") / "d"))


def save_network(path, name=ENCODER, **options):
    network = timm.create_model(name, **options)
    network(torch.randn(2, options.get("in_chans", 3), 64, 64))  # for batch statistics of its own
    if path.suffix == ".safetensors":
        save_file(network.state_dict(), path)
    else:
        torch.save(
            {"state_dict": {f"module.{k}": v for k, v in network.state_dict().items()}}, path
        )
    return network.eval()


def begin(manifest, **flags):
    """The network that a run with these flags starts with, and its bands and weights."""
    given = {"data": "d", "auxiliary": "kmeans"} | flags
    model = inherit_network(given)
    config = find_recipe("minifrance_semisup").configure(given, "cpu")
    pretrained = Sources(model).load(config)
    start = SimpleNamespace(bands=manifest.bands, legend=manifest.legend, seed=0, patches=None)
    if model:
        start.bands, start.weights = fine_tuning_start(model, manifest, config)
    else:
        start.weights = pretrained.weights(config.method_config, start)
    network = config.method_config.make_network(start).eval()
    network.load_state_dict(start.weights)
    return network, start


def with_bands(manifest, names, dtype="uint16"):
    bands = Bands(names=names, dtype=dtype, mean=(900,) * len(names), std=(300,) * len(names))
    return manifest.model_copy(update={"bands": bands})


@pytest.mark.parametrize("file", ["w.pth", "w.safetensors"])
def test_the_encoder_gives_timms_features_with_timms_preprocessing(store, tmp_path, file):
    theirs = save_network(tmp_path / file)
    network, start = begin(store.manifest, encoder=ENCODER, weights=tmp_path / file)
    pixels, config = torch.randint(256, (1, 3, 64, 64)), timm.data.resolve_model_data_config(theirs)
    mean, std = (torch.tensor(config[key]).view(3, 1, 1) for key in ("mean", "std"))
    torch.testing.assert_close(
        network.encoder(Normaliser(start.bands, CPU)(pixels, torch.ones(1, 64, 64, dtype=bool))),
        theirs.forward_intermediates((pixels / 255 - mean) / std, intermediates_only=True),
        atol=1e-4,
        rtol=1e-4,
    )


def test_named_bands_get_the_filters_of_their_colours(store, tmp_path):
    filters = save_network(tmp_path / "w.pth").conv_stem.weight
    flags = {"encoder": ENCODER, "weights": tmp_path / "w.pth"}
    sentinel = with_bands(store.manifest, [f"B{number:02d}" for number in range(1, 14)])
    first = begin(sentinel, **flags)[0].encoder.levels.model.conv_stem.weight
    torch.testing.assert_close(first[:, [3, 2, 1]], filters * 3 / 13)
    first = begin(with_bands(store.manifest, ["pan"]), **flags)[
        0
    ].encoder.levels.model.conv_stem.weight
    torch.testing.assert_close(first, filters.sum(dim=1, keepdim=True))


def test_weights_of_another_sensor_are_taken_as_they_are(store, tmp_path):
    theirs = save_network(tmp_path / "w.pth", in_chans=13, num_classes=0)
    sentinel = with_bands(store.manifest, [f"B{number:02d}" for number in range(1, 14)])
    encoder = begin(sentinel, encoder=ENCODER, weights=tmp_path / "w.pth")[0].encoder
    assert_identical(encoder.levels.model.conv_stem.weight, theirs.conv_stem.weight)
    assert (encoder.scale == 1).all()


@pytest.mark.parametrize("freeze_norm", [True, False])
def test_training_starts_from_the_weights_and_heeds_the_encoders_settings(
    store, tmp_path, freeze_norm
):
    save_network(tmp_path / "w.pth")
    before, start = begin(
        store.manifest, encoder=ENCODER, weights=tmp_path / "w.pth", arch="unet", width=4
    )
    options = {"encoder": ENCODER, "encoder_lr_mult": 0, "freeze_norm": freeze_norm}
    after = Training("wnet", store, weights=start.weights, **options).run(tmp_path).method.predictor
    assert_identical(list(after.encoder.parameters()), list(before.encoder.parameters()))
    assert (
        after.encoder.levels.model.bn1.running_mean.equal(
            before.encoder.levels.model.bn1.running_mean
        )
        == freeze_norm
    )
    assert not after.head.weight.equal(before.head.weight)


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ({"weights": "none.pth"}, "none.pth is not a file"),
        ({"weights": "."}, "a geosemi model goes to --init-from"),
        ({"weights": "short.pth"}, "short.pth is damaged"),
        ({"weights": "pickled.pth"}, "is not a set of named tensors"),
        ({"weights": "empty.pth"}, "is not a set of named tensors"),
        ({"weights": "resnet.pth"}, r"resnet.pth (lacks|do not fit)"),
        ({"weights": "partial.pth"}, "partial.pth lacks 1 of the tensors.*conv_stem.weight"),
        ({"encoder": "resnet_18"}, "Did you mean resnet18?"),
        ({"encoder": "hf-hub:timm/resnet18"}, "timm has no network"),
        ({"encoder": "resnet18.nonsense"}, "Invalid pretrained tag"),
        ({"encoder": "inception_v3"}, "cannot be an encoder"),
    ],
)
def test_weights_that_cannot_be_had_stop_the_run(store, tmp_path, monkeypatch, flags, message):
    monkeypatch.chdir(tmp_path)
    network = save_network(tmp_path / "w.pth")
    save_network(tmp_path / "resnet.pth", "test_resnet")
    (tmp_path / "short.pth").write_bytes((tmp_path / "w.pth").read_bytes()[:5000])
    torch.save(network, "pickled.pth")
    torch.save({}, "empty.pth")
    torch.save(dict(list(network.state_dict().items())[1:]), "partial.pth")
    with pytest.raises(GeosemiError, match=message):
        begin(store.manifest, **{"encoder": ENCODER, "weights": "w.pth"} | flags)


@pytest.mark.slow
def test_the_hubs_weights_come_from_its_cache_or_the_run_stops(store, tmp_path):
    """In a process of its own: the hub's client reads its environment when it is imported."""
    repository = tmp_path / "hub" / f"models--timm--{ENCODER}.r160_in1k"
    (repository / "snapshots" / ("0" * 40)).mkdir(parents=True)
    (repository / "refs").mkdir()
    (repository / "refs/main").write_text("0" * 40)
    theirs = save_network(repository / "snapshots" / ("0" * 40) / "model.safetensors")
    script = f"""

from test_initialisation import *
from datasets_ingest.stores.scenes import open_store
from geosemi.cli import main
network, _ = begin(open_store({store.uri!r}).manifest, encoder=ENCODER)
torch.save(network.encoder.levels.model.conv_stem.weight, {str(tmp_path / "first.pt")!r})
main(["train", "segment", "--data", {store.uri!r}, "--encoder", "test_resnet"])
"""
    result = subprocess.run(
        [sys.executable, "-c", script],
        env=os.environ | {"HF_HUB_CACHE": str(tmp_path / "hub")},
        cwd=os.path.dirname(__file__),
        capture_output=True,
        text=True,
    )
    assert result.returncode == 1
    assert result.stderr.startswith("geosemi: error: The pretrained weights of test_resnet could")
    assert "--weights FILE" in result.stderr
    assert_identical(torch.load(tmp_path / "first.pt"), theirs.conv_stem.weight)


@pytest.mark.slow
def test_a_hub_that_fails_gets_one_notice_and_no_url_is_printed(store, tmp_path):
    statuses = [503, 503]

    class Hub(http.server.BaseHTTPRequestHandler):
        def do_HEAD(self):
            self.send_response_only(statuses.pop() if statuses else 404)
            self.end_headers()

    with http.server.HTTPServer(("127.0.0.1", 0), Hub) as server:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        hub = {"HF_ENDPOINT": f"http://127.0.0.1:{server.server_port}", "HF_HUB_OFFLINE": "0"}
        command = ["train", "segment", "--data", store.uri, "--encoder", ENCODER]
        result = subprocess.run(
            [sys.executable, "-m", "geosemi", *command],
            env=os.environ | hub | {"HF_HUB_CACHE": str(tmp_path / "hub")},
            capture_output=True,
            text=True,
        )
        server.shutdown()
    assert (result.returncode, statuses) == (1, [])
    assert result.stdout.count("The hub does not answer") == 1
    assert "http" not in result.stdout + result.stderr


def test_fine_tuning_on_the_same_classes_starts_as_the_model_itself(store, tmp_path):
    make_model().save(str(tmp_path))
    network, start = begin(store.manifest, init_from=tmp_path)
    model = load_model(tmp_path)
    assert_identical(network.state_dict(), model.network.state_dict())
    assert (start.bands.mean, start.bands.std) == (model.card.bands.mean, model.card.bands.std)
    other_scale = with_bands(store.manifest, store.manifest.bands.names)
    assert begin(other_scale, init_from=tmp_path)[1].bands == other_scale.bands


def test_fine_tuning_keeps_the_head_of_the_classes_that_it_knows(store, tmp_path, messages):
    def legend(*names):
        return Legend(
            classes=[LandClass(value=i, name=n, colour="#000000") for i, n in enumerate(names)]
        )

    model = make_model()
    card = model.card.model_copy(update={"legend": legend("water", "forest", "class 2")})
    replace(model, card=card).save(str(tmp_path))
    manifest = store.manifest.model_copy(
        update={"legend": legend("forest", "road", "roof", "water")}
    )
    ours, theirs = (
        begin(manifest, init_from=tmp_path, seed=1)[0].head.weight,
        model.network.head.weight,
    )
    assert_identical(ours[[0, 2, 3]], theirs[[1, 2, 0]])
    assert not any(ours[1].equal(row) for row in theirs)
    assert "knows 3 of the 4 classes" in messages.text


def test_fine_tuning_does_not_score_test_tiles_that_the_model_has_learnt(store, tmp_path):
    seen = (store.manifest.tiles[store.manifest.split("test")[0].tile].checksum,)
    model = make_model()
    replace(model, card=model.card.model_copy(update={"trained_on": seen})).save(str(tmp_path))
    with pytest.warns(GeosemiWarning, match="held out in 1 tile"):
        result = geosemi.train("segment", data=store.uri, init_from=tmp_path, **SHORT)
    assert result.metrics["test"]["pixels"] == 80 * 96
    assert set(seen) < set(geosemi.load_model(result.out).card.trained_on)


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ({"width": 8}, "has the width 4, and fine-tuning keeps its network"),
        ({"encoder": ENCODER}, "Leave the setting encoder out"),
        ({"weights": "w.pth"}, "--init-from has the weights"),
    ],
)
def test_a_model_that_does_not_fit_is_refused(store, tmp_path, flags, message):
    make_model().save(str(tmp_path))
    with pytest.raises(GeosemiError, match=message):
        begin(store.manifest, init_from=tmp_path, **flags)


def test_a_model_of_more_bands_than_the_data_has_is_refused(store, tmp_path):
    make_model(bands=4).save(str(tmp_path / "model"))
    with pytest.raises(GeosemiError, match=r"has 3 bands .* but the model takes 4"):
        geosemi.train("segment", data=store.uri, init_from=tmp_path / "model", pretrained=False)
