"""Every method on the GPU, against float32 on the CPU. Without a GPU, the CPU stands in for it."""

import copy
from dataclasses import replace
from functools import cache, partial

import numpy as np
import pytest
import torch
from same_draws import CAUGHT, DrawnOnTheCpu
from torch.nn import functional
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves_with_path

from array_support import array_data
from geosemi.inference.segmentation.sliding_window import SlidingWindows
from geosemi.methods.classification.frozen import FrozenMethod
from geosemi.methods.encoders import Pretrained, Teacher
from geosemi.methods.registry import CLASSIFIERS, SEGMENTERS
from geosemi.nets.blocks import on_device
from geosemi.nets.forest import Forest
from geosemi.nets.inputs import Normaliser
from geosemi.nets.precision import autocast
from geosemi.training import window_pass
from geosemi.training.arrays import MemoryRun
from geosemi.training.checkpoints import Checkpoints
from geosemi.training.loop import LoopConfig

CPU = torch.device("cpu")
DEVICE = torch.device("cuda") if torch.cuda.is_available() else CPU
# Relative. A GPU's float32 convolutions are TF32, which has the 10 bits of float16.
TOLERANCE = {"float32": 0.02, "float16": 0.03, "bfloat16": 0.1}
METHODS = {f"segment-{name}": kind for name, kind in SEGMENTERS.items()}
METHODS |= {f"classify-{name}": kind for name, kind in CLASSIFIERS.items()}
WITH_A_LOOP = [n for n, m in METHODS.items() if m.has_loop and not issubclass(m, FrozenMethod)]

_SMALL = {"width": 8, "trees": 3, "learning_rate": 1e-3, "threshold": 0, "burn_in": 0}
_SMALL |= {"sgld_steps": 2, "buffer_size": 10, "latent": 4, "generator_width": 8, "depth": 10}
_FROZEN = {"encoder": "test_resnet", "encoder_size": 32, "peer_encoder": "test_efficientnet"}
_OWN = {
    "segment-ensemble": {"encoder": "test_vit", "arch": "fpn-detail"},
    "segment-probe": {"encoder": "test_vit", "encoder_zoom": 2},
    "segment-unimatch": {"encoder": "test_vit", "arch": "dpt-plain"},
    "segment-berunda-late": {"arch": "unet"},
    "classify-degan": {"width": 16, "transfer": False, "norm_momentum": 1},
}


@pytest.fixture(autouse=True)
def as_on_a_gpu(monkeypatch):
    torch.set_num_threads(1)
    # From 65,536, the scaler would skip float16's first steps.
    monkeypatch.setattr(torch.amp, "GradScaler", partial(torch.amp.GradScaler, init_scale=16))


@pytest.fixture
def gpu_paths(monkeypatch):
    """Returns a switch that has the CPU, too, take the code paths of a GPU."""

    def switch():
        monkeypatch.setattr(Forest, "runs_on_tensors", staticmethod(lambda device: True))
        monkeypatch.setattr(window_pass, "batches_windows", lambda device: True)

    return switch


def fit(name, steps=1, **where):
    method, is_patches = METHODS[name], name.startswith("classify")
    own = _FROZEN if issubclass(method, FrozenMethod) else _OWN.get(name, {})
    config = method.config_type.parse(_SMALL | ({} if is_patches else {"arch": "fpn"}) | own)
    data = array_data(3, 16, 99, batch_size=6) if is_patches else array_data()
    loop = LoopConfig(steps=steps, log_every=1, checkpoint_every=1)
    run = MemoryRun(loop=loop, **where)
    if name == "segment-distill":
        teacher = Teacher(reference("segment-forest")[0].module, data.bands)
        run = replace(run, pretrained=Pretrained(teacher=teacher))
    return method.fit(config, data, run), run, data


@cache
def reference(name):
    with DrawnOnTheCpu():
        return fit(name, precision="float32")


def first_step(run):
    """Return the first loop's loss and gradient. After one step, Adam's mean is a tenth of that."""
    states = (stage.load_latest() for stage in run.stages.values())
    state = next(state for state in states if state and "parts" in state)
    leaves = tree_leaves_with_path(state["parts"])
    means = [leaf.flatten() for path, leaf in leaves if str(path[-1]) == "['exp_avg']"]
    return state["history"][0][1]["loss/total"], torch.cat(means).float()


