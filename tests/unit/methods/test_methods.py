"""The loop of every segmentation method, with every task, backbone and encoder."""

from dataclasses import replace
from functools import partial

import pytest
import torch
from torch import nn

from datasets_ingest.schema.legend import NODATA, UNLABELLED
from geosemi.inference.loading import load_model
from geosemi.inference.segmentation.model import Model
from geosemi.methods.registry import SEGMENTERS
from geosemi.recipes import find_recipe
from geosemi.samples import PseudoLabels
from geosemi.training.loop import DivergedError
from method_variants import SEGMENTER_VARIANTS
from support import ingest_here, make_model, write_dataset
from training_support import (
    WITH_A_LOOP,
    Training,
    assert_identical,
    assert_same_run,
    on_three_workers,
    run_twice,
)

# `distill` has the loop of `ensemble`.
NAMES = [
    key for key, (name, _) in SEGMENTER_VARIANTS.items() if name in {*WITH_A_LOOP} - {"distill"}
]
VARIANTS = [SEGMENTER_VARIANTS[key] for key in NAMES]
every_variant = pytest.mark.parametrize(("name", "options"), VARIANTS, ids=NAMES)
every_method = pytest.mark.parametrize("name", WITH_A_LOOP)


@pytest.fixture(scope="module")
def store(tmp_path_factory):
    return ingest_here(write_dataset(tmp_path_factory.mktemp("methods") / "d"))


@every_variant
def test_its_saved_model_computes_what_the_loop_validated(name, options, store, tmp_path):
    training = Training(name, store, steps=1, **options).run(tmp_path)
    network, image = training.method.predictor.eval(), torch.randn(1, 3, 40, 24)
    card = make_model().card.model_copy(update={"network": network.spec})
    Model(card, network).save(str(tmp_path / "model"))
    with torch.no_grad():
        torch.testing.assert_close(load_model(tmp_path / "model").network(image), network(image))


@every_variant
@pytest.mark.parametrize("fill", [UNLABELLED, NODATA])
def test_the_unlabelled_term_alone_gives_the_shared_layers_a_gradient(name, options, store, fill):
    method = (training := Training(name, store, **options)).method
    batch = next(training.batches())
    target = torch.full_like(batch.target, fill)
    if isinstance(training.job.unlabelled, PseudoLabels) and fill == UNLABELLED:
        target[batch.labelled :] = batch.target[batch.labelled :]
    terms = method.step(replace(batch, step=3, target=target))
    assert terms["cross_entropy"] == 0
    assert terms["total"].isfinite()
    gradient = next(method.student.encoder.parameters()).grad
    assert gradient.isfinite().all()
    assert gradient.any() == (name != "supervised" and fill == UNLABELLED)


@every_variant
def test_every_weight_gets_a_gradient_at_every_step(name, options, store):
    """On GPUs, the workers would wait for ever for one that does not."""
    training = Training(name, store, steps=2, **options)
    for batch in training.batches():
        training.method.step(batch)
        trained = [p for p in training.method.network.parameters() if p.requires_grad]
        assert all(parameter.grad is not None for parameter in trained)


@pytest.mark.parametrize("name", ["berunda-late", "berunda-early", "wnet"])
@pytest.mark.parametrize("task", ["kmeans", "inpainting"])
@pytest.mark.parametrize("split_norm", [True, False])
def test_with_split_norm_and_no_lambda_a_step_is_a_supervised_one(name, task, split_norm, store):
    options = {"auxiliary": task, "lambda": 0, "split_norm": split_norm}
    both = Training(name, store, precision="float32", **options)
    alone = Training("supervised", store, precision="float32")
    alone.method.student.load_state_dict(both.method.student.state_dict())
    gradients = []
    for training in (both, alone):
        training.method.step(next(training.batches()))
        gradients.append(training.method.student.head.weight.grad)
    assert torch.allclose(*gradients, atol=1e-6) == split_norm


@every_variant
def test_resuming_is_exact(name, options, store, tmp_path):
    assert_same_run(*run_twice(partial(Training, name, store, 3, every=2, **options), tmp_path))


