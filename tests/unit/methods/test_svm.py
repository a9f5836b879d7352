"""The calibrated SVM, and the rules that select pseudo-labels for it."""

import numpy as np
import pytest
import timm
import torch
from sklearn.svm import LinearSVC

import geosemi
from geosemi.methods.classification.calibrated_svm import CalibratedSvm, fit_calibrated
from geosemi.methods.classification.svm import Ssga, SsgaConfig, SvmCoTraining, SvmCoTrainingConfig
from patch_support import finish, patch_task, store_of, write_patches


@pytest.fixture(scope="module")
def store(tmp_path_factory):
    return store_of(write_patches(tmp_path_factory.mktemp("svm") / "d"))


@pytest.mark.parametrize("classes", [2, 4])
def test_it_predicts_as_scikit_learn_and_is_as_often_right_as_it_is_confident(classes):
    labels = np.arange(2300) % classes
    features = np.random.default_rng(0).normal(size=(2300, 9)) + 1.5 * np.eye(9)[labels]
    svm = fit_calibrated(features[:300], labels[:300], 300, classes, 1)
    shares, theirs = (
        svm.probabilities(features[300:]),
        LinearSVC().fit(features[:300], labels[:300]),
    )
    assert np.array_equal(shares.argmax(axis=1), theirs.predict(features[300:]))
    accuracy = theirs.score(features[300:], labels[300:])
    assert shares.max(axis=1).mean() == pytest.approx(accuracy, abs=0.04)


def as_given(held_out=()):
    """An SVM whose logits are its features."""
    return CalibratedSvm(np.eye(3), np.zeros(3), np.array(held_out, np.uint8))


def test_a_round_takes_the_surest_guesses_that_both_agree_on_and_either_is_sure_of():
    method = SvmCoTraining(SvmCoTrainingConfig(threshold=0.6, selected_per_class=2), classes=3)
    first, second, before, after = zip(
        ([0.9, 0.05, 0.05], [0.9, 0.05, 0.05], 2, 2),  # a label stays
        ([0.9, 0.05, 0.05], [0.05, 0.9, 0.05], -1, -1),
        ([0.25, 0.5, 0.25], [0.25, 0.5, 0.25], -1, -1),
        ([0.3, 0.4, 0.3], [0.1, 0.8, 0.1], -1, 1),
        ([0.7, 0.15, 0.15], [0.7, 0.15, 0.15], -1, -1),  # the third of its class
        ([0.8, 0.1, 0.1], [0.7, 0.15, 0.15], -1, 0),
        ([0.7, 0.15, 0.15], [0.9, 0.05, 0.05], -1, 0),
        strict=True,
    )
    views = [np.log(first), np.log(second)]
    assert tuple(method.select(views, [as_given()] * 2, np.array(before))) == after


@pytest.mark.parametrize(("held_out", "label"), [([0, 1, 0, 1], 0), ([0, 0, 0, 1], -1)])
def test_ssga_asks_a_pairs_own_svm_only_if_cross_validation_confuses_the_pair(held_out, label):
    # Both take the last patch for class 0, but it is a copy of a patch of class 1.
    view = np.array([[3.0, 0, 0], [1, 0, 0], [3, 0, 0], [1, 0, 0], [1, 0, 0]])
    method, labels = Ssga(SsgaConfig(), classes=3), np.array([0, 1, 0, 1, -1])
    assert method.select([view] * 2, [as_given(held_out)] * 2, labels)[-1] == label


def test_each_encoder_gets_its_own_weights_and_the_surer_one_decides(store, tmp_path):
    files = {"weights": "test_resnet", "peer_weights": "test_efficientnet"}
    originals = [timm.create_model(name).state_dict() for name in files.values()]
    for key, weights in zip(files, originals, strict=True):
        torch.save(weights, tmp_path / f"{key}.pth")
    paths = {key: tmp_path / f"{key}.pth" for key in files}
    finish(patch_task("svm-co-training", store, 9, 9, pretrained=True, **paths), tmp_path / "run")

    pair = geosemi.load_model(tmp_path / "run").network
    for network, weights in zip((pair, pair.peer), originals, strict=True):
        *_, last = (p for p in network.encoder.parameters() if p.ndim == 4)
        assert any(last.shape == p.shape and last.equal(p) for p in weights.values())
    features = torch.randn(50, sum(head.in_features for head in pair.heads))
    parts = features.split([head.in_features for head in pair.heads], dim=1)
    both = [head(part).softmax(1).amax(1) for head, part in zip(pair.heads, parts, strict=True)]
    torch.testing.assert_close(pair.decide(features).softmax(1).amax(1), torch.maximum(*both))
