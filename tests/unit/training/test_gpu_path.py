"""What keeps a GPU busy, as far as CPUs can show it."""

from functools import partial
from unittest import mock

import pytest
import torch
from torch.distributed.algorithms.ddp_comm_hooks.default_hooks import allreduce_hook
from torch.overrides import TorchFunctionMode
from torch.utils._python_dispatch import TorchDispatchMode

import patch_support
from geosemi.methods import backend
from geosemi.methods.registry import SEGMENTERS
from geosemi.methods.segmentation.auxiliary.feature_tasks import FEATURE_TASKS
from geosemi.methods.segmentation.auxiliary.tasks import TASKS
from geosemi.methods.segmentation.supervised import Supervised
from patch_support import PatchTraining, store_of, write_patches
from support import ingest_here, write_dataset
from training_support import CPU, WITH_A_LOOP, Training, on_three_workers

# On CUDA each of these waits for the device: for a value, or for the size of its result.
WAITING = {"_local_scalar_dense", "nonzero", "masked_select", "bincount", "equal", "multinomial"}
WAITING |= {"_unique2", "unique_dim", "repeat_interleave", "_linalg_check_errors", "one_hot"}


class Waits(TorchDispatchMode):
    def __init__(self):
        super().__init__()
        self.found = []

    def __torch_dispatch__(self, operation, types, args=(), kwargs=None):
        name = operation.overloadpacket.__name__
        indices = args[1] if name in ("index", "index_put", "index_put_") else ()
        if name in WAITING or any(i is not None and i.dtype == torch.bool for i in indices):
            self.found.append(name)
        return operation(*args, **(kwargs or {}))


class Copies(TorchFunctionMode):
    def __init__(self, found):
        super().__init__()
        self.found = found

    def __torch_function__(self, function, types, args=(), kwargs=None):
        if function.__name__ in ("tolist", "numpy", "cpu", "tensor", "new_tensor", "as_tensor"):
            self.found.append(function.__name__)
        return function(*args, **(kwargs or {}))


def waits_in(work):
    with Waits() as waits, Copies(waits.found):
        work()
    return waits.found


@pytest.fixture(scope="module")
def scenes(tmp_path_factory):
    return ingest_here(write_dataset(tmp_path_factory.mktemp("scenes") / "d"))


@pytest.fixture(scope="module")
def patches(tmp_path_factory):
    return store_of(write_patches(tmp_path_factory.mktemp("patches") / "d"))


def waits_in_later_steps(training):
    """The first step makes the optimiser's state."""
    first, *_, last = training.batches()
    training.method.step(first)
    return waits_in(partial(training.method.step, last))


@pytest.mark.parametrize("waiting", [torch.Tensor.tolist, lambda x: x[x > 0], lambda x: bool(x[0])])
def test_a_wait_would_be_noticed(waiting):
    assert waits_in(partial(waiting, torch.ones(2)))


@pytest.mark.parametrize(
    ("name", "options"),
    [(name, {}) for name in WITH_A_LOOP]
    + [("consistency", {"auxiliary": t}) for t in TASKS]
    + [("berunda-late", {"auxiliary": t}) for t in FEATURE_TASKS],
)
def test_no_segmenter_waits_for_the_device_in_a_step(name, options, scenes):
    training = Training(name, scenes, steps=3, cutmix=0.5, ema=0.9, accumulate=2, **options)
    assert waits_in_later_steps(training) == []


@pytest.mark.parametrize("name", patch_support.WITH_A_LOOP)
def test_no_classifier_waits_for_the_device_in_a_step(name, patches):
    assert waits_in_later_steps(PatchTraining(name, patches, steps=3)) == []


def _count_exchanges(store):
    training, exchanges = PatchTraining("jem", store, steps=3, accumulate=2), []

    def count(state, bucket):
        exchanges.append(bucket.is_last())
        return allreduce_hook(None, bucket)

    training.method.prepared.register_comm_hook(None, count)
    for batch in training.batches():
        training.method.step(batch)
    return sum(exchanges)


