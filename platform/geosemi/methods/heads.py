"""Heads: each is fitted to features and labels, and needs nothing else."""

from typing import Any

import torch
from torch import Tensor
from torch.nn import functional

from geosemi.losses.cross_entropy import class_weights

BALANCE = 0.5  # classes have the weight frequency^-0.5
_PIXELS_FOR_LARGER_LEAVES = 2000
_PROBE_ITERATIONS = 30


def fit_trees(
    features: Tensor,
    labels: Tensor,
    trees: int,
    seed: int,
    weights: Tensor | None = None,
    extra: bool = False,
) -> Any:
    """Fit a random forest, or `extra` trees, to rows (N, D) with their `weights`."""
    from sklearn.ensemble import ExtraTreesClassifier, RandomForestClassifier

    leaf = 3 if len(labels) > _PIXELS_FOR_LARGER_LEAVES else 1
    kind = ExtraTreesClassifier if extra else RandomForestClassifier
    forest = kind(trees, min_samples_leaf=leaf, random_state=seed, n_jobs=-1)
    of_rows = None if weights is None else weights.numpy()
    return forest.fit(features.numpy(), labels.numpy(), of_rows)


def fit_linear(features: Tensor, shares: Tensor, penalty: float) -> tuple[Tensor, Tensor]:
    """Return the weight and the bias of a linear probe. `features` are overwritten.

    `shares` (N, K) are each class's share of each row.
    """
    mean, std = mean_and_std(features)
    targets = shares * class_weights(shares.sum(dim=0), BALANCE)
    weight, bias, _ = fit_logistic(
        features.sub_(mean).div_(std), targets, penalty, _PROBE_ITERATIONS
    )
    return unstandardised(weight, bias, mean, std)


def unstandardised(
    weight: Tensor, bias: Tensor, mean: Tensor, std: Tensor
) -> tuple[Tensor, Tensor]:
    """Fold the features' standardisation into a linear layer."""
    return weight / std, bias - (weight / std) @ mean


@torch.enable_grad()
def fit_logistic(
    features: Tensor, targets: Tensor, penalty: float, iterations: int
) -> tuple[Tensor, Tensor, float]:
    """Return the weight, the bias and the loss, by L-BFGS with an L2 `penalty` on the weight.

    `targets` (N, K) are each row's weight for each class.
    """
    weight = features.new_zeros(targets.shape[1], features.shape[1], requires_grad=True)
    bias = features.new_zeros(targets.shape[1], requires_grad=True)
    optimiser = torch.optim.LBFGS(
        [weight, bias], max_iter=iterations, history_size=10, line_search_fn="strong_wolfe"
    )

    def objective() -> Tensor:
        optimiser.zero_grad()
        log_p = functional.linear(features, weight, bias).log_softmax(dim=1)
        loss = -(log_p * targets).sum() / targets.sum() + penalty * weight.square().sum()
        loss.backward()
        return loss.detach()

    optimiser.step(objective)
    loss = float(objective())
    return weight.detach(), bias.detach(), loss


def mean_and_std(features: Tensor) -> tuple[Tensor, Tensor]:
    """Return what standardises each column, with a floor under a constant one's deviation."""
    mean, std = features.mean(dim=0), features.std(dim=0, correction=min(1, len(features) - 1))
    return mean, std.clamp(min=1e-3 * float(std.mean()) + 1e-12)
