"""A 10,000 px tile to a finished map, against its forward passes and the paper's 75 % overlap."""

import math
import shutil
import time
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from itertools import repeat
from pathlib import Path
from typing import Any

from _turns import compete, one_turn, parser, positive, steady_rate, workplace  # isort: skip

import torch
from _mosaic import SIDE, write_mosaic

import geosemi
from datasets_ingest.errors import GeosemiError
from datasets_ingest.rasters.imagery import open_image
from datasets_ingest.schema.geometry import Box
from geosemi.inference.segmentation.model import Model, ModelCard
from geosemi.inference.segmentation.sliding_window import BATCH_PIXELS, PredictConfig, window_starts
from geosemi.nets.inputs import Normaliser, to_tensor
from geosemi.runtime.resources import Capacity
from geosemi.settings import DeviceConfig

PAPER: dict[str, Any] = {"overlap": 0.75, "precision": "float32"}
_STRIP_ROWS = 256
OURS, FORWARD, THEIRS = "geosemi predict", "forward passes alone", "75 % overlap, float32"


def load(location: str) -> Model:
    if not isinstance(model := geosemi.load_model(location), Model):
        raise GeosemiError(f"{location} is a classifier. Give a segmentation model.")
    return model


def windows(card: ModelCard, overlap: float, height: int) -> int:
    return math.prod(len(window_starts(side, card.window, overlap)) for side in (height, SIDE))


def predict(model: str, tile: Path, **settings: Any) -> float:
    """Megapixels a second, from loading the model to the closed Cloud-Optimised GeoTIFF."""
    shutil.rmtree(maps := tile.with_name("maps"), ignore_errors=True)  # else it would be kept
    run, started = geosemi.predict, time.perf_counter()
    run(model, tile, out=maps, tta=False, **settings)
    with open_image(str(tile)) as image:
        return image.box.pixels / 1e6 / (time.perf_counter() - started)


def predict_as_the_paper(model: str, strip: Path, rows: int, height: int) -> float:
    """The whole tile's rate, from a strip of it and the number of windows in each."""
    card, overlap = load(model).card, PAPER["overlap"]
    share = windows(card, overlap, rows) / windows(card, overlap, height)
    return predict(model, strip, **PAPER) * height / rows * share


def forward_passes(location: str, tile: Path, height: int, seconds: float) -> float:
    """The tile's rate if nothing else took time. The passes run just as in `predict`."""
    model, plan = load(location), Capacity.of_this_machine().plan_prediction(DeviceConfig(), 1)
    device, side = torch.device("cuda" if plan.gpu else "cpu"), model.card.window
    torch.set_num_threads(1)
    network = model.sliding(PredictConfig(), device).logits
    size = max(1, BATCH_PIXELS[device.type] // side**2)
    with open_image(str(tile)) as image:
        window = to_tensor(image.read(Box.square(0, 0, side))[0], device)
    batch = Normaliser(model.card.bands, device)(window.repeat(size, 1, 1, 1))

    @torch.no_grad()
    def run(batch: torch.Tensor) -> int:
        for _ in range(4):
            logits = network(batch)
        logits[0, 0, 0, 0].item()  # waits for a GPU
        return 4 * size

    def rate(_: int) -> float:
        return steady_rate(map(run, repeat(batch)), seconds)

    with ThreadPoolExecutor(plan.threads) as pool:
        windows_a_second = sum(pool.map(rate, range(plan.threads)))
    return windows_a_second / windows(model.card, model.card.overlap, height) * SIDE * height / 1e6


def score(model: str, data: str, out: Path, settings: dict[str, Any]) -> float:
    metrics = geosemi.evaluate(model, data=data, out=out, tta=False, **settings).metrics
    return float(100 * (metrics["test"] or metrics["val"])["miou"])


def main() -> None:
    flags = parser(__doc__, "the model's images and masks, which are made into the tile")
    flags.add_argument("model", help="a trained segmentation model")
    flags.add_argument("--seconds", type=float, default=40, help="of a turn of forward passes")
    flags.add_argument("--height", type=positive, default=SIDE, help="of the tile")
    flags.add_argument("--no-paper", dest="paper", action="store_false", help="skip its overlap")
    given = flags.parse_args()
    with workplace(given.work) as work:
        model, height = given.model, given.height
        heights = (height, height // 2, min(height, max(_STRIP_ROWS, load(model).card.window)))
        tile, half, strip = tiles = [work / f"height-{rows}/image.tif" for rows in heights]
        for path, rows in zip(tiles, heights, strict=True):
            write_mosaic(given.data, path, path.with_stem("mask"), rows)
        contenders = {
            OURS: partial(predict, model, tile),
            FORWARD: partial(forward_passes, model, tile, height, given.seconds),
        }
        if given.paper:
            contenders[THEIRS] = partial(predict_as_the_paper, model, strip, heights[2], height)
        ratios = [(OURS, other) for other in contenders if other != OURS]
        compete(contenders, ratios, "megapixels a second", given.rounds)
        low = one_turn(partial(predict, model, half))
        print(f"Peak MB of {OURS} at half the height: {low.largest_mb:,.0f}")
        for name, settings in ((OURS, {}), (THEIRS, PAPER)) if given.paper else ():
            miou = one_turn(partial(score, model, given.data, work / "scores", settings)).rate
            print(f"mIoU in %: {miou:.2f} with {name}")


if __name__ == "__main__":
    main()
