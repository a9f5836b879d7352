"""A step of BerundaNet-late against the same network and losses in a plain float32 loop."""

from functools import partial
from typing import Any

from _turns import compete, parser, positive, workplace  # isort: skip

import torch
from _feeds import store_of
from _training import DEVICE, bare_rate, prepare, step_rate
from torch.nn import functional

from datasets_ingest.schema.legend import UNLABELLED
from geosemi.methods.base import Batch
from geosemi.methods.segmentation.auxiliary.clustering import relaxed_kmeans

RECIPE = "minifrance_semisup"
AS_IN_THE_PAPER = {"arch": "unet", "cutmix": 0, "ema": 0}


def plain(settings: dict[str, Any], seconds: float) -> float:
    """PyTorch's default memory layout, precision and Adam, with cuDNN's tuning on."""
    method: Any
    method, batches = prepare(RECIPE, settings | AS_IN_THE_PAPER | {"compile": False})
    network = method.network.to(memory_format=torch.contiguous_format)
    first, optimiser = network.segmenter, torch.optim.Adam(network.parameters(), 1e-4)

    def step(batch: Batch) -> None:
        image, count = batch.image.contiguous(), batch.labelled
        shared = first.decoder(first.encoder(image))
        labels = batch.target[:count].long().clamp(max=UNLABELLED)
        loss = functional.cross_entropy(first.head(shared[:count]), labels, ignore_index=UNLABELLED)
        error, crispness = relaxed_kmeans(network.auxiliary_head(shared), image, batch.valid)
        optimiser.zero_grad()
        (loss + 5 * (error + crispness) / batch.target.numel()).backward()
        optimiser.step()

    return step_rate(step, batches, seconds)


def main() -> None:
    flags = parser(__doc__, "images with masks")
    on_gpu = DEVICE.type == "cuda"
    flags.add_argument("--profile", choices=("cpu", "paper"), default="paper", help="the network")
    flags.add_argument("--window", type=positive, default=512 if on_gpu else 256)
    flags.add_argument("--batch-size", type=positive, default=8 if on_gpu else 2)
    flags.add_argument("--compile", action="store_true", help="on our side")
    flags.add_argument("--seconds", type=float, default=8, help="of a turn")
    given = flags.parse_args()
    with workplace(given.work) as work:
        store = store_of(given.data, work / "scenes-store")
        keys = ("profile", "window", "batch_size", "compile")
        settings = {"data": store} | {key: getattr(given, key) for key in keys} | AS_IN_THE_PAPER
        contenders = {
            "geosemi": partial(bare_rate, RECIPE, settings, given.seconds),
            "plain float32": partial(plain, settings, given.seconds),
        }
        compete(contenders, [("geosemi", "plain float32")], "windows a second", given.rounds)


if __name__ == "__main__":
    main()
