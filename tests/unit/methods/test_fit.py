"""The contract of every method: `fit` takes arrays, learns, and repeats no finished stage."""

from dataclasses import replace

import pytest
import torch
from torch import nn

from array_support import array_data
from datasets_ingest.schema.legend import UNLABELLED
from geosemi.methods.data import Window
from geosemi.methods.encoders import Pretrained, Teacher
from geosemi.methods.registry import CLASSIFIERS, SEGMENTERS
from geosemi.methods.segmentation import probe
from geosemi.nets.blocks import resize
from geosemi.nets.inputs import Normaliser
from geosemi.recipes import find_recipe
from geosemi.training.arrays import MemoryRun
from geosemi.training.loop import LoopConfig
from method_variants import CLASSIFIER_VARIANTS, SEGMENTER_VARIANTS
from patch_support import small_settings
from training_support import CPU, assert_identical

CASES = {f"segment-{key}": ("segment", *case) for key, case in SEGMENTER_VARIANTS.items()}
CASES |= {f"classify-{key}": ("classify", *case) for key, case in CLASSIFIER_VARIANTS.items()}


SLOW_TO_LEARN = ("jem-fixmatch", "vae", "self-training")


def prepare(task, name, options, steps, bands=3, odd=0):
    """Return the method, its config, the data and a run."""
    loop = LoopConfig(steps=steps, log_every=20, val_every=20)
    run = MemoryRun(loop=loop, precision="float32")
    if task == "classify":
        settings = {"data": "."} | small_settings(name, **options)
        config = find_recipe("eurosat_jem").configure(settings, "cpu").method_config
        return CLASSIFIERS[name], config, array_data(bands, 16 + odd, 99, batch_size=6), run
    method = SEGMENTERS[name]
    side = 48 if options.get("arch") == "segnet" else 32  # it would shrink 32 px to one
    data = array_data(bands, side + odd)
    config = method.config_type.parse({"width": 8, "learning_rate": 2e-2, "trees": 3} | options)
    if name == "distill":
        forest = SEGMENTERS["forest"].fit(*prepare(task, "forest", {}, 1, bands, odd)[1:])
        run = replace(run, pretrained=Pretrained(teacher=Teacher(forest.module, data.bands)))
    return method, config, data, run


@torch.no_grad()
def logits_and_labels(module, data):
    pixels, target = map(torch.from_numpy, data.splits["val"])
    return module(Normaliser(data.bands, CPU)(pixels)), target.squeeze((1, 2))


def test_every_method_is_a_case():
    for task, methods in (("segment", SEGMENTERS), ("classify", CLASSIFIERS)):
        assert {name for kind, name, _ in CASES.values() if kind == task} == methods.keys()


@pytest.mark.parametrize("case", CASES)
def test_it_learns_and_a_second_fit_only_loads(case, monkeypatch):
    task, name, options = CASES[case]
    # Below chance, it would learn all of an untrained teacher's guesses.
    options = options | ({"threshold": 0.6} if name == "unimatch" else {})
    method, config, data, run = prepare(
        task,
        name,
        options,
        steps=40 if case.startswith("segment") or case.endswith(SLOW_TO_LEARN) else 20,
    )
    fit = method.fit(config, data, run)
    logits, labels = logits_and_labels(fit.module, data)
    accuracy = (logits.argmax(dim=1) == labels).float().mean()
    assert accuracy > 0.5  # chance is a third
    assert not any(
        layer.training for layer in fit.module.modules() if isinstance(layer, nn.BatchNorm2d)
    )
    if fit.is_validated:
        logged = dict(fit.curves[""])[fit.step]
        assert accuracy == pytest.approx(
            logged.get("val_windows/oa") or logged["val_patches/oa"], abs=1e-3
        )
    assert bool(fit.views) == bool(getattr(config, "task", None))

    for work in ("launch", "map", "on_device"):
        monkeypatch.setattr(MemoryRun, work, lambda *_: pytest.fail("a stage was repeated"))
    assert_identical(method.fit(config, data, run).module.state_dict(), fit.module.state_dict())


@pytest.mark.parametrize(("case", "bands"), [(case, bands) for case in CASES for bands in (1, 13)])
def test_any_bands_and_odd_sizes_work(case, bands):
    method, config, data, run = prepare(*CASES[case], steps=1, bands=bands, odd=3)
    module = method.fit(config, data, run).module
    shape = (5, 43) if data.patches is None else (data.side, data.side)
    with torch.no_grad():
        assert module(torch.zeros(1, bands, *shape)).shape == (
            1,
            3,
            *(shape if data.patches is None else ()),
        )


def test_a_fit_within_another_has_stages_of_its_own_and_keeps_its_last_step():
    method, config, data, run = prepare(*CASES["segment-ensemble"], steps=2)
    run = replace(run, loop=run.loop.model_copy(update={"val_every": 1}))
    fit = method.fit(config, replace(data, may_validate=False), run.within("fold1"))
    assert run.stages.keys() == {
        "fold1",
        *(f"fold1-{s}" for s in ("forest", "probe", "supervised", "pseudo-labels")),
    }
    assert [step for step, values in fit.curves["fold1"] if "val_windows/oa" in values] == [2]


def test_the_probe_learns_a_point_from_the_features_that_map_its_pixel():
    features, target = torch.randn(5, 4, 6), torch.full((40, 48), UNLABELLED)
    target[13, 30], target[:10, :8] = 1, 0
    views = features, probe._turned(features)
    rows, shares = probe._labelled_cells(2, 80, views, Window(features, target, 0, 1))
    mapped = resize(features[None], (40, 48))[0, :, 13, 30]
    assert torch.allclose(rows[shares[:, 1] > 0].float(), mapped.expand(2, 5), atol=0.02)
    assert shares.sum(dim=0).tolist() == pytest.approx([2, 2]), "it is worth the 80 pixels"
