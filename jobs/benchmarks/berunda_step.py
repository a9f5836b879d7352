"""A step of BerundaNet-late against the same network and losses in a plain float32 loop."""

from functools import partial
from typing import Any

from _turns import compete, parser, positive, workplace  # isort: skip

import _plain_loops
from _feeds import store_of
from _training import DEVICE, bare_rate, prepare, step_rate

RECIPE = "minifrance_semisup"
AS_IN_THE_PAPER = {"auxiliary": "kmeans", "arch": "unet", "cutmix": 0, "ema": 0}


def plain(settings: dict[str, Any], seconds: float) -> float:
    """PyTorch's default memory layout, precision and Adam, with cuDNN's tuning on."""
    method: Any
    method, batches = prepare(RECIPE, settings | AS_IN_THE_PAPER | {"compile": False})
    return step_rate(_plain_loops.berunda(method), batches, seconds)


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
