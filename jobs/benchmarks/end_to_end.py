"""From raw files to finished maps: geosemi, its random forest, and TorchGeo in the same minutes.

Each is scored on the same test pixels, from the GeoTIFFs that it wrote.
"""

import copy
import math
import os
import shutil
import sys
import time
from functools import partial
from importlib.util import find_spec
from pathlib import Path
from typing import Any

from _turns import mean_and_deviation, one_turn, parser, workplace  # isort: skip

import numpy as np
import rasterio

import geosemi
from datasets_ingest.errors import GeosemiError
from datasets_ingest.schema.legend import NODATA, Legend, index_table, to_indices
from geosemi.metrics.segmentation import count_confusion, mean_iou
from geosemi.reports.tables import as_markdown

WINDOW, BATCH, LEARNING_RATE = 128, 8, 1e-3
_VALIDATIONS = 8
_TRAINING_SHARE = 0.93  # of the time; the rest is for the maps


def pairs(split: Path) -> list[tuple[Path, Path]]:
    masks = {path.stem: path for path in (split / "masks").iterdir()}
    return [(path, masks[path.stem]) for path in sorted((split / "images").iterdir())]


def read_classes(path: Path, legend: Legend) -> Any:
    with rasterio.open(path) as file:
        return to_indices(file.read(1).astype(np.int32), index_table(legend.indices()))


def score(data: Path, maps: Path, legend: Legend) -> float:
    confusions = (
        count_confusion(
            read_classes(mask, legend),
            read_classes(maps / f"{image.stem}.tif", legend),
            len(legend.classes),
        )
        for image, mask in pairs(data / "test")
    )
    return mean_iou(np.sum(list(confusions), axis=0))


def ours(data: Path, out: Path, **settings: Any) -> float:
    started = time.perf_counter()
    geosemi.train("segment", data=data, out=out, engine="local", **settings)
    return time.perf_counter() - started


def say_rate(name: str, data: Path, seconds: float) -> None:
    pixels = sum(math.prod(rasterio.open(image).shape) for image, _ in pairs(data / "test"))
    print(f"{name} maps {pixels / 1e6 / seconds:.2f} megapixels a second.", file=sys.stderr)


def map_again(data: Path, run: Path) -> float:
    """Time `predict` on the test tiles, once the imports are done."""
    predict, _ = geosemi.predict, geosemi.load_model(run)
    started = time.perf_counter()
    predict(run, data / "test/images", out=run / "again")
    say_rate("geosemi's default", data, seconds := time.perf_counter() - started)
    return seconds


