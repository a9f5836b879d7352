"""Smoothed guesses on unlabelled pixels, which teach the ensemble's probe."""

from dataclasses import replace

import pytest
import torch
from torch.nn import functional

from array_support import array_data
from geosemi.methods.registry import SEGMENTERS
from geosemi.methods.segmentation import ensemble
from geosemi.methods.segmentation.smoothing import smooth
from geosemi.recipes import find_recipe
from geosemi.training.arrays import MemoryRun
from geosemi.training.loop import LoopConfig
from training_support import CPU


def test_pixels_that_look_alike_outvote_a_wrong_guess():
    torch.manual_seed(0)
    truth = torch.arange(600) % 3
    features, textures = (torch.randn(3, n)[truth] + 0.3 * torch.randn(600, n) for n in (40, 10))
    guesses = torch.where(torch.rand(600) < 0.3, torch.randint(3, (600,)), truth)
    assert (guesses == truth).float().mean() < 0.85
    smoothed = smooth(features, textures, functional.one_hot(guesses) / 2, CPU)
    assert (smoothed == truth).float().mean() > 0.98


@pytest.mark.parametrize(("megapixels", "is_taught"), [(16, True), (0, False)])
def test_the_probe_learns_the_guesses(megapixels, is_taught, monkeypatch):
    """They are all made class 0 here, so that they show."""
    guess = ensemble.smoothed_guesses

    def all_of_one_class(*given):
        features, classes = guess(*given)
        assert len(features) == 600
        return features, torch.eye(3)[0].expand_as(classes)

    monkeypatch.setattr(ensemble, "smoothed_guesses", all_of_one_class)
    method, data = SEGMENTERS["ensemble"], array_data()
    options = {"encoder": "test_vit", "encoder_zoom": 2, "arch": "fpn", "width": 4, "trees": 2}
    options |= {"smoothed_pixels": 600, "unlabelled_megapixels": megapixels}
    run = MemoryRun(loop=LoopConfig(steps=1), precision="float32")
    probe = method.fit(method.config_type.parse(options), data, run).module.members["probe"]
    image = torch.from_numpy(data.splits["unlabeled"].pixels) / 127.5 - 1
    assert ((probe(image).argmax(dim=1) == 0).float().mean() > 0.5) == is_taught


@pytest.mark.parametrize(("labelled", "smoothed"), [(240, 12_000), (10**6, 0)])
def test_only_few_labels_get_them(labelled, smoothed):
    recipe = replace(find_recipe("segment"), data={"labelled_pixels": labelled})
    assert recipe.configure({"data": "d"}, "cpu").flat().get("smoothed_pixels", 0) == smoothed
