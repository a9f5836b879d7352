"""A step of JEM's fast recipe against the published one as a plain float32 loop.

Both have the same network and batch, and take turns on this machine's GPU or CPUs.
"""

import statistics
import time
from collections.abc import Callable
from functools import partial

from _turns import bare_parser, positive  # isort: skip

import _plain_loops
import torch

from datasets_ingest.schema.legend import number_classes
from datasets_ingest.schema.manifest import Bands
from geosemi.methods.backend import TorchBackend
from geosemi.methods.base import Batch, Context
from geosemi.methods.classification.jem.method import Jem
from geosemi.recipes import find_recipe
from geosemi.training.arrays import ArrayData, Chips

_SIDE, _CLASSES, _WARM_UP = 64, 10, 2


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
    plain = partial(_plain_loops.jem(method), batch)

    pairs = [
        (seconds(plain, device), seconds(lambda: method.step(batch), device))
        for _ in range(_WARM_UP + rounds)
    ][_WARM_UP:]
    published, fast = (1000 * statistics.median(times) for times in zip(*pairs, strict=True))
    print(f"published, float32: {published:.0f} ms; fast, {backend.dtype}: {fast:.0f} ms")
    print(f"median ratio: {statistics.median(a / b for a, b in pairs):.2f}")


if __name__ == "__main__":
    main()
