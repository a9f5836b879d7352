"""The baselines: each method's step as one would first write it, with PyTorch's defaults.

That is float32, the default memory layout and optimiser, and no compilation.
"""

import copy
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn import functional

from datasets_ingest.schema.legend import UNLABELLED
from geosemi.methods.base import Batch
from geosemi.methods.segmentation.auxiliary.clustering import relaxed_kmeans

Step = Callable[[Batch], object]


def _plain(network: nn.Module) -> Any:
    return network.to(memory_format=torch.contiguous_format)


def _cross_entropy(logits: Tensor, target: Tensor) -> Tensor:
    labels = target.long().clamp(max=UNLABELLED)
    return functional.cross_entropy(logits, labels, ignore_index=UNLABELLED)


def _update(optimiser: torch.optim.Optimizer, loss: Tensor) -> None:
    optimiser.zero_grad()
    loss.backward()
    optimiser.step()


def berunda(method: Any) -> Step:
    network = _plain(method.network)
    first, optimiser = network.segmenter, torch.optim.Adam(network.parameters(), 1e-4)

    def step(batch: Batch) -> None:
        image, count = batch.image.contiguous(), batch.labelled
        shared = first.decoder(first.encoder(image))
        loss = _cross_entropy(first.head(shared[:count]), batch.target[:count])
        error, crispness = relaxed_kmeans(network.auxiliary_head(shared), image, batch.valid)
        _update(optimiser, loss + 5 * (error + crispness) / batch.target.numel())

    return step


def jem(method: Any, langevin_steps: int = 20) -> Step:
    network = _plain(copy.deepcopy(method.student))
    optimiser = torch.optim.Adam(network.parameters(), 1e-4)

    def logits(x: Tensor) -> Any:
        return network.decide(network.pool(network.encoder(x)))

    def step(batch: Batch) -> None:
        labelled, unlabelled = batch.image.contiguous().chunk(2)
        x = torch.rand_like(unlabelled) * 2 - 1
        for _ in range(langevin_steps):
            x.requires_grad_()
            (gradient,) = torch.autograd.grad(logits(x).logsumexp(1).sum(), x)
            x = x.detach() + gradient + 0.01 * torch.randn_like(x)
        real = unlabelled + 0.03 * torch.randn_like(unlabelled)
        gap = logits(x).logsumexp(1).mean() - logits(real).logsumexp(1).mean()
        _update(optimiser, _cross_entropy(logits(labelled), batch.target[: len(x)].flatten()) + gap)

    return step


def unimatch(method: Any) -> Step:
    """It is spared the strong augmentation, but for some noise."""
    student, teacher = _plain(method.student), _plain(method.predictor)
    optimiser = torch.optim.AdamW(student.parameters(), 5e-6)

    def logits(network: Any, image: Tensor) -> Tensor:
        padded = functional.pad(image, [0, -image.shape[-1] % network.encoder.strides[-1]] * 2)
        coarse = network.head(network.decoder(network.encoder(padded)))
        return functional.interpolate(coarse, image.shape[-2:], mode="bilinear")

    def step(batch: Batch) -> None:
        labelled, weak = batch.image.contiguous().chunk(2)
        with torch.no_grad():
            confidence, guess = logits(teacher, weak).softmax(dim=1).max(dim=1)
        views = torch.cat([weak + 0.1 * torch.randn_like(weak) for _ in range(2)])
        each = functional.cross_entropy(
            logits(student, views), guess.repeat(2, 1, 1), reduction="none"
        )
        loss = _cross_entropy(logits(student, labelled), batch.target[: batch.labelled])
        _update(optimiser, loss + (each * (confidence >= 0.95).repeat(2, 1, 1)).mean())
        with torch.no_grad():
            for average, weight in zip(teacher.parameters(), student.parameters(), strict=True):
                average.lerp_(weight, 0.004)

    return step
