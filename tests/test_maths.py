"""Losses and scores against independent references."""

import math

import numpy as np
import pytest
import torch
from sklearn import metrics

from datasets_ingest.classes import NODATA, UNLABELLED, infer_legend
from geosemi.losses.cross_entropy import masked_cross_entropy
from geosemi.losses.kmeans import relaxed_kmeans
from geosemi.metrics.segmentation import count_confusion, score
from geosemi.nets.segmenter import NetworkSpec, Segmenter


def naive_kmeans(logits, image, valid):
    error = regulariser = 0
    for b in range(len(image)):
        pixels = [(image[b, :, i, j], logits[b, :, i, j].softmax(0)) for i, j in valid[b].nonzero()]
        clusters = range(logits.shape[1] if pixels else 0)
        centroids = [
            sum(x * y[k] for x, y in pixels) / sum(y[k] for _, y in pixels) for k in clusters
        ]
        for x, y in pixels:
            error += (x - sum(centroids[k] * y[k] for k in clusters)).abs().mean()
            regulariser += sum(y[k] * (1 - y[k]) for k in clusters)
    return error, regulariser


def test_relaxed_kmeans_and_its_gradient_equal_the_equations():
    torch.manual_seed(0)
    logits = torch.randn(3, 4, 5, 6, requires_grad=True)
    image, valid = torch.randn(3, 2, 5, 6), torch.rand(3, 5, 6) > 0.3
    valid[2] = False
    for ours, naive in zip(
        relaxed_kmeans(logits, image, valid), naive_kmeans(logits, image, valid), strict=True
    ):
        torch.testing.assert_close(ours, naive)
        gradients = [torch.autograd.grad(term, logits, retain_graph=True) for term in (ours, naive)]
        torch.testing.assert_close(*gradients)


def test_a_perfect_clustering_costs_nothing_even_with_an_empty_cluster():
    image = torch.tensor([[[[0.0, 5.0, 5.0]]]])
    logits = torch.tensor([[[[1e3, 0, 0]], [[0, 1e3, 1e3]], [[0, 0, 0]]]], requires_grad=True)
    loss = sum(relaxed_kmeans(logits, image, torch.ones(1, 1, 3, dtype=torch.bool)))
    loss.backward()
    assert loss.item() == pytest.approx(0, abs=1e-4)
    assert logits.grad.isfinite().all()


def test_cross_entropy_counts_only_labelled_pixels():
    logits = torch.randn(1, 3, 1, 4)
    target = torch.tensor([[[2, UNLABELLED, 0, NODATA]]], dtype=torch.uint8)
    expected = -sum(math.log(logits[0, :, 0, j].softmax(0)[k]) for j, k in ((0, 2), (2, 0)))
    assert [term.item() for term in masked_cross_entropy(logits, target)] == pytest.approx(
        [expected, 2]
    )


def test_scores_equal_scikit_learns():
    random = np.random.default_rng(0)
    truth = random.choice(np.array([0, 1, 2, UNLABELLED, NODATA], "uint8"), 5000)
    predicted = random.choice(np.array([0, 1, 3], "uint8"), 5000)  # 2 is missed, 3 is absent
    scores = score(count_confusion(truth, predicted, 4), infer_legend("", range(4), ()))
    pair = truth[truth < 4], predicted[truth < 4]
    assert scores.confusion == metrics.confusion_matrix(*pair).tolist()
    assert scores.oa == pytest.approx(metrics.accuracy_score(*pair))
    assert scores.miou == pytest.approx(
        metrics.jaccard_score(*pair, labels=[0, 1, 2], average="macro")
    )
    first = scores.per_class["class 0"]
    reference = metrics.precision_recall_fscore_support(*pair, labels=[0], average="macro")
    assert (first.precision, first.recall) == pytest.approx(reference[:2])
    assert scores.per_class["class 3"].iou is None


def test_the_full_width_unet_has_the_published_size():
    network = Segmenter(NetworkSpec(width=64, bands=3, classes=2))
    convolutions = [m for m in network.modules() if isinstance(m, torch.nn.modules.conv._ConvNd)]
    assert len(convolutions) == 23
    assert round(sum(p.numel() for p in network.parameters()) / 1e6) == 31
