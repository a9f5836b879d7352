"""Losses and scores against independent references."""

import math
from itertools import combinations, permutations, product

import numpy as np
import pytest
import torch
from sklearn import metrics

from datasets_ingest.schema.legend import NODATA, UNLABELLED, infer_legend
from geosemi.losses.cross_entropy import class_weights, labelled_weight, masked_cross_entropy
from geosemi.methods.optimisation import EMA, OptimiserConfig
from geosemi.methods.segmentation.auxiliary.clustering import mumford_shah, relaxed_kmeans
from geosemi.methods.segmentation.auxiliary.jigsaw import SeamHead, distant_orders, rearrange
from geosemi.methods.segmentation.auxiliary.tasks import TASKS, AuxiliaryConfig
from geosemi.metrics.segmentation import count_confusion, score


def naive_clusters(logits, image, valid):
    """For each valid pixel: its place, colour and memberships, and its image's centroids."""
    for b in range(len(image)):
        places = [(b, i, j) for i, j in valid[b].nonzero().tolist()]
        pixels = [(image[b, :, i, j], logits[b, :, i, j].softmax(0)) for b, i, j in places]
        clusters = range(logits.shape[1] if pixels else 0)
        centroids = [
            sum(x * y[k] for x, y in pixels) / sum(y[k] for _, y in pixels) for k in clusters
        ]
        yield from ((place, x, y, centroids) for place, (x, y) in zip(places, pixels, strict=True))


def naive_kmeans(logits, image, valid):
    error = regulariser = 0
    for _, x, y, centroids in naive_clusters(logits, image, valid):
        error += (x - sum(c * y[k] for k, c in enumerate(centroids))).abs().mean()
        regulariser += sum(member * (1 - member) for member in y)
    return error, regulariser


def naive_mumford_shah(logits, image, valid):
    error = regulariser = 0
    members = {place: y for place, _, y, _ in naive_clusters(logits, image, valid)}
    for (b, i, j), x, y, centroids in naive_clusters(logits, image, valid):
        error += sum(((x - c) ** 2).mean() * y[k] for k, c in enumerate(centroids))
        for neighbour in members.keys() & {(b, i + 1, j), (b, i, j + 1)}:
            regulariser += (members[neighbour] - y).abs().sum()
    return error, regulariser


def naive_l1(output, problem):
    return [
        sum(
            (output - problem.image)[b, :, i, j].abs().mean() for b, i, j in problem.valid.nonzero()
        )
    ]


def naive_l2(output, problem, scored=lambda pixel: True):
    pixels = [(b, slice(None), i, j) for b, i, j in problem.valid.nonzero()]
    return [sum(((output[p] - problem.image[p]) ** 2).mean() for p in pixels if scored(p))]


def naive_jigsaw(output, problem):
    total = 0
    for b, (image, shown) in enumerate(zip(problem.image, problem.shown, strict=True)):
        before, after = (
            [x[:, i : i + 2, j : j + 2].tolist() for i, j in product((0, 2, 4), repeat=2)]
            for x in (image, shown)
        )
        answer = distant_orders(4).tolist().index([before.index(piece) for piece in after])
        total -= problem.valid[b].sum() * output[b].softmax(0)[answer].log()
    return [total]


NAIVE = {
    "l1": naive_l1,
    "l2": naive_l2,
    "kmeans": lambda output, problem: naive_kmeans(output, problem.image, problem.valid),
    "mumford-shah": lambda output, problem: naive_mumford_shah(
        output, problem.image, problem.valid
    ),
    "inpainting": lambda output, problem: naive_l2(
        output, problem, lambda p: not problem.shown[p].any()
    ),
    "jigsaw": naive_jigsaw,
}


def make_task(name, **options):
    return TASKS[name](AuxiliaryConfig(**options), bands=2, device=torch.device("cpu"))


@pytest.mark.parametrize("name", TASKS)
def test_an_auxiliary_loss_and_its_gradient_equal_the_equation(name):
    torch.manual_seed(0)
    task = make_task(name, lambda_=3, alpha=0.5, clusters=4, permutations=4, hole=0.5)
    image, valid = torch.randn(3, 2, 7, 7), torch.rand(3, 7, 7) > 0.3
    valid[2] = False
    output = torch.randn(
        (3, 4) if name == "jigsaw" else (3, task.channels, 7, 7), requires_grad=True
    )
    problem = task.make_inputs(image, valid)
    assert problem.shown.equal(image) != task.alters_image
    terms, naive = task.terms(output, problem), NAIVE[name](output, problem)
    for pair in (
        *zip(terms.values(), naive, strict=True),
        (task.loss(terms), 3 * (naive[0] + 0.5 * sum(naive[1:]))),
    ):
        torch.testing.assert_close(*pair)
        torch.testing.assert_close(
            *(torch.autograd.grad(t, output, retain_graph=True) for t in pair)
        )


@pytest.mark.parametrize(("loss", "borders"), [(relaxed_kmeans, 0), (mumford_shah, 2)])
def test_a_perfect_clustering_costs_only_its_borders_even_with_an_empty_cluster(loss, borders):
    image = torch.tensor([[[[0.0, 5.0, 5.0]]]])
    logits = torch.tensor([[[[1e3, 0, 0]], [[0, 1e3, 1e3]], [[0, 0, 0]]]], requires_grad=True)
    total = sum(loss(logits, image, torch.ones(1, 1, 3, dtype=torch.bool)))
    total.backward()
    assert total.item() == pytest.approx(borders, abs=1e-4)
    assert logits.grad.isfinite().all()


