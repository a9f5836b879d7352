"""Each formula against an independent reference."""

import itertools

import numpy as np
import pytest
import torch
from scipy import optimize, stats
from sklearn import metrics
from sklearn.calibration import calibration_curve
from sklearn.neighbors import NearestNeighbors
from torch.nn import functional
from torch_fidelity.metric_fid import fid_features_to_statistics, fid_statistics_to_metric
from torch_fidelity.metric_kid import kid_features_to_metric

from datasets_ingest.rasters.pixels import resize
from datasets_ingest.schema.legend import number_classes
from geosemi.methods import graph
from geosemi.methods.classification.jem.langevin import Langevin
from geosemi.methods.classification.jem.losses import contrastive_divergence
from geosemi.methods.classification.jem.textures import Textures
from geosemi.metrics.classification import fit_temperature, score_patches
from geosemi.metrics.distributions import (
    auroc,
    frechet_distance,
    kernel_distance,
    kl_divergence,
    neighbour_similarity,
)
from geosemi.nets.classifier import Classifier, ClassifierSpec, WideResNetSpec
from geosemi.nets.wide_resnet import boost_detail


@pytest.fixture(autouse=True)
def seeded():
    torch.manual_seed(0)


def gaussian(mean, variance):
    return lambda x: -((x - mean) ** 2 / variance / 2).sum(dim=1)


@pytest.mark.parametrize(("step_size", "decay"), [(0.01, 0), (0.2, 0.55)])
def test_the_coupled_sampler_reproduces_a_gaussian(step_size, decay):
    mean, variance = torch.tensor([1.5, -0.5]), torch.tensor([0.25, 0.6])
    sampler = Langevin(form="coupled", steps=1000, step_size=step_size, noise=0, decay=decay)
    samples = sampler.run(gaussian(mean, variance), torch.empty(20_000, 2).uniform_(-1, 1))
    assert samples.mean(dim=0) == pytest.approx(mean, abs=0.02)
    assert samples.var(dim=0) == pytest.approx(variance, rel=0.04)


def test_a_published_step_is_the_gradient_whatever_the_batch_and_a_fast_one_is_clamped():
    x, settings = torch.linspace(-1, 1, 64)[:, None], {"steps": 1, "noise": 0, "decay": 0}
    published, fast = (Langevin(form=f, step_size=0.5, **settings) for f in ("published", "fast"))
    torch.testing.assert_close(published.run(gaussian(1, 0.25), x), x + 2 * (1 - x))
    expected = (x + 0.5 * (4 * (1 - x)).clamp(max=1)).clamp(max=1)
    torch.testing.assert_close(fast.run(gaussian(1, 0.25), x), expected)


def test_the_density_terms_gradient_is_that_of_the_negative_log_likelihood():
    """On five possible images, where the partition function is a sum."""
    logits, data = torch.randn(5, 3, requires_grad=True), torch.tensor([0, 0, 3, 4])
    log_p = logits.logsumexp(dim=1).log_softmax(dim=0)
    (exact,) = torch.autograd.grad(-log_p[data].mean(), logits)
    samples = torch.multinomial(log_p.exp(), 400_000, replacement=True)
    gap, _ = contrastive_divergence(logits[data], logits[samples], 4, 400_000)
    torch.testing.assert_close(torch.autograd.grad(gap, logits)[0], exact, atol=3e-3, rtol=0)


def test_the_published_network_has_the_size_of_wrn_28_10():
    encoder = WideResNetSpec(depth=28, width=160, fold=1, norm=False, detail=0)
    network = Classifier(ClassifierSpec(encoder=encoder, bands=3, side=32, classes=10))
    assert round(sum(p.numel() for p in network.parameters()) / 1e5) == 365


def test_textures_have_the_colours_and_the_grain_of_what_they_were_fitted_to():
    def looks(x):
        return torch.cat([x.mean((0, 2, 3)), x.std((0, 2, 3)), x.diff(dim=3).std((0, 2, 3))])

    grain = functional.avg_pool2d(torch.randn(500, 1, 18, 18), 3, 1)
    images = grain * torch.tensor([0.3, 0.1]).view(2, 1, 1) + torch.tensor([0.2, -0.4]).view(
        2, 1, 1
    )
    textures = Textures(2, 16)
    textures.fit(images)
    assert looks(textures.draw(2000)) == pytest.approx(looks(images), rel=0.1)


@pytest.fixture
def predictions():
    labels = torch.randint(4, (3000,))
    return 3 * (torch.randn(3000, 4) + functional.one_hot(labels)), labels


def test_accuracy_and_ece_equal_scikit_learns(predictions):
    logits, labels = predictions
    legend = number_classes("", "abcd")
    scores = score_patches(logits.numpy(), labels.byte().numpy(), legend, temperature=1.5)
    for temperature, ours in ((1.5, scores.ece), (1, scores.ece_unscaled)):
        confidence, predicted = (logits.double() / temperature).softmax(1).max(1)
        accuracy, confidences = calibration_curve(predicted == labels, confidence, n_bins=15)
        sizes = np.histogram(confidence, 15, (0, 1))[0]
        assert ours == pytest.approx(
            np.average(abs(accuracy - confidences), weights=sizes[sizes > 0])
        )
    assert scores.oa == pytest.approx(metrics.accuracy_score(labels, predicted))
    assert scores.mean_recall == pytest.approx(metrics.balanced_accuracy_score(labels, predicted))
    assert scores.confusion == metrics.confusion_matrix(labels, predicted).tolist()
    precisions = metrics.precision_score(labels, predicted, average=None)
    assert [c.precision for c in scores.per_class.values()] == pytest.approx(precisions)


