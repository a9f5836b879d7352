"""The code that only a GPU takes, and the defaults on one."""

from dataclasses import replace

import numpy as np
import pytest
import torch
from sklearn.ensemble import RandomForestClassifier
from torch import nn

from array_support import array_data
from geosemi.methods.data import Pass
from geosemi.methods.segmentation.unimatch import UniMatch, UniMatchConfig
from geosemi.nets import forest as forests
from geosemi.nets.segmenter import NetworkSpec, Segmenter
from geosemi.recipes import find_recipe
from geosemi.training import window_pass
from geosemi.training.arrays import MemoryRun
from geosemi.training.loop import LoopConfig
from support import ingest_here, write_dataset


def test_trees_descend_on_tensors_as_in_scikit_learn(monkeypatch):
    random = np.random.default_rng(0)
    features = random.normal(size=(3000, 10)).astype("float32")
    fitted = RandomForestClassifier(5, random_state=0).fit(features, random.integers(3, size=3000))
    forest = forests.Forest.from_sklearn(fitted, 1, 3)
    assert min(tree.get_depth() for tree in fitted) > 3 * forests._LEVELS_A_ROUND
    # Values that are a root's threshold in float32, which rounds some of them up.
    edges = forest.threshold[forest.roots.long()].float()[:, None].expand(-1, 10)
    rows = torch.cat([torch.from_numpy(features), edges])
    assert (edges[:, 0] > forest.threshold[forest.roots.long()]).any()
    monkeypatch.setattr(forests.Forest, "runs_on_tensors", staticmethod(lambda device: True))
    monkeypatch.setattr(forests.Forest, "_compiled", None)
    monkeypatch.setattr(forests, "_CHUNK_DESCENTS", 7000)
    expected = fitted.predict_proba(rows.numpy()) + 0.01
    assert forest.head(rows).exp().numpy() == pytest.approx(expected, abs=1e-6)


def test_windows_of_one_shape_share_a_batch_and_keep_their_order(monkeypatch):
    sides, batches = [8, 6, 8, 8, 6], []

    class Counting(nn.Module):
        def forward(self, image):
            batches.append(len(image))
            return image

    def read(numbers):
        for n in numbers:
            yield np.full((1, 3, sides[n], 8), n, "uint8"), np.full((sides[n], 8), n, "uint8")

    def work(output, window):
        return (
            output.shape[1],
            window.seed,
            int(window.target[0, 0]),
            round(127.5 * float(output[0, 0, 0] + 1)),
        )

    monkeypatch.setattr(window_pass, "batches_windows", lambda device: True)
    found = MemoryRun().map(
        "", Pass(range(5), range(5), read, array_data().bands), Counting(), work
    )
    assert (found, batches) == ([(side, n, n, n) for n, side in enumerate(sides)], [3, 2])


def test_unimatch_learns_the_same_with_any_accumulation():
    def weights(accumulate):
        own = {"arch": "dpt-plain", "encoder": "test_vit", "width": 8, "threshold": 0.35}
        config = UniMatchConfig(**own, accumulate=accumulate)
        run = MemoryRun(loop=LoopConfig(steps=2), precision="float32")
        fit = UniMatch.fit(config, array_data(), run)
        assert fit.curves[""][-1][1]["loss/consistency"] > 0.1
        moments = run.stages[""].load_latest()["parts"]["optimiser"]["state"].values()
        return torch.cat([each["exp_avg"].flatten() for each in moments])

    whole = weights(1)
    for accumulate in (3, 4):  # uneven passes, and one window in each
        assert (weights(accumulate) - whole).norm() < 1e-3 * whole.norm()


def test_unimatchs_network_has_the_published_shape():
    shape = {"backbone": "dpt-plain", "width": 64, "bands": 3, "classes": 21}
    network, seen = Segmenter(NetworkSpec(**shape, encoder="facebook/dinov2-small")), []
    network.encoder.levels.register_forward_pre_hook(lambda _, given: seen.append(given[0].shape))
    with torch.no_grad():
        assert network(torch.zeros(1, 3, 70, 50)).shape == (1, 21, 70, 50)
    assert seen == [(1, 3, 70, 56)]  # padded to whole patches, and not resized
    assert not any("Norm" in type(layer).__name__ for layer in network.decoder.modules())

    def convolution(inputs, outputs, kernel):
        return inputs * outputs * kernel**2 + outputs

    expected = sum(convolution(384, n, 1) + n * 64 * 9 for n in (48, 96, 192, 384))
    expected += convolution(48, 48, 4) + convolution(96, 96, 2) + convolution(384, 384, 3)
    expected += (2 * 7 + 1) * convolution(64, 64, 3) + 4 * convolution(64, 64, 1)
    assert sum(weight.numel() for weight in network.decoder.parameters()) == expected


@pytest.fixture(scope="module")
def chips(tmp_path_factory):
    return ingest_here(write_dataset(tmp_path_factory.mktemp("chips") / "d", shape=(100, 128)))


@pytest.mark.parametrize(
    ("recipe", "given", "window"),
    [
        ("segment", {"method": "unimatch"}, 128),
        ("segment", {"method": "consistency"}, 128),
        ("segment", {}, 64),
        ("minifrance_semisup", {}, 128),
        ("segment", {"method": "unimatch", "window": 256}, 256),
    ],
)
def test_the_window_and_the_steps_follow_the_data(chips, recipe, given, window):
    config = find_recipe(recipe).for_data(chips.manifest).configure({"data": "."} | given, "paper")
    assert config.feed.window == window
    assert recipe != "segment" or 4800 < config.loop.steps < 7000


def test_a_resumed_sweep_keeps_the_defaults_that_it_began_with(chips):
    first = {"method": "unimatch", "profile": "paper", "encoder": "facebook/dinov2-small"}
    first |= {"arch": "dpt", "window": 512, "steps": 20_000}
    recipe = replace(find_recipe("segment"), first_trial=first).for_data(chips.manifest)
    later = recipe.merge({"data": ".", "method": "unimatch"}, "paper").flat()
    assert later.items() >= (first | {"warm_up": 0.05}).items()
    assert recipe.merge({"data": ".", "method": "consistency"}, "paper").feed.window == 128