def _has_dice(name):
    return "dice_weight" in SEGMENTERS[name].config_type.fields()


def _gradients(name, store, **options):
    """Of one step with unevenly spread labels and nodata, where no layer looks across windows."""
    training = Training(name, store, precision="float32", class_weighting=1, **options)
    for layer in training.method.network.modules():
        layer.train(not isinstance(layer, nn.BatchNorm2d))
    training.method._strong_view = lambda batch: batch  # a student's is random, and mixes windows
    batch = next(training.batches())
    rows = torch.arange(32).view(1, 32, 1) / 32
    brightness = batch.image[:, :1, 0, :1].sigmoid()  # differs by window, not by worker
    target = batch.target.masked_fill(rows < brightness, UNLABELLED)
    terms = training.method.step(
        replace(batch, target=target.masked_fill(rows < brightness / 2, NODATA))
    )
    return terms["total"], [parameter.grad for parameter in training.method.network.parameters()]


@every_method
def test_accumulation_gives_the_gradient_of_the_whole_batch(name, store):
    no_dice = {"dice_weight": 0} if _has_dice(name) else {}  # which sees a pass at a time
    whole, parts = (_gradients(name, store, accumulate=n, **no_dice) for n in (1, 4))
    torch.testing.assert_close(parts, whole)


def test_the_paper_profile_takes_a_step(store):
    config = find_recipe("minifrance_semisup").configure({"data": "d"}, "paper")
    options = config.method_config.model_dump()
    training = Training(config.method, store, 1, config.feed.window, batch_size=1, **options)
    batch = next(training.batches())
    assert batch.image.shape == (2, 3, 512, 512)
    # Whole windows would take two minutes on a CPU without bfloat16.
    corner = replace(batch, image=batch.image[..., :96, :96], target=batch.target[..., :96, :96])
    assert training.method.step(corner)["total"].isfinite()


def test_float16_scales_its_gradients_and_checkpoints_the_scale(store, tmp_path):
    first = Training("berunda-late", store, steps=1, batch_size=1, precision="float16")
    first.backend.scaler.load_state_dict(first.backend.scaler.state_dict() | {"scale": 8.0})
    first.run(tmp_path)
    second = Training("berunda-late", store, steps=1, precision="float16").run(tmp_path)
    assert second.backend.scaler.get_scale() == 8


@every_method
def test_divergence_stops_before_it_is_checkpointed(name, store, tmp_path):
    with pytest.raises(DivergedError, match="Lower --learning-rate"):
        Training(name, store, learning_rate=1e30).run(tmp_path)
    assert not list(tmp_path.glob("*.safetensors"))


def _train_as_one_of_three(store, folder):
    results = {
        name: _gradients(name, store, accumulate=2 - _has_dice(name))[1] for name in WITH_A_LOOP
    }
    for number, (name, options) in enumerate(VARIANTS):
        make = partial(Training, name, store, steps=3, every=2, batch_size=3, **options)
        unbroken, resumed = run_twice(make, folder / str(number))
        method = unbroken.method
        shared = [*method.network.parameters(), *method.predictor.buffers()]
        results[number] = shared, unbroken.weights(), resumed.weights()
    return results


@pytest.fixture(scope="module")
def three_workers(store, tmp_path_factory):
    return on_three_workers(_train_as_one_of_three, store, tmp_path_factory.mktemp("workers"))


@pytest.mark.parametrize("number", range(len(VARIANTS)), ids=NAMES)
def test_workers_stay_in_step_and_resume_exactly(number, three_workers):
    shared, unbroken, resumed = zip(*(results[number] for results in three_workers), strict=True)
    for theirs in shared[1:]:
        assert_identical(theirs, shared[0])
    assert_identical(resumed[0], unbroken[0])


@every_method
def test_workers_together_get_the_gradient_of_one(name, store, three_workers):
    torch.testing.assert_close(three_workers[2][name], _gradients(name, store)[1])
