"""The loop of every classification method, and what is each one's own."""

from dataclasses import replace
from functools import partial

import numpy as np
import pytest
import torch

import geosemi
from datasets_ingest.schema.legend import UNLABELLED
from geosemi.methods.classification import propagation
from geosemi.training.arrays import MemoryRun
from geosemi.training.checkpoints import Checkpoints
from geosemi.training.loop import RESTORED, ROLLBACKS, DivergedError, LoopConfig
from method_variants import CLASSIFIER_VARIANTS
from patch_support import FROZEN, PatchTraining, patch_task, store_of, write_patches
from training_support import assert_identical, assert_same_run, on_three_workers, run_twice

VARIANTS = {key: case for key, case in CLASSIFIER_VARIANTS.items() if case[0] not in FROZEN}
every_variant = pytest.mark.parametrize(("name", "flags"), VARIANTS.values(), ids=VARIANTS)


@pytest.fixture(scope="module")
def store(tmp_path_factory):
    return store_of(write_patches(tmp_path_factory.mktemp("methods") / "d"))


@pytest.mark.parametrize(("name", "flags"), CLASSIFIER_VARIANTS.values(), ids=CLASSIFIER_VARIANTS)
def test_its_saved_model_computes_what_was_fitted(name, flags, store, tmp_path):
    task = patch_task(name, store, **flags)
    run = MemoryRun(loop=LoopConfig(steps=2), pretrained=task.pretrained)
    fit = task.config.method_type.fit(task.config.method_config, task.data, run)
    task.model_of(fit).save(str(tmp_path / "model"))
    with torch.no_grad():
        image = torch.randn(2, 3, 16, 16)
        torch.testing.assert_close(geosemi.load_model(tmp_path).network(image), fit.module(image))


def test_std_pooling_appends_each_features_standard_deviation(store):
    network = (
        (task := patch_task("propagate", store, std_pooling=True))
        .config.method_config.make_network(task.data)
        .requires_grad_(False)
    )
    levels = network.encode(torch.randn(2, 3, 16, 16))
    pooled = [f(level.numpy(), axis=(2, 3)) for f in (np.mean, np.std) for level in levels[-2:]]
    expected = np.concatenate(pooled, axis=1)
    assert network.pool(levels).numpy() == pytest.approx(expected, abs=2e-4)


def test_a_refitted_head_learns_its_own_smoothed_predictions(monkeypatch):
    graph, spread = propagation.propagate, []

    def without_edges_at_first(cosines, neighbours, seeds, reach):
        spread.append(seeds)
        return graph(cosines, neighbours, seeds, reach) if len(spread) > 1 else seeds + 1e-6

    labels = torch.arange(36) % 3
    features = 3 * torch.eye(8)[labels] + torch.randn(36, 8, generator=torch.manual_seed(0))
    monkeypatch.setattr(propagation, "propagate", without_edges_at_first)
    propagation.Propagate.fit_heads(
        propagation.PropagateConfig(head_refits=1), [features], labels[:12], 3
    )
    first, refitted = (scores.max(dim=1).values.mean() for scores in spread[1:])
    assert refitted > first + 0.02


@every_variant
def test_the_unlabelled_term_alone_gives_every_weight_a_gradient(name, flags, store):
    """On GPUs, the workers would wait for ever for a weight that gets none."""
    method = (training := PatchTraining(name, store, **flags)).method
    batch = replace(next(training.batches()), step=5)  # past the first round of self-training
    terms = method.step(replace(batch, target=torch.full_like(batch.target, UNLABELLED)))
    assert terms["cross_entropy"] == 0
    assert all(p.grad.isfinite().all() for p in method.network.parameters() if p.requires_grad)
    assert next(method.student.encoder.parameters()).grad.any() == (name != "supervised")


@every_variant
def test_resuming_is_exact(name, flags, store, tmp_path):
    assert_same_run(*run_twice(partial(PatchTraining, name, store, 3, 2, **flags), tmp_path))


def _spoilt(store, folder, after, **flags):
    """The last worker's chains explode in the steps `after`."""
    training = PatchTraining("jem", store, steps=9, sgld="published", **flags)
    step, backend = training.method.step, training.backend
    if backend.rank == backend.workers - 1:
        training.method.step = lambda b: step(
            replace(b, image=b.image * torch.nan) if b.step in after else b
        )
    return training.run(folder)