@torch.no_grad()
def probabilities(module, data, device=CPU, precision="float32"):
    image = Normaliser(data.bands, device)(torch.from_numpy(data.splits["val"].pixels).to(device))
    with autocast(getattr(torch, precision), device):
        logits = on_device(copy.deepcopy(module), device)(image)
    assert logits.device.type == device.type
    return logits.float().softmax(dim=1).cpu()


@pytest.mark.parametrize("precision", TOLERANCE)
@pytest.mark.parametrize("name", METHODS)
def test_a_step_and_a_prediction_are_the_cpus(name, precision, gpu_paths):
    (theirs, their_run, data), tolerance = reference(name), TOLERANCE[precision]
    expected = probabilities(theirs.module, data)
    gpu_paths()
    found = probabilities(theirs.module, data, DEVICE, precision)
    assert (found - expected).abs().mean() < tolerance / 2

    with DrawnOnTheCpu():
        ours, our_run, _ = fit(name, device=DEVICE, precision=precision)
    found = probabilities(ours.module, data)
    assert found.isfinite().all()
    if name in WITH_A_LOOP:
        (loss, gradient), (their_loss, their_gradient) = map(first_step, (our_run, their_run))
        assert loss == pytest.approx(their_loss, rel=tolerance, abs=tolerance / 10)
        assert functional.cosine_similarity(gradient, their_gradient, dim=0) > 1 - 2 * tolerance
    else:  # a head is fitted to its end, from features in this precision
        assert (found.argmax(dim=1) == expected.argmax(dim=1)).float().mean() > 0.8


class _Stop(Exception):
    pass


@pytest.mark.parametrize("name", WITH_A_LOOP)
def test_it_resumes_from_a_checkpoint_file(name, tmp_path):
    """In float16, which has a scaler to restore."""
    where, taken = {"device": DEVICE, "precision": "float16"}, []

    class Files(dict):
        def __missing__(self, stage):
            return Checkpoints(str(tmp_path / stage))

    def stop(stage, step, record):
        if not stage:
            raise _Stop

    unbroken, _, _ = fit(name, 2, **where)
    with pytest.raises(_Stop):
        fit(name, 2, stages=Files(), on_step=stop, **where)
    resumed, _, _ = fit(name, 2, stages=Files(), on_step=lambda *at: taken.append(at[:2]), **where)
    assert [step for stage, step in taken if not stage] == [2]
    losses = [
        [values["loss/total"] for _, values in each.curves[""]] for each in (resumed, unbroken)
    ]
    # A GPU's sums have no fixed order.
    assert losses[0] == pytest.approx(losses[1], rel=0.02 * (DEVICE != CPU), abs=0)
    weights = [
        torch.cat([w.flatten().float() for w in each.module.parameters()])
        for each in (resumed, unbroken)
    ]
    assert (weights[0] - weights[1]).abs().mean() <= 2e-4 * (DEVICE != CPU)


@pytest.mark.parametrize("precision", TOLERANCE)
def test_a_scenes_map_is_the_cpus(precision, gpu_paths):
    fitted, _, data = reference("segment-ensemble")
    scene = np.block([[*data.splits["val"].pixels[n::2]] for n in (0, 1)])[:, :59, :83]

    def classes(device, precision):
        settings = {"classes": 3, "window": 32, "overlap": 0.25, "tta": True, "threads": 2}
        normalise = Normaliser(data.bands, device)
        sliding = SlidingWindows(
            fitted.module, normalise, device=device, precision=precision, **settings
        )
        return sliding.classes(scene, np.ones(scene.shape[1:], bool))

    expected = classes(CPU, "float32")
    gpu_paths()
    assert len(np.unique(expected)) == 3
    assert (classes(DEVICE, precision) == expected).mean() > 1 - TOLERANCE[precision] / 2


@pytest.mark.parametrize("name", WITH_A_LOOP)
def test_no_draw_escapes_the_comparison(name):
    """Else a step on a GPU would differ from the CPU's for no fault, and only there."""
    escaped = set()

    class Inside(DrawnOnTheCpu):
        def __torch_function__(self, function, *rest, **more):
            self.function = function
            return super().__torch_function__(function, *rest, **more)

    class Watch(TorchDispatchMode):
        def __torch_dispatch__(self, operation, types, arguments=(), options=None):
            is_draw = torch.Tag.nondeterministic_seeded in operation.tags
            if is_draw and "attention" not in str(operation) and inside.function not in CAUGHT:
                escaped.add(inside.function)
            return operation(*arguments, **options or {})

    with (inside := Inside()), Watch():
        fit(name, precision="float32")
    assert not {each for each in escaped if each.__module__ != "torch.nn.init"}
