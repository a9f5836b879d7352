"""Logistic regression on frozen features."""

import torch
from torch import Tensor
from torch.nn import functional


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
    mean, std = features.mean(dim=0), features.std(dim=0).nan_to_num()
    return mean, std.clamp(min=1e-3 * float(std.mean()) + 1e-12)
