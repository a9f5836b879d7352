"""Speed and accuracy on one GPU, from the file of `gpu_arrays.py`. It needs no GDAL, Ray or MLflow.

Each part runs alone. Its JSON is written again after every figure, so a stop loses little.
"""

import argparse
import json
import statistics
import sys
import time
from collections import defaultdict
from collections.abc import Callable
from dataclasses import replace
from itertools import count, pairwise
from pathlib import Path
from typing import Any

from _turns import steady_rate  # isort: skip

import _plain_loops
import numpy as np
import torch
from _gpu_file import Setup, read
from torch import nn

from datasets_ingest.errors import GeosemiError
from datasets_ingest.schema.legend import NODATA
from geosemi.inference.segmentation.sliding_window import BATCH_PIXELS, SlidingWindows
from geosemi.methods.backend import TorchBackend
from geosemi.methods.base import Fit
from geosemi.metrics.segmentation import count_confusion, mean_iou
from geosemi.nets.blocks import fuse_conv_bn, on_device
from geosemi.nets.inputs import Normaliser
from geosemi.nets.precision import autocast, choose_dtype
from geosemi.samples import WINDOW, RawBatch
from geosemi.training.arrays import Chips, MemoryRun
from geosemi.training.batches import device_batches
from geosemi.training.job import LoopJob
from geosemi.training.loop import LogRecord, LoopConfig

DEVICE = torch.device("cuda" if torch.cuda.is_available() else "cpu")
Note = Callable[[str, float], None]
_PILOT_STEPS = 12 if DEVICE.type == "cuda" else 3


def _wait() -> float:
    if DEVICE.type == "cuda":
        torch.cuda.synchronize()
    return time.perf_counter()


def _rate(work: Callable[[int], object], each: float, seconds: float) -> float:
    """Measure things a second after a warm-up. The device is waited for after every fourth call."""

    def some(first: int) -> Any:
        calls = range(first, first + (4 if DEVICE.type == "cuda" else 1))
        for number in calls:
            work(number)
        _wait()
        return len(calls) * each

    return steady_rate(map(some, count(0, 4)), seconds, warm_up=seconds / 4)