def test_the_temperature_is_scipys_minimum(predictions):
    logits, labels = predictions
    best = optimize.minimize_scalar(
        lambda t: float(functional.cross_entropy(logits.double() / t, labels)), bounds=(0.1, 10)
    )
    assert fit_temperature(logits.numpy(), labels.byte().numpy()) == pytest.approx(best.x, 1e-4)


def test_auroc_equals_scikit_learns_with_ties():
    familiar, other = (torch.randn(n).add(shift).round().numpy() for n, shift in ((90, 1), (70, 0)))
    expected = metrics.roc_auc_score([1] * 90 + [0] * 70, np.concatenate([familiar, other]))
    assert auroc(familiar, other) == pytest.approx(expected)


def test_similarity_is_the_cosine_to_scikit_learns_fifth_neighbour():
    familiar, other = torch.randn(200, 8).numpy(), torch.randn(1500, 8).numpy()
    search = NearestNeighbors(n_neighbors=5, metric="cosine").fit(familiar)
    for features, query in ((other, other), (familiar, None)):  # None leaves a row itself out
        expected = 1 - search.kneighbors(query)[0][:, -1]
        assert neighbour_similarity(features, familiar) == pytest.approx(expected, abs=1e-5)
    assert neighbour_similarity(np.zeros((1, 8)), familiar[:2]).tolist() == [0]


def test_kl_equals_scipys_on_the_same_bins_and_nears_the_true_value():
    reference, other = torch.randn(100_000).numpy(), (0.8 * torch.randn(50_000) + 0.5).numpy()
    edges = [-np.inf, *np.quantile(reference, np.arange(1, 50) / 50), np.inf]
    expected = stats.entropy(*(np.histogram(x, edges)[0] for x in (other, reference)))
    assert kl_divergence(other, reference) == pytest.approx(expected, rel=1e-3)
    normal = torch.distributions.Normal
    exact = torch.distributions.kl_divergence(normal(0.5, 0.8), normal(0, 1))
    assert kl_divergence(other, reference) == pytest.approx(float(exact), abs=0.01)
    assert kl_divergence(np.ones(5), np.ones(9)) == 0


@pytest.mark.parametrize("count", [20, 1500], ids=["fewer than dimensions", "several blocks"])
def test_fid_and_kid_equal_torch_fidelitys(count):
    first, second = torch.randn(2, count, 32, dtype=torch.double) @ torch.randn(2, 32, 32).double()
    statistics = map(fid_features_to_statistics, (first, second))
    (fid,) = fid_statistics_to_metric(*statistics, verbose=False).values()
    kid = kid_features_to_metric(first, second, kid_subsets=1, kid_subset_size=count, verbose=False)
    assert frechet_distance(first.numpy(), second.numpy()) == pytest.approx(fid, rel=1e-5)
    expected = kid["kernel_inception_distance_mean"]
    assert kernel_distance(first.numpy(), second.numpy()) == pytest.approx(expected, rel=1e-5)


def test_propagation_in_blocks_equals_the_dense_solution(monkeypatch):
    monkeypatch.setattr(graph, "_BLOCK_VALUES", 7 * 60)
    points = functional.normalize(torch.rand(60, 5, dtype=torch.double))
    cosines, neighbours = graph.nearest_neighbours(points, 4)
    expected = NearestNeighbors(n_neighbors=4, metric="cosine").fit(points).kneighbors()[1]
    assert neighbours.tolist() == expected.tolist()

    edges = torch.zeros(60, 60).double().scatter(1, neighbours, cosines**3)
    edges = edges + edges.T
    scale, seeds = edges.sum(dim=1).rsqrt(), torch.eye(60, 3).double()
    dense = torch.linalg.solve(torch.eye(60) - 0.9 * scale[:, None] * edges * scale, seeds)
    torch.testing.assert_close(
        graph.propagate(cosines, neighbours, seeds, 0.9), dense, atol=1e-5, rtol=0
    )


def test_balancing_gives_the_classes_their_shares():
    shares = torch.tensor([0.5, 0.3, 0.2])
    assert graph.balance(torch.rand(99, 3), shares, 1).mean(dim=0) == pytest.approx(
        shares, abs=1e-4
    )


@pytest.mark.parametrize("size", [(16, 16), (9, 50)])
def test_resizing_equals_torchs(size):
    image = torch.rand(1, 2, 37, 31)
    expected = functional.interpolate(image, size, mode="bilinear", antialias=True)
    assert resize(image.numpy(), *size) == pytest.approx(expected.numpy(), abs=1e-5)


def test_detail_is_boosted_within_blocks_that_the_edge_may_cut():
    image = torch.rand(2, 3, 10, 10) / 20
    expected = image.clone()
    for row, column in itertools.product(range(0, 10, 4), repeat=2):
        block = expected[..., row : row + 4, column : column + 4]
        block += torch.atan(80 * (block - block.mean(dim=(2, 3), keepdim=True)))
    torch.testing.assert_close(boost_detail(image, 80), expected)