def _mixed_hardware():
    """The first worker's device would choose bfloat16, and the others' float16."""
    own = torch.float16 if torch.distributed.get_rank() else torch.bfloat16
    with mock.patch.object(backend, "choose_dtype", return_value=own):
        chosen = backend.TorchBackend(CPU, "auto")
    return str(chosen.dtype), chosen.scaler.is_enabled()


class AsOnGpus(backend.TorchBackend):
    def prepare(self, network):
        self.find_unused_parameters = False
        return super().prepare(network)


class Forgetful(Supervised):
    def build(self, student):
        student.unused = torch.nn.Linear(1, 1)
        return student


def _ddp_failures(scenes, patches):
    """Name the methods that fail under DDP as it is set on GPUs."""
    cases = {f"segment {name}": (Training, name, scenes) for name in [*WITH_A_LOOP, "forgetful"]}
    cases |= {
        f"classify {name}": (PatchTraining, name, patches) for name in patch_support.WITH_A_LOOP
    }
    failed = []
    with (
        mock.patch("training_support.TorchBackend", AsOnGpus),
        mock.patch.dict(SEGMENTERS, forgetful=Forgetful),
    ):
        for case, (kind, name, store) in sorted(cases.items(), key=lambda c: "forgetful" in c[0]):
            training = kind(name, store, steps=3, batch_size=3)
            try:
                for batch in training.batches():
                    training.method.step(batch)
            except RuntimeError as error:
                failed.append((case, "finished reduction" in str(error)))
    return failed


class Compressing(backend.TorchBackend):
    def prepare(self, network):
        self.compresses_gradients = True
        return super().prepare(network)


def _gradients(scenes, kind):
    with mock.patch("training_support.TorchBackend", kind):
        training = Training("supervised", scenes, precision="float32")
    training.method.step(next(training.batches()))
    return torch.cat([weight.grad.flatten() for weight in training.method.network.parameters()])


def _as_one_of_three(stores, folder):
    scenes, patches = stores
    return {
        "exchanges": _count_exchanges(patches),
        "precision": _mixed_hardware(),
        "gradients": [_gradients(scenes, kind) for kind in (backend.TorchBackend, Compressing)],
        "failures": _ddp_failures(scenes, patches),
    }


@pytest.fixture(scope="module")
def three_workers(scenes, patches, tmp_path_factory):
    results = on_three_workers(_as_one_of_three, (scenes, patches), tmp_path_factory.mktemp("w"))
    return {key: [of_worker[key] for of_worker in results] for key in results[0]}


def test_neither_passes_nor_langevin_steps_exchange_gradients(three_workers):
    assert three_workers["exchanges"] == [3] * 3


def test_workers_on_different_hardware_agree_on_a_precision(three_workers):
    assert three_workers["precision"] == [("torch.float16", True)] * 3


def test_compressed_gradients_are_the_exact_ones_in_bfloat16(three_workers):
    (exact, compressed), (_, other), _ = three_workers["gradients"]
    assert torch.equal(compressed, other)
    assert torch.equal(compressed, compressed.bfloat16().float())
    assert 0 < (compressed - exact).norm() < 0.01 * exact.norm()


def test_with_the_gpus_ddp_settings_only_a_weight_without_a_gradient_fails(three_workers):
    assert three_workers["failures"] == [[("segment forgetful", True)]] * 3


def test_a_compiled_step_has_the_same_gradient_and_checkpoint(scenes):
    plain, compiled = (
        Training("berunda-late", scenes, precision="float32", arch="fpn", compile=flag)
        for flag in (False, True)
    )
    graphs = []

    def keep(graph, inputs):  # in place of generating C++, which takes minutes
        graphs.append(graph)
        return graph

    with torch.compiler.set_stance(force_backend=keep):
        for training in (plain, compiled):
            training.method.step(next(training.batches()))
    assert len(graphs) == 1
    assert compiled.weights()["network"].keys() == plain.weights()["network"].keys()
    torch.testing.assert_close(
        *([weight.grad for weight in t.method.network.parameters()] for t in (plain, compiled))
    )