def speed(name: str, setup: Setup, given: argparse.Namespace, note: Note) -> None:
    """Samples a second, from batches that are on the device already."""
    data, loop = setup.data, LoopConfig.parse(setup.settings)
    job = LoopJob(setup.method, setup.config, loop, data, unlabelled=1)
    raw = (RawBatch(n, data.batch_size, job.samples().open()([n], 0, 1)) for n in range(4))
    batches = list(device_batches(raw, Normaliser(data.bands, DEVICE), DEVICE))

    def rate(step: _plain_loops.Step) -> float:
        def work(number: int) -> None:  # from the middle, where every term of the loss is on
            step(replace(batches[number % len(batches)], step=loop.steps // 2 + number))

        return _rate(work, len(batches[0].image), given.seconds)

    def method(precision: Any, compile: bool = False) -> Any:
        return job.start(TorchBackend(DEVICE, precision, compile)).method

    steps = {"langevin_steps": setup.settings["sgld_steps"]} if name == "jem" else {}
    note("plain float32", plain := rate(getattr(_plain_loops, name)(method("float32"), **steps)))
    for label in ("geosemi", "geosemi, compiled")[: 1 + given.compile]:
        note(label, ours := rate(method("auto", "compiled" in label).step))
        note(f"{label} / plain", ours / plain)


def _fit(setup: Setup, steps: int, on_step: Any = lambda *_: None) -> Fit:
    every = max(1, steps // 10)
    loop = LoopConfig.parse(setup.settings).model_copy(
        update={"steps": steps, "log_every": every, "val_every": every, "checkpoint_every": every}
        if steps > _PILOT_STEPS
        else dict.fromkeys(("steps", "log_every", "val_every", "checkpoint_every"), steps)
    )
    run = MemoryRun(loop=loop, device=DEVICE, pretrained=setup.pretrained, on_step=on_step)
    fit: Fit = setup.method.fit(setup.config, setup.data, run)
    return fit


def _sliding(module: nn.Module, setup: Setup) -> SlidingWindows:
    return SlidingWindows(
        module,
        Normaliser(setup.data.bands, DEVICE),
        classes=len(setup.data.class_counts),
        window=max(setup.method.least_window, setup.data.side),
        overlap=setup.settings["overlap"],
        tta=False,
        precision="auto",
        device=DEVICE,
        threads=1,
    )


@torch.no_grad()
def mapping(name: str, setup: Setup, given: argparse.Namespace, note: Note) -> None:
    """Megapixels a second of the default model with all three members, and of each."""
    whole = {"probe_weight": 1, "forest_weight": 1, "unlabelled_megapixels": 0}
    with torch.enable_grad():
        model: Any = _fit(setup._replace(config=setup.config.model_copy(update=whole)), 2).module
    tile, normalise = setup.held_out["test"].pixels[0], Normaliser(setup.data.bands, DEVICE)
    side = min(WINDOW, tile.shape[-1])
    chips = setup.data.splits["val"].pixels[:, :, :side, :side]
    size = max(1, BATCH_PIXELS[DEVICE.type] // WINDOW**2)
    image = normalise(torch.from_numpy(chips[np.arange(size) % len(chips)]).to(DEVICE))
    megapixels = image[:, 0].numel() / 1e6

    forest, others = model.members["forest"], [model.members[n] for n in ("network", "probe")]
    others = [fuse_conv_bn(member).to(DEVICE) for member in others]

    def plainly(number: int) -> None:
        """One window at a time, with scikit-learn's trees."""
        window = image[number % size, None]
        rows = forest.textures(window)[0].flatten(1).T
        forest.head(rows.cpu()).to(DEVICE)
        for member in others:
            member(window).log_softmax(dim=1)

    note("plain float32", plain := _rate(plainly, megapixels / size, given.seconds))
    ready = on_device(fuse_conv_bn(model), DEVICE)
    image = image.contiguous(memory_format=torch.channels_last)
    for label, module in {"forward passes": ready, **ready.members}.items():
        with autocast(choose_dtype("auto", DEVICE), DEVICE):
            note(label, rate := _rate(lambda _, m=module: m(image), megapixels, given.seconds))  # type: ignore[misc]
        if module is ready:
            note("forward passes / plain", rate / plain)
    scene = np.tile(tile, (1, 2, 8) if DEVICE.type == "cuda" else 1)
    valid, sliding = np.ones(scene.shape[1:], bool), _sliding(model, setup)
    rate = _rate(lambda _: sliding.classes(scene, valid), valid.size / 1e6, given.seconds)
    note("a scene in memory, with overlap", rate)


@torch.no_grad()
def _predict(module: nn.Module, setup: Setup, chips: Chips) -> Any:
    if setup.data.patches is None:
        sliding = _sliding(module, setup)
        return np.stack([sliding.classes(x, y != NODATA) for x, y in zip(*chips, strict=True)])
    network: Any = module.to(DEVICE)
    normalise = Normaliser(setup.data.bands, DEVICE)
    images = (normalise(part.to(DEVICE)) for part in torch.from_numpy(chips.pixels).split(64))
    found = torch.cat([network(network.as_trained(image)).argmax(dim=1) for image in images])
    return found.byte().cpu().numpy().reshape(chips.target.shape)


def _steps_within(setup: Setup, seconds: float) -> int:
    """Time a short fit, and leave room for what it does beside its steps."""
    times, started = defaultdict(list), _wait()
    _fit(setup, _PILOT_STEPS, lambda stage, *_: times[stage].append(_wait()))
    # The last step of a stage has the validation.
    each = {s: [b - a for a, b in pairwise(ends[:-1])] or [0] for s, ends in times.items()}
    a_step = sum(statistics.median(each[s]) * len(times[s]) for s in times) / _PILOT_STEPS
    return max(2, int((seconds - min(_wait() - started, seconds / 2)) / a_step))


def accuracy(name: str, setup: Setup, given: argparse.Namespace, note: Note) -> None:
    """Scores after --minutes of training, beside those of the commonest class."""

    def show(stage: str, step: int, record: LogRecord | None) -> None:
        if record:
            shown = {k: v for k, v in record.values.items() if k.startswith(("val", "loss/total"))}
            print(stage or "main", step, *(f"{k} {v:.3f}" for k, v in shown.items()), flush=True)

    note("steps", steps := _steps_within(setup, 60 * given.minutes))
    started = _wait()
    fit = _fit(setup, steps, show)
    note("seconds", _wait() - started)
    counts = setup.data.class_counts
    for split, chips in setup.held_out.items():
        guesses = {name: _predict(fit.module, setup, chips)}
        guesses |= {key: _predict(module, setup, chips) for key, module in fit.baselines.items()}
        guesses["commonest class"] = np.full_like(chips.target, np.argmax(counts))
        for label, guess in guesses.items():
            confusion = count_confusion(chips.target, guess, len(counts))
            note(f"{split} mIoU, {label}", mean_iou(confusion))
            note(f"{split} OA, {label}", confusion.trace() / confusion.sum())


_FITS = ("unimatch", "berunda", "jem")
PARTS = {f"speed-{name}": (speed, name) for name in _FITS} | {"mapping": (mapping, "ensemble")}
PARTS |= {name: (accuracy, name) for name in ("ensemble", "ensemble-base")}
PARTS |= {name: (accuracy, name) for each in _FITS for name in (each, f"{each}-supervised")}


def main(words: list[str] | None = None) -> None:
    flags = argparse.ArgumentParser(description=__doc__)
    flags.add_argument("arrays", help="what gpu_arrays.py wrote")
    flags.add_argument("part", choices=PARTS)
    flags.add_argument("--out", type=Path, default=Path(), help="the folder for PART.json")
    flags.add_argument("--seconds", type=float, default=15, help="of each measurement of speed")
    flags.add_argument("--minutes", type=float, default=4, help="of a training")
    flags.add_argument(
        "--compile", action=argparse.BooleanOptionalAction, default=DEVICE.type == "cuda"
    )
    given = flags.parse_args(words)
    measure, name = PARTS[given.part]
    try:
        setup = read(given.arrays, name, needs_weights=measure is accuracy)
    except GeosemiError as error:
        sys.exit(f"error: {error}")
    device = torch.cuda.get_device_name() if DEVICE.type == "cuda" else "CPU"
    figures: dict[str, float] = {}
    record = {"part": given.part, "device": device, "torch": torch.__version__, "figures": figures}
    given.out.mkdir(parents=True, exist_ok=True)
    print(f"{given.part} on {device}. {measure.__doc__}", flush=True)

    def note(label: str, value: float) -> None:
        figures[label] = float(value)
        print(f"{value:>12,.3f}  {label}", flush=True)
        (given.out / f"{given.part}.json").write_text(json.dumps(record, indent=1))

    measure(name, setup, given, note)


if __name__ == "__main__":
    main()