def torchgeo_unet(data: Path, out: Path, legend: Legend, seconds: float, seed: int) -> float:
    """Train with the whole data set in memory, which is the most that a reader could give."""
    started = time.perf_counter()
    import torch
    from torchgeo.trainers import SemanticSegmentationTask

    from geosemi.methods.augment import apply_d4
    from geosemi.nets.precision import autocast, choose_dtype

    torch.manual_seed(seed)
    device = torch.device("cuda" if torch.cuda.is_available() else "cpu")
    mixed = partial(autocast, choose_dtype("auto", device), device)

    def load(split: str) -> tuple[Any, Any]:
        images, masks = zip(*pairs(data / split), strict=True)
        pixels = np.stack([rasterio.open(path).read() for path in images]).astype(np.float32)
        classes = np.stack([read_classes(path, legend) for path in masks])
        classes[classes >= len(legend.classes)] = NODATA
        return torch.from_numpy(pixels).to(device), torch.from_numpy(classes).to(device)

    (images, masks), (val_images, val_masks) = load("labeled"), load("val")
    std, mean = torch.std_mean(images, dim=(0, 2, 3), keepdim=True)
    task = SemanticSegmentationTask(
        model="unet",
        backbone="tu-resnet18",  # timm's ImageNet weights
        weights=True,
        in_channels=images.shape[1],
        num_classes=len(legend.classes),
        ignore_index=NODATA,
    ).to(device, memory_format=torch.channels_last)

    @torch.no_grad()
    def predict(image: Any) -> Any:
        with mixed():
            return task.eval()((image[None] - mean) / std)[0].argmax(0).byte().cpu().numpy()

    optimiser, best, validated = torch.optim.AdamW(task.parameters()), (-1.0, task.state_dict()), 0
    while validated < _VALIDATIONS:
        done = (time.perf_counter() - started) / (_TRAINING_SHARE * seconds)
        optimiser.param_groups[0]["lr"] = LEARNING_RATE * (1 + math.cos(math.pi * min(done, 1))) / 2
        ends = torch.tensor([len(masks), *(side - WINDOW + 1 for side in masks.shape[1:])])
        places, turns = (torch.rand(BATCH, 3) * ends).long().tolist(), torch.randint(8, (BATCH,))
        image, mask = (
            apply_d4(
                torch.stack([tiles[n, ..., y : y + WINDOW, x : x + WINDOW] for n, y, x in places]),
                turns.to(device),
            )
            for tiles in (images, masks)
        )
        with mixed():
            loss = task.criterion(task.train()((image - mean) / std), mask.long())
        optimiser.zero_grad()
        loss.backward()
        optimiser.step()
        if (due := int(done * _VALIDATIONS)) > validated:
            maps, validated = np.stack([predict(image) for image in val_images]), due
            miou = mean_iou(count_confusion(val_masks.cpu().numpy(), maps, len(legend.classes)))
            best = (miou, copy.deepcopy(task.state_dict())) if miou > best[0] else best

    task.load_state_dict(best[1])
    (out / "predictions").mkdir(parents=True)
    trained = time.perf_counter()
    for path, _ in pairs(data / "test"):
        with rasterio.open(path) as file:
            values = legend.value_table()[predict(torch.from_numpy(file.read()).to(mean))]
            grid = {key: file.profile[key] for key in ("width", "height", "crs", "transform")}
        target = out / "predictions" / f"{path.stem}.tif"
        with rasterio.open(target, "w", "COG", count=1, dtype=values.dtype, **grid) as file:
            file.write(values, 1)
    say_rate("TorchGeo", data, time.perf_counter() - trained)
    return time.perf_counter() - started


def main() -> None:
    given = parser(
        __doc__, "tiles of one size in labeled/, unlabeled/, val/ and test/"
    ).parse_args()
    data, rows = Path(given.data).resolve(), dict[str, list[tuple[float, float]]]()
    with workplace(given.work) as work:
        if not find_spec("torchgeo"):
            raise GeosemiError("TorchGeo is not installed. Run pip install '.[benchmarks]'.")
        for seed in range(given.rounds):
            runs = {name: work / f"{name}-{seed}" for name in ("default", "forest", "TorchGeo")}
            for run in runs.values():
                shutil.rmtree(run, ignore_errors=True)
            seconds = {}
            for name, settings in (("default", {}), ("forest", {"method": "forest"})):
                shutil.rmtree(Path(os.environ["GEOSEMI_RUNS"], "stores"), ignore_errors=True)
                seconds[name] = one_turn(
                    partial(ours, data, runs[name], seed=seed, **settings)
                ).rate
            one_turn(partial(map_again, data, runs["default"]))
            legend = geosemi.load_model(runs["forest"]).card.legend
            peer = partial(torchgeo_unet, data, runs["TorchGeo"], legend, seconds["default"], seed)
            seconds["TorchGeo"] = one_turn(peer).rate
            for name, run in runs.items():
                result = seconds[name] / 60, score(data, run / "predictions", legend)
                rows.setdefault(name, []).append(result)
                print(f"Seed {seed}, {name}: {result[0]:.1f} min, mIoU {result[1]:.3f}", flush=True)

    table = []
    for name, found in rows.items():
        minutes, mious = zip(*found, strict=True)
        table.append([name, mean_and_deviation(minutes, digits=2), mean_and_deviation(mious)])
    print(f"\n{as_markdown(['Method', 'Minutes', 'Test mIoU'], table)}")


if __name__ == "__main__":
    main()
