"""The forest, logistic regression and Dice, against independent references."""

import numpy as np
import pytest
import torch
from scipy.ndimage import gaussian_filter
from sklearn.ensemble import RandomForestClassifier
from sklearn.linear_model import LogisticRegression

from datasets_ingest.schema.legend import NODATA, UNLABELLED
from geosemi.losses.dice import dice_loss
from geosemi.methods.augment import blur
from geosemi.methods.heads import fit_logistic
from geosemi.nets.features import texture_features
from geosemi.nets.forest import Forest


@pytest.fixture(autouse=True)
def seeded():
    torch.manual_seed(0)


def test_texture_is_the_local_mean_and_standard_deviation():
    image = torch.randn(1, 2, 90, 80).cumsum(2) / 5
    features, pixels, inside = (
        texture_features(image)[0],
        image[0].numpy(),
        np.s_[:, 33:-33, 33:-33],
    )
    for first, scale in ((2, 2), (7, 8)):
        mean, squares = (gaussian_filter(x, (0, scale, scale)) for x in (pixels, pixels**2))
        expected = np.concatenate([mean, np.sqrt(squares - mean**2)])
        assert features[first : first + 4][inside].numpy() == pytest.approx(
            expected[inside], abs=1e-3
        )


def test_the_forest_in_tensors_predicts_as_scikit_learn_does():
    image, other = torch.randn(2, 1, 3, 30, 40)
    rows, other_rows = (texture_features(x)[0].flatten(1).T.numpy() for x in (image, other))
    labels = np.digitize(rows[:, 0] + rows[:, 4], [-0.5, 0.5]) * 2  # of 5 classes, 0, 2 and 4
    fitted = RandomForestClassifier(7, min_samples_leaf=3, random_state=0).fit(rows, labels)
    forest = Forest.from_sklearn(fitted, bands=3, classes=5)
    (loaded := Forest(forest.spec)).load_state_dict(forest.state_dict())
    shares = loaded(other)[0].flatten(1).T.exp().numpy() - 0.01
    assert shares[:, ::2] == pytest.approx(fitted.predict_proba(other_rows), abs=1e-5)
    assert shares[:, 1::2] == pytest.approx(0, abs=1e-5)


def test_logistic_regression_finds_scikit_learns_weights():
    features, weights = torch.randn(300, 5, dtype=torch.float64), torch.rand(300) + 0.1
    labels = (features[:, :3] + torch.randn(300, 3)).argmax(dim=1)
    targets = torch.nn.functional.one_hot(labels) * weights[:, None]
    weight, *_ = fit_logistic(features, targets, penalty=0.05, iterations=100)
    theirs = LogisticRegression(C=1 / (2 * 0.05 * float(weights.sum())), tol=1e-8)
    assert weight.numpy() == pytest.approx(theirs.fit(features, labels, weights).coef_, abs=1e-3)


def plain_dice(logits, target):
    labelled = target < UNLABELLED
    probability, truth = logits.softmax(1).movedim(1, -1)[labelled], target[labelled]
    scores = [
        2 * probability[truth == k, k].sum() / (probability[:, k].sum() + (truth == k).sum())
        for k in truth.unique().tolist()
    ]
    return 1 - sum(scores) / len(scores)


def test_dice_leaves_out_unlabelled_pixels_and_absent_classes():
    logits = torch.randn(3, 4, 5, 6, requires_grad=True)
    target = torch.tensor([0, 1, 3, UNLABELLED, NODATA], dtype=torch.uint8)[
        torch.randint(5, (3, 5, 6))
    ]
    ours, theirs = dice_loss(logits, target, lambda sums: sums), plain_dice(logits, target)
    torch.testing.assert_close(ours, theirs)
    torch.testing.assert_close(*(torch.autograd.grad(loss, logits) for loss in (ours, theirs)))
    assert dice_loss(logits, torch.full_like(target, UNLABELLED), lambda sums: sums) == 0


def test_blur_smooths_its_share_of_the_windows_and_keeps_a_flat_one():
    image = torch.randn(400, 1, 16, 16)
    changed = (blur(image, 0.5) - image).abs().amax(dim=(1, 2, 3)) > 1e-4
    assert 0.35 < changed.float().mean() < 0.55
    torch.testing.assert_close(blur(torch.ones(4, 2, 9, 9), 1), torch.ones(4, 2, 9, 9))
