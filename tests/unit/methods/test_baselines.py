"""What is MixMatch's, self-training's and co-training's own."""

import copy
from dataclasses import replace

import pytest
import torch
from scipy import stats
from torch.nn import functional

from geosemi.methods.classification.mixmatch import guess, mix
from patch_support import PatchTraining, store_of, write_patches
from training_support import assert_identical


@pytest.fixture(scope="module")
def store(tmp_path_factory):
    return store_of(write_patches(tmp_path_factory.mktemp("rivals") / "d"))


def test_a_guess_is_the_sharpened_mean_of_the_views():
    logits = torch.randn(2, 5, 4)
    squared = logits.softmax(dim=2).mean(dim=0) ** 2
    torch.testing.assert_close(guess(logits, 0.5), squared / squared.sum(dim=1, keepdim=True))


def test_mixup_mixes_images_and_labels_alike_by_a_folded_beta_distribution():
    torch.manual_seed(0)
    labels = torch.eye(1000)
    image, target = mix(labels[..., None, None], labels, 0.75)
    assert image.flatten(1).equal(target)
    folded = stats.kstest(1 - target.diagonal(), lambda x: 2 * stats.beta(0.75, 0.75).cdf(x))
    assert folded.pvalue > 0.01


def test_the_teacher_is_the_network_of_the_last_rounds_end(store):
    training = PatchTraining("self-training", store, steps=6, rounds=3, threshold=0)
    method, before, kept = training.method, [], []
    for batch in training.batches():
        before.append(copy.deepcopy(method.network.state_dict()))
        kept.append(float(method.step(batch)["share_kept"]))
        teacher = method.state["teacher"].learners.state_dict()
        assert_identical(teacher, before[batch.step // 2 * 2])
    assert kept == [0, 0, 1, 1, 1, 1]


def test_each_co_trained_network_learns_the_others_confident_labels(store):
    training = PatchTraining("co-training", store, threshold=0.9, shift=0, precision="float32")
    method, batch = training.method, replace(next(training.batches()), step=5)
    method.network.eval()
    method.network.peer.head.bias.data[2] = 30  # it is sure, and the student is not
    logits = method.student(batch.image[batch.labelled :])
    expected = functional.cross_entropy(logits, torch.full((len(logits),), 2)) / 2
    terms = method.step(batch)
    assert terms["share_kept"] == 0.5
    torch.testing.assert_close(terms["pseudo_labels"], expected)
