"""Every method's step and the mapping pass keep their tensors on the GPU."""

from dataclasses import replace

import numpy as np
import pytest
import torch

import patch_support
from fake_cuda import CUDA, failure_on_fake_cuda
from geosemi.inference.segmentation import sliding_window
from geosemi.methods.backend import TorchBackend
from geosemi.methods.segmentation.auxiliary.feature_tasks import FEATURE_TASKS
from geosemi.methods.segmentation.auxiliary.tasks import TASKS
from geosemi.methods.segmentation.supervised import Supervised
from geosemi.nets import prediction
from geosemi.nets.inputs import Normaliser
from patch_support import PatchTraining, store_of, write_patches
from support import ingest_here, make_model, write_dataset
from training_support import WITH_A_LOOP, Training

pytestmark = [
    pytest.mark.slow,
    pytest.mark.skipif(not torch.version.cuda, reason="this torch is built without CUDA"),
]


@pytest.fixture(scope="module")
def scenes(tmp_path_factory):
    return ingest_here(write_dataset(tmp_path_factory.mktemp("scenes") / "d"))


@pytest.fixture(scope="module")
def patches(tmp_path_factory):
    return store_of(write_patches(tmp_path_factory.mktemp("patches") / "d"))


def failure_of_a_step(training, kind=None):
    original, batch = training.method, next(training.batches())

    def step(mode):
        context = replace(original.context, backend=TorchBackend(CUDA, "bfloat16"))
        method = (kind or type(original))(original.config, context)
        image, target = (mode.from_tensor(t).to(CUDA) for t in (batch.image, batch.target))
        terms = method.step(replace(batch, step=5, image=image, target=target))
        assert {term.device for term in terms.values()} == {CUDA}

    return failure_on_fake_cuda(step)


@pytest.mark.parametrize(
    ("name", "options"),
    [(name, {}) for name in WITH_A_LOOP]
    + [
        ("berunda-late", {"auxiliary": t, "cluster_norm": True, "jigsaw_head": "seams"})
        for t in (*TASKS, *FEATURE_TASKS)
    ],
)
def test_a_segmenters_step(name, options, scenes):
    training = Training(name, scenes, arch="fpn", cutmix=0.5, ema=0.9, **options)
    assert not (failure := failure_of_a_step(training)), failure


@pytest.mark.parametrize("name", patch_support.WITH_A_LOOP)
def test_a_classifiers_step(name, patches, monkeypatch):
    monkeypatch.setattr(
        "geosemi.methods.classification.jem.textures.Textures.fit", lambda *_: None
    )  # it reads values
    assert not (failure := failure_of_a_step(PatchTraining(name, patches))), failure


def test_the_mapping_pass(monkeypatch):
    model = make_model()
    monkeypatch.setattr(prediction, "fuse_conv_bn", lambda network: network)  # it copies values
    monkeypatch.setattr(torch.Tensor, "pin_memory", lambda tensor: tensor)
    settings = {"classes": 3, "window": 32, "overlap": 0, "tta": True, "precision": "bfloat16"}

    def run(mode):
        normalise = Normaliser(model.card.bands, CUDA)
        windows = sliding_window.SlidingWindows(
            model.network, normalise, device=CUDA, threads=1, **settings
        )
        pixels, valid = np.zeros((3, 32, 32), "uint8"), np.ones((32, 32), bool)
        shares = windows._probabilities(pixels, valid, [slice(32)])
        assert (shares.device, shares.dtype) == (CUDA, torch.float32)

    assert not (failure := failure_on_fake_cuda(run)), failure


def test_a_tensor_without_a_device_is_caught_at_its_line(scenes):
    class Careless(Supervised):
        def losses(self, batch, counts):
            return super().losses(replace(batch, image=batch.image + torch.arange(32)), counts)

    assert "torch.arange(32)" in failure_of_a_step(Training("supervised", scenes), Careless)
