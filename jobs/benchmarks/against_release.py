"""Whole commands against those of an earlier commit, in turns: mapping, and the default training.

The model that is mapped with is the earlier commit's, so the two maps can be compared.
"""

import csv
import json
import os
import shutil
import statistics
import subprocess
import sys
import time
from collections.abc import Callable
from pathlib import Path

from _turns import parser, positive, workplace  # isort: skip

import numpy as np
import rasterio
from _mosaic import write_mosaic
from rasterio.warp import transform

PROJECT = Path(__file__).resolve().parents[2]
PARTS = ("masks", "points", "scene", "tiles")
AVX2 = {"ONEDNN_MAX_CPU_ISA": "AVX2", "ATEN_CPU_CAPABILITY": "avx2"}
AVX2["MKL_ENABLE_INSTRUCTIONS"] = "AVX2"


def run(source: Path, *words: object) -> tuple[float, float]:
    """Return a command's seconds, and the peak of its memory in MB."""
    env = os.environ | {"PYTHONPATH": f"{source}{os.pathsep}{source / 'platform'}"}
    command, started = [sys.executable, "-P", "-m", "geosemi", *map(str, words)], time.monotonic()
    child = subprocess.Popen(command, env=env, stdout=subprocess.DEVNULL)
    _, status, used = os.wait4(child.pid, 0)
    if status:
        sys.exit(f"error: {' '.join(command)} failed.")
    return time.monotonic() - started, used.ru_maxrss / 1000


def with_points(data: Path, truth: Path, folder: Path, count: int) -> list[object]:
    """Label the training tiles by random points from their masks. Returns the flags for that."""
    images = sorted(data.glob("labeled/images/*.tif")) + sorted(data.glob("unlabeled/images/*.tif"))
    masks = {path.name: path for path in (*data.glob("labeled/masks/*.tif"), *truth.glob("*.tif"))}
    random, rows = np.random.default_rng(0), list[tuple[float, float, int]]()
    while len(rows) < count:
        with rasterio.open(masks[images[random.integers(len(images))].name]) as mask:
            row, column = random.integers(mask.shape).tolist()
            if value := int(mask.read(1)[row, column]):
                (x,), (y,) = transform(
                    mask.crs, "EPSG:4326", *zip(mask.xy(row, column), strict=True)
                )
                rows.append((x, y, value))
    (folder / "images").mkdir(parents=True, exist_ok=True)
    for image in images:
        shutil.copy(image, folder / "images")
    with (labels := folder.with_suffix(".csv")).open("w") as file:
        csv.writer(file).writerows([("longitude", "latitude", "class"), *rows])
    return ["--data", folder, "--labels", labels]


def agreement(ours: Path, theirs: Path) -> float:
    same = []
    for path in ours.glob("*.tif"):
        with rasterio.open(path) as one, rasterio.open(theirs / path.name) as other:
            same.append((one.read() == other.read()).mean())
    return float(np.mean(same))


def main() -> None:
    flags = parser(__doc__, "a folder with labeled/, unlabeled/, val/ and test/")
    flags.add_argument("--commit", default="b5d3d9f")
    flags.add_argument("--parts", nargs="+", choices=PARTS, default=PARTS)
    flags.add_argument(
        "--truth", type=Path, help="has the masks of the unlabelled tiles, for points"
    )
    flags.add_argument("--model", help="the earlier commit's. Default: that of the part masks")
    flags.add_argument("--height", type=positive, default=2048, help="of the 10,000 px wide scene")
    flags.add_argument("--avx2", action="store_true", help="limit the libraries to it")
    given = flags.parse_args()
    if "points" in given.parts and not given.truth:
        flags.error("the part points needs --truth")
    data = Path(given.data).resolve()
    os.environ.update(AVX2 if given.avx2 else {})
    with workplace(given.work) as work:
        (peer := work / "source").mkdir(parents=True, exist_ok=True)
        archive = subprocess.check_output(["git", "archive", given.commit], cwd=PROJECT)
        subprocess.run(["tar", "-x", "-C", peer], input=archive, check=True)
        model = given.model or work / "masks-peer"

        def scene() -> list[object]:
            image = work / f"height-{given.height}/image.tif"
            write_mosaic(str(data), image, image.with_stem("mask"), given.height)
            return ["predict", model, image]

        commands: dict[str, Callable[[], list[object]]] = {
            "masks": lambda: ["train", "segment", "--data", data],
            "points": lambda: [
                "train",
                "segment",
                *with_points(data, given.truth, work / "few", 240),
            ],
            "scene": scene,
            "tiles": lambda: ["predict", model, data / "test/images"],
        }
        for part in given.parts:
            words, ratios = commands[part](), []
            outs = work / f"{part}-ours", work / f"{part}-peer"
            # The earlier commit would not notice the limit, and emulate bfloat16.
            own = list[str](), ["--precision=float32"] * given.avx2
            for _ in range(given.rounds):
                turns = []
                for source, out, more in zip((PROJECT, peer), outs, own, strict=True):
                    shutil.rmtree(out, ignore_errors=True)
                    os.environ["GEOSEMI_RUNS"] = str(out.with_suffix(".runs"))
                    turns.append(run(source, *words, *more, "--out", out))
                ratios.append(turns[0][0] / turns[1][0])
                shown = (f"{seconds:.0f} s in {memory:,.0f} MB" for seconds, memory in turns)
                print(f"{part}: {' against '.join(shown)}", flush=True)
            spread = f"{min(ratios):.2f} to {max(ratios):.2f}"
            print(f"{part}: median ratio of the times {statistics.median(ratios):.2f} ({spread})")
            if words[0] == "predict":
                print(f"{part}: {agreement(*outs):.2%} of the pixels are the same", flush=True)
                continue
            for out in outs:
                if part == "points":
                    scores = out / "scores"
                    run(PROJECT, "evaluate", out, "--data", data, "--out", scores)
                metrics = json.loads(
                    (scores if part == "points" else out).joinpath("metrics.json").read_text()
                )
                print(f"{out.name}: test mIoU {metrics['test']['miou']:.3f}", flush=True)


if __name__ == "__main__":
    main()
