"""The losses of a semi-supervised GAN, for each sample.

The last of K + 1 logits means "generated".
"""

import math

from torch import Tensor
from torch.nn import functional


def _log_odds_of_real(logits: Tensor) -> Tensor:
    return logits[:, :-1].logsumexp(dim=1) - logits[:, -1]


def real_cost(logits: Tensor) -> Tensor:
    """-log P(any of the K classes)."""
    return functional.softplus(-_log_odds_of_real(logits))


def fake_cost(logits: Tensor) -> Tensor:
    """-log P(generated)."""
    return functional.softplus(_log_odds_of_real(logits))


def conditional_entropy(logits: Tensor) -> Tensor:
    """Return the entropy of the K classes, given that the image is real."""
    log_p = logits[:, :-1].log_softmax(dim=1)
    return -(log_p.exp() * log_p).sum(dim=1)


def class_imbalance(logits: Tensor, shares: Tensor) -> Tensor:
    """Return KL(shares || the mean prediction over the K classes), for the whole batch."""
    log_mean = logits[:, :-1].log_softmax(dim=1).logsumexp(dim=0) - math.log(len(logits))
    return functional.kl_div(log_mean, shares, reduction="sum")


def entropy_bound(noise: Tensor, mean: Tensor, log_deviation: Tensor) -> Tensor:
    """-log q(noise | image), a bound on H(noise | image). The lower, the more varied the images."""
    standard = (noise - mean) * (-log_deviation).exp()
    return (standard.square() / 2 + log_deviation + math.log(2 * math.pi) / 2).sum(dim=1)


def feature_matching(features: Tensor, gap: Tensor) -> Tensor:
    """Return each sample's part of the feature-matching loss.

    `gap` is the whole step's mean of generated features, less that of real ones: a constant.

    The mean of these costs has the value and the gradient of its squared length. So workers and
    passes can each take their own rows, which the square of a mean would not allow.
    """
    return gap.square().sum() + 2 * (features - features.detach()) @ gap
