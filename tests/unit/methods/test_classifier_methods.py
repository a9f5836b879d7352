"""The contract that every classification method inherits, and what is each one's own."""

from dataclasses import replace
from functools import partial

import numpy as np
import pytest
import torch

import geosemi
from datasets_ingest.schema.legend import UNLABELLED
from geosemi.methods import CLASSIFIERS
from geosemi.methods.classification import propagation
from geosemi.training.checkpoints import Checkpoints
from geosemi.training.loop import RESTORED, ROLLBACKS, DivergedError
from patch_support import FROZEN, PatchTraining, store_of, write_patches
from training_support import assert_identical, assert_same_run, on_three_workers, run_twice

VARIANTS = {name: (name, {}) for name in CLASSIFIERS} | {
    "published": ("jem", {"sgld": "published", "accumulate": 2, "density_weight": 0.05}),
    "fewer-chains-than-passes": ("jem", {"chain_share": 0.1, "accumulate": 2}),
    "fast": ("jem", {"sgld": "fast", "noisy_classifier": True}),
    "coupled": ("jem", {"sgld": "coupled", "norm": True}),
    "detail": ("jem", {"detail": 2, "distortion": 0.02}),
    "narrow": ("fixmatch", {"width": 4}),
    "fixed-threshold": ("fixmatch", {"adaptive": False, "threshold": 0.3, "accumulate": 2}),
    "encoder": ("berunda", {"encoder": "test_resnet", "pretrained": False}),
    # Mixed labels put a floor under the cross-entropy, and 75 is a weight for long runs.
    "mixmatch": ("mixmatch", {"mixup": 0.1, "consistency_weight": 3}),
    "gan-in-passes": ("degan", {"accumulate": 2, "ema": 0}),
    "co-training": ("co-training", {"threshold": 0.3, "accumulate": 2}),
    "self-training": ("self-training", {"threshold": 0.3}),
}
every_variant = pytest.mark.parametrize(("name", "flags"), VARIANTS.values(), ids=VARIANTS)


@pytest.fixture(scope="module")
def store(tmp_path_factory):
    return store_of(write_patches(tmp_path_factory.mktemp("methods") / "d"))


@pytest.fixture(scope="module", params=[(1, "float32"), (13, "uint16")], ids=str)
def other_bands(request, tmp_path_factory):
    bands, dtype = request.param
    root = tmp_path_factory.mktemp("bands") / "d"
    return store_of(write_patches(root, 8, bands=bands, dtype=dtype, shape=(19, 19)))


@every_variant
def test_it_learns_and_its_saved_model_scores_as_in_training(name, flags, store, tmp_path):
    every = 3 if name in FROZEN else 20
    training = PatchTraining(name, store, 80, every, **flags).run(tmp_path)
    first, *_, last = history = [row.values for row in training.loop.history]
    assert last["loss/cross_entropy"] < first["loss/cross_entropy"] * 0.8
    assert max(values["val_patches/oa"] for values in history) > 0.8

    state = training.loop.state_dict()
    training.task.best_model(state).save(str(tmp_path / "model"))
    reloaded = geosemi.load_model(tmp_path).network.to(memory_format=torch.channels_last)
    assert training.validator()(reloaded).score == state["best"]["score"]


def test_std_pooling_appends_each_features_standard_deviation(store):
    network = PatchTraining("propagate", store, std_pooling=True).method.predictor
    levels = network.encode(torch.randn(2, 3, 16, 16))
    pooled = [f(level.numpy(), axis=(2, 3)) for f in (np.mean, np.std) for level in levels[-2:]]
    expected = np.concatenate(pooled, axis=1)
    assert network.pool(levels).numpy() == pytest.approx(expected, abs=2e-4)


def test_a_refitted_head_learns_its_own_smoothed_predictions(store, tmp_path, monkeypatch):
    graph, spread = propagation.propagate, []

    def without_edges_at_first(cosines, neighbours, seeds, reach):
        spread.append(seeds)
        return graph(cosines, neighbours, seeds, reach) if len(spread) > 1 else seeds + 1e-6

    method = PatchTraining("propagate", store, 80, 80).run(tmp_path).method
    monkeypatch.setattr(propagation, "propagate", without_edges_at_first)
    method.config = method.config.model_copy(update={"head_refits": 1})
    method.before_validation()
    first, refitted = (scores.max(dim=1).values.mean() for scores in spread[1:])
    assert refitted > first + 0.02


@every_variant
def test_any_bands_and_odd_sizes_work(name, flags, other_bands, tmp_path):
    training = PatchTraining(name, other_bands, steps=2, **flags).run(tmp_path)
    image = torch.zeros(1, len(other_bands.manifest.form.bands), 19, 19)
    assert training.method.predictor.eval()(image).shape == (1, 3)


@every_variant
def test_the_unlabelled_term_alone_gives_every_weight_a_gradient(name, flags, store):
    """On GPUs, the workers would wait for ever for a weight that gets none."""
    method = (training := PatchTraining(name, store, **flags)).method
    batch = replace(next(training.batches()), step=5)  # past the first round of self-training
    terms = method.step(replace(batch, target=torch.full_like(batch.target, UNLABELLED)))
    if name in FROZEN:
        assert not any(weight.requires_grad for weight in method.predictor.parameters())
        return
    assert terms["cross_entropy"] == 0
    assert all(p.grad.isfinite().all() for p in method.network.parameters() if p.requires_grad)
    assert next(method.student.encoder.parameters()).grad.any() == (name != "supervised")


@every_variant
def test_resuming_is_exact(name, flags, store, tmp_path):
    assert_same_run(*run_twice(partial(PatchTraining, name, store, **flags), tmp_path, 4))


def _spoilt(store, folder, after, **flags):
    """The last worker's chains explode in the steps `after`."""
    training = PatchTraining("jem", store, steps=9, sgld="published", **flags)
    batches, backend = training.batches(), training.backend
    spoils = backend.rank == backend.workers - 1
    training.batches = lambda: (
        replace(b, image=b.image * torch.nan) if spoils and b.step in after else b for b in batches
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
        make = partial(PatchTraining, name, store, steps=4, every=2, **flags)
        unbroken, resumed = run_twice(make, folder / key, stop_after=3)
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