def test_divergence_is_rolled_back_logged_and_halves_the_rate(store, tmp_path):
    training = _spoilt(store, tmp_path, after=(4,), max_rollbacks=2, schedule="constant")
    _, rolled, last = (row.values for row in training.loop.history)
    assert (rolled[ROLLBACKS], rolled[RESTORED], ROLLBACKS in last) == (1, 3, False)
    assert all(t.isfinite().all() for part in training.weights().values() for t in part.values())
    assert training.method.state["optimiser"].param_groups[0]["lr"] == 5e-3
    assert (
        PatchTraining("jem", store, steps=9, sgld="published").run(tmp_path).method.rollbacks == 1
    )


def test_roll_backs_are_bounded_and_no_checkpoint_holds_a_nan(store, tmp_path):
    with pytest.raises(DivergedError, match="by step 9, after 2 rollbacks"):
        _spoilt(store, tmp_path, after=(1, 4, 7), max_rollbacks=2)
    parts = Checkpoints(str(tmp_path)).load_latest(pytest.fail)["parts"]
    assert all(t.isfinite().all() for name in ("network", "buffer") for t in parts[name].values())


def test_energies_that_drift_apart_count_as_divergence(store, tmp_path):
    training = PatchTraining("jem", store)
    training.method.student.head.weight.data *= 1e6
    with pytest.raises(DivergedError, match="The energies of samples and images drew"):
        training.run(tmp_path)


def test_a_classifier_that_collapses_between_calm_energies_counts_as_divergence(store, tmp_path):
    training = PatchTraining("jem", store)
    training.method.student.head.bias.data[1:] -= 30
    with pytest.raises(DivergedError, match="far above chance"):
        training.run(tmp_path)


def test_training_stops_when_validation_stops_improving(store, tmp_path):
    flags = {"learning_rate": 1e-30, "norm": False, "patience": 2}
    assert PatchTraining("supervised", store, 99, **flags).run(tmp_path).loop.step == 9
    assert PatchTraining("supervised", store, 99, **flags).run(tmp_path).loop.step == 9


def test_chains_go_on_from_the_buffer_unless_they_restart(store):
    def second_samples(restart_share):
        flags = {"sgld_step_size": 1e-9, "sgld_refresh": 0, "restart_share": restart_share}
        training = PatchTraining("jem", store, steps=2, buffer_size=6, chain_share=1, **flags)
        chains = []
        for batch in training.batches():
            training.method.step(batch)
            chains.append(training.method.state["buffer"].chains.clone())
        return chains

    assert torch.equal(*second_samples(0))
    assert not torch.equal(*second_samples(1))


def _train_as_one_of_three(store, folder):
    results = {}
    for key, (name, flags) in VARIANTS.items():
        make = partial(PatchTraining, name, store, steps=3, every=2, **flags)
        unbroken, resumed = run_twice(make, folder / key)
        shared = {k: v for k, v in unbroken.weights().items() if k != "network"}
        shared["network"] = list(unbroken.method.state["network"].parameters())
        results[key] = shared, unbroken.weights(), resumed.weights()
    spoilt = _spoilt(store, folder / "spoilt", after=(4,), max_rollbacks=1)
    return results | {"spoilt": (spoilt.method.rollbacks, spoilt.weights())}


@pytest.fixture(scope="module")
def three_workers(store, tmp_path_factory):
    return on_three_workers(_train_as_one_of_three, store, tmp_path_factory.mktemp("workers"))


@pytest.mark.parametrize("key", VARIANTS)
def test_workers_stay_in_step_and_resume_exactly(key, three_workers):
    shared, unbroken, resumed = zip(*(results[key] for results in three_workers), strict=True)
    for theirs in shared[1:]:
        assert_identical(theirs, shared[0])
    assert_identical(resumed[0], unbroken[0])


def test_all_workers_roll_back_when_one_diverges(three_workers):
    for rollbacks, weights in (results["spoilt"] for results in three_workers):
        assert rollbacks == 1
        assert_identical(weights, three_workers[0]["spoilt"][1])
