"""The labelling page in Chromium: the first picture, a label's effect, panning, and memory.

The scene is a mosaic of a data set's labelled tiles, as large as one of Sentinel-2. The file holds
random points with the masks' classes. Needs the `dev` extra, and `chromium` on the path.
"""

import shutil
import signal
import subprocess
import sys
import time
from pathlib import Path
from typing import Any

from _turns import parser, positive, workplace  # isort: skip

import numpy as np
import rasterio
from affine import Affine
from playwright.sync_api import Page, sync_playwright

from datasets_ingest.labels.geopackage import write_points
from datasets_ingest.schema.geometry import Box

_PLACE, _CRS = Affine(10, 0, 600_000, 0, -10, 5_000_000), "EPSG:32633"
_PIECE, _CLICKS, _MARGIN = 256, 20, 600
_GO_TO = """async ([x, y]) => {
    (await import("./view.js")).goTo(x, y, 1);
    await new Promise(requestAnimationFrame);
}"""
_AWAIT_PICTURE = """async () => {
    const canvas = document.querySelector("canvas");
    while (canvas.ariaBusy !== "false") await new Promise(requestAnimationFrame);
}"""
# Resolves once a map that was fitted with the next label is on the screen.
_AWAIT_MAP = """async () => {
    const { on, store } = await import("./store.js"), { live } = await import("./layers.js");
    const before = store.labels.length;
    let started, needed, done = false;
    addEventListener("pointerup", () => (started ??= performance.now()), true);
    window.updated = new Promise(resolve => on("state map", () => {
        const { backlog, revision } = store.state.model;
        const isSaved = store.labels.length > before && !store.unsaved.length;
        if (isSaved && !backlog.textures[1]) needed ??= revision[0];
        if (!done && live.about.revision[0] >= needed) {
            done = true;
            requestAnimationFrame(() => resolve((performance.now() - started) / 1000));
        }
    }));
}"""


def write_scene(data: Path, image: Path, labels: Path, given: Any) -> None:
    """Bands beyond the data's are its own again."""
    pieces, masks, side = [], [], given.side
    for path in sorted(data.glob("*/masks/*.tif")):
        with (
            rasterio.open(path) as mask,
            rasterio.open(str(path).replace("masks", "images")) as file,
        ):
            corner = Box.square(0, 0, _PIECE).window
            pieces.append(file.read(window=corner)[np.arange(given.bands) % file.count])
            masks.append(mask.read(1, window=corner))
    random = np.random.default_rng(0)
    which = random.integers(len(pieces), size=[-(-side // _PIECE)] * 2)
    if not image.exists():
        layout = {"tiled": not given.striped, "compress": "deflate", "zlevel": 1, "bigtiff": "yes"}
        place = {"crs": _CRS, "transform": _PLACE, "dtype": pieces[0].dtype}
        with rasterio.open(image, "w", "GTiff", side, side, given.bands, **layout, **place) as file:
            for row, numbers in zip(Box.square(0, 0, side).cut(_PIECE, side), which, strict=True):
                strip = np.concatenate([pieces[number] for number in numbers], axis=2)
                file.write(strip[:, : row.height, :side], window=row.window)
    places = random.integers(side, size=(given.labels, 2)).tolist()
    classes = [
        int(masks[which[y // _PIECE, x // _PIECE]][y % _PIECE, x % _PIECE]) for y, x in places
    ]
    points = np.array([_PLACE @ (x + 0.5, y + 0.5) for y, x in places])
    labels.unlink(missing_ok=True)
    write_points(str(labels), rasterio.CRS.from_string(_CRS), points, {"class": classes}, {})


def shown(seconds: list[float]) -> str:
    return f"median {np.median(seconds):.2f} s, longest {max(seconds):.2f} s"


def label_and_pan(page: Page, when: str, side: int, random: np.random.Generator) -> None:
    updates, pans = [], []
    for number in range(_CLICKS):
        page.evaluate(_AWAIT_MAP)
        page.mouse.click(*random.integers((400, 200), (1250, 600)).tolist())
        updates.append(page.evaluate("updated"))
        if number % 4 == 3:  # to new ground, while the head is fitted to another label
            page.mouse.click(*random.integers((400, 200), (1250, 600)).tolist())
            started = time.monotonic()
            page.evaluate(_GO_TO, random.uniform(_MARGIN, side - _MARGIN, 2).tolist())
            page.evaluate(_AWAIT_PICTURE)
            pans.append(time.monotonic() - started)
            page.wait_for_timeout(1000)
    print(f"{when}, from a label to the updated view: {shown(updates)}")
    print(f"{when}, from a jump to the whole picture: {shown(pans)}", flush=True)


def main() -> None:
    flags = parser(__doc__, "a folder whose splits have images/ and masks/, of 256 px or more")
    flags.add_argument("--side", type=positive, default=10_980)
    flags.add_argument("--bands", type=positive, default=10)
    flags.add_argument("--labels", type=positive, default=1000)
    flags.add_argument("--striped", action="store_true", help="in place of a tiled GeoTIFF")
    given, random = flags.parse_args(), np.random.default_rng(0)
    with workplace(given.work) as work, sync_playwright() as playwright:
        work.mkdir(parents=True, exist_ok=True)
        image = work / f"{given.side}-{given.bands}{'-striped' * given.striped}.tif"
        write_scene(Path(given.data), image, labels := work / "labels.gpkg", given)
        browser = playwright.chromium.launch(executable_path=shutil.which("chromium"))
        page = browser.new_page(viewport={"width": 1366, "height": 680})
        page.set_default_timeout(1_200_000)
        words = ["label", str(image), "--labels", str(labels), "--no-browser"]
        started = time.monotonic()
        with subprocess.Popen(
            [sys.executable, "-m", "geosemi", *words], stdout=subprocess.PIPE, text=True
        ) as server:
            try:
                assert server.stdout
                page.goto(next(line for line in server.stdout if "http" in line).split()[-1])
                page.wait_for_selector("canvas[aria-busy=false]")
                print(f"The first picture, whole: {time.monotonic() - started:.1f} s", flush=True)
                page.evaluate(_GO_TO, [given.side / 2] * 2)
                page.wait_for_selector("#model:has-text('encoder')")
                print(f"The map from all labels: {time.monotonic() - started:.0f} s", flush=True)
                label_and_pan(page, "While the encoder works", given.side, random)
                page.wait_for_selector("#model:has-text('and the encoder')")
                print(f"The encoder has all labels: {time.monotonic() - started:.0f} s", flush=True)
                label_and_pan(page, "With the encoder", given.side, random)
                started = time.monotonic()
                page.keyboard.press("f")
                page.wait_for_timeout(200)
                page.wait_for_selector("canvas[aria-busy=false]")
                print(f"The whole scene: {time.monotonic() - started:.0f} s")
                page.wait_for_selector("#model:has-text('encoder')")
                status = Path(f"/proc/{server.pid}/status").read_text()
                print(f"Peak memory: {int(status.split('VmHWM:')[1].split()[0]) / 1000:,.0f} MB")
            finally:
                server.send_signal(signal.SIGINT)
                server.communicate()


if __name__ == "__main__":
    main()
