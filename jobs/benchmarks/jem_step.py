"""A step of JEM's fast recipe against the published one as a plain float32 loop.

Both have the same network and batch, and take turns on this machine's GPU or CPUs.
"""

import statistics
import time
from collections.abc import Callable

from datasets_ingest.schema.manifest import Bands
from geosemi.training.arrays import ArrayData, Chips

from _turns import bare_parser, positive  # isort: skip

import torch
from torch import Tensor
from torch.nn import functional

from datasets_ingest.schema.legend import number_classes
from geosemi.methods.backend import TorchBackend
from geosemi.methods.base import Batch, Context
from geosemi.methods.classification.jem.method import Jem
from geosemi.nets.classifier import Classifier
from geosemi.recipes import find_recipe

_SIDE, _CLASSES, _WARM_UP = 64, 10, 2


def published_step(network: Classifier, image: Tensor, labels: Tensor) -> Callable[[], object]:
    optimiser = torch.optim.Adam(network.parameters(), 1e-4)
    labelled, unlabelled = image.chunk(2)

    def logits(x: Tensor) -> Tensor:  # without our memory layout
        return network.decide(network.pool(network.encoder(x)))

    def step() -> None:
        x = torch.rand_like(unlabelled) * 2 - 1
        for _ in range(20):
            x.requires_grad_()
            (gradient,) = torch.autograd.grad(logits(x).logsumexp(1).sum(), x)
            x = x.detach() + gradient + 0.01 * torch.randn_like(x)
        real = unlabelled + 0.03 * torch.randn_like(unlabelled)
        gap = logits(x).logsumexp(1).mean() - logits(real).logsumexp(1).mean()
        optimiser.zero_grad()
        (functional.cross_entropy(logits(labelled), labels) + gap).backward()
        optimiser.step()

    return step


def seconds(step: Callable[[], object], device: torch.device) -> float:
    started = time.perf_counter()
    step()
    if device.type == "cuda":
        torch.cuda.synchronize()
    return time.perf_counter() - started


def main() -> None:
    parser = bare_parser(__doc__, rounds=20)
    parser.add_argument("--profile", choices=("cpu", "paper"), default="cpu", help="the network")
    parser.add_argument("--batch-size", type=positive, help="default: the profile's")
    flags = vars(parser.parse_args())
    rounds, device = (
        flags.pop("rounds"),
        torch.device("cuda" if torch.cuda.is_available() else "cpu"),
    )
    given = {key: value for key, value in flags.items() if value} | {"sgld": "fast"}
    config = find_recipe("eurosat_jem").configure(given, "cpu")

    size, backend = config.feed.batch_size, TorchBackend(device, "auto")
    image = torch.rand(2 * size, 3, _SIDE, _SIDE, device=device) * 2 - 1
    labels = torch.randint(_CLASSES, (2 * size,), device=device)
    legend = number_classes("", [str(label) for label in range(_CLASSES)])
    bands = Bands(names=("red", "green", "blue"), dtype="float32", mean=(0,) * 3, std=(1,) * 3)
    target = labels.byte().view(-1, 1, 1)
    chips = Chips(image.cpu().numpy(), target.cpu().numpy())
    data = ArrayData.of(legend, bands, chips, batch_size=size)
    method = Jem(config.method_config, Context(data, config.loop.steps, backend))
    batch = Batch(0, size, image, target)
    plain = published_step(Classifier(method.student.spec).to(device), image, labels[:size])

    pairs = [
        (seconds(plain, device), seconds(lambda: method.step(batch), device))
        for _ in range(_WARM_UP + rounds)
    ][_WARM_UP:]
    published, fast = (1000 * statistics.median(times) for times in zip(*pairs, strict=True))
    print(f"published, float32: {published:.0f} ms; fast, {backend.dtype}: {fast:.0f} ms")
    print(f"median ratio: {statistics.median(a / b for a, b in pairs):.2f}")


if __name__ == "__main__":
    main()