def test_the_papers_hole_is_80_px_and_lies_anywhere():
    torch.manual_seed(0)
    holes = make_task("inpainting").make_inputs(torch.ones(50, 1, 320, 320), None).shown == 0
    assert holes.sum(dim=(1, 2, 3)).unique().tolist() == [80 * 80]
    assert holes.any(dim=0).float().mean() > 0.7


def test_each_jigsaw_order_is_the_farthest_from_those_before_it():
    def distance(first, second):
        return sum(a != b for a, b in zip(first, second, strict=True))

    orders = distant_orders(100).tolist()
    assert all(sorted(order) == orders[0] == list(range(9)) for order in orders)
    assert min(distance(*pair) for pair in combinations(orders, 2)) >= 6
    everything = np.array(list(permutations(range(9))), "int8")
    for count in (5, 12):
        nearest = np.min([(everything != order).sum(axis=1) for order in orders[:count]], axis=0)
        assert min(distance(orders[count], order) for order in orders[:count]) == nearest.max()


def test_a_solved_puzzle_is_the_image():
    task, image = make_task("jigsaw"), torch.randn(8, 2, 32, 32)
    problem = task.make_inputs(image, None)
    assert task.picture(torch.eye(100)[problem.alteration], problem).equal(image)
    assert rearrange(image, torch.arange(9).expand(8, 9)).equal(image)


def test_cross_entropy_weighs_labelled_pixels_by_class():
    logits, weights = torch.randn(1, 3, 1, 4), torch.tensor([0.5, 1, 3])
    target = torch.tensor([[[2, UNLABELLED, 0, NODATA]]], dtype=torch.uint8)
    expected = -sum(
        weights[k] * math.log(logits[0, :, 0, j].softmax(0)[k]) for j, k in ((0, 2), (2, 0))
    )
    torch.testing.assert_close(masked_cross_entropy(logits, target, weights), expected)
    assert labelled_weight(target, weights) == 3.5


def test_class_weights_even_out_the_classes_within_a_bound():
    pixels = torch.tensor([90_000, 9_999, 1, 0])
    assert class_weights(pixels, 0).tolist() == [1, 1, 1, 1]
    even, half = class_weights(pixels, 1), class_weights(pixels, 0.5)
    assert (even * pixels)[0] == pytest.approx((even * pixels)[1])
    assert (half[1] / half[0]).item() == pytest.approx(3, rel=1e-3)
    assert (even.max() / even[0]).item() == pytest.approx(900)
    assert (half @ pixels.float()).item() == pytest.approx(100_000)


@pytest.mark.parametrize(
    ("schedule", "reference"),
    [
        ("cosine", lambda optimiser: torch.optim.lr_scheduler.CosineAnnealingLR(optimiser, 100)),
        ("poly", lambda optimiser: torch.optim.lr_scheduler.PolynomialLR(optimiser, 100, 0.9)),
    ],
)
def test_schedules_equal_torchs_after_the_warm_up(schedule, reference):
    config = OptimiserConfig(learning_rate=0.1, schedule=schedule)
    optimiser = torch.optim.SGD([torch.zeros(1, requires_grad=True)], 0.1)
    theirs = reference(optimiser)
    for step in range(100):
        expected = theirs.get_last_lr()[0] * min(1, (step + 1) / 5)
        assert config.rate_at(step, 100) == pytest.approx(expected)
        optimiser.step()
        theirs.step()


def test_the_running_average_has_unimatchs_decay():
    layer, expected = torch.nn.BatchNorm1d(1), 0
    average = EMA(layer, 0.8)
    for step in range(9):
        layer.weight.data.fill_(step**2)
        layer.running_mean.fill_(step**2)
        average.update(step)
        decay = min(1 - 1 / (step + 1), 0.8)
        expected = decay * expected + (1 - decay) * step**2
    assert average.network.weight.item() == pytest.approx(expected)
    assert average.network.running_mean.item() == pytest.approx(expected)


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


def test_the_seam_head_equals_a_loop_over_each_orders_twelve_seams():
    features, orders = torch.randn(2, 4, 13, 13), distant_orders(5)
    logits = SeamHead(orders).eval()(features)
    for number, order in enumerate(orders):
        solved = rearrange(features, order.argsort().expand(2, 9))[..., :12, :12]
        expected = sum(
            (
                (board[..., top : top + 4, edge - 1 : edge + 1].diff() ** 2).mean((1, 2, 3)) + 1e-3
            ).log()
            for board in (solved, solved.mT)
            for top in (0, 4, 8)
            for edge in (4, 8)
        )
        torch.testing.assert_close(logits[:, number], -0.25 * expected, atol=1e-3, rtol=0)


@pytest.mark.parametrize(("name", "power"), [("l1", 1), ("l2", 2)])
def test_on_the_papers_scale_a_loss_is_the_sum_over_bands_from_0_to_1(name, power):
    photo, guess = 0.4 + 0.137 * torch.randn(2, 1, 3, 8, 8)
    task = TASKS[name](AuxiliaryConfig(lambda_=2, lambda_scale="paper"), 3, photo.device)
    inputs = task.make_inputs((photo - 0.4) / 0.137, torch.ones(1, 8, 8, dtype=torch.bool))
    loss = task.loss(task.terms((guess - 0.4) / 0.137, inputs))
    torch.testing.assert_close(loss, 2 * ((photo - guess).abs() ** power).sum())
