"""Points that the page or `suggest` chooses from no labels, against random ones.

Masks give the answers, on the training tiles. The maps are scored on the test tiles.
"""

import argparse
import shutil
import warnings
from collections.abc import Iterator
from functools import cache
from itertools import product
from pathlib import Path
from typing import Any

from _turns import mean_and_deviation, positive, show_only_errors, workplace  # isort: skip

import numpy as np
import pyogrio.raw
import rasterio
import shapely
import torch

import geosemi
from datasets_ingest.labels.geopackage import write_points
from datasets_ingest.rasters.ground import as_crs
from datasets_ingest.schema.geometry import Box
from geosemi.labelling.features import Features, draw_pool, load_probe
from geosemi.labelling.imagery import Imagery, Readers
from geosemi.labelling.live import Live
from geosemi.labelling.placing import Placer
from geosemi.methods.segmentation.quick.features import Encoder, Rows
from geosemi.metrics.segmentation import count_confusion, mean_iou
from geosemi.settings import DataConfig

WAYS = ("random", "page", "suggest")
_SCORED_PIXELS = 200_000

Pixel = tuple[int, int, int]  # a scene, a row and a column
Answers = list[tuple[Pixel, int]]


def masks_of(imagery: Imagery, *folders: Path) -> list[np.typing.NDArray[np.uint8]]:
    masks, paths = [], {path.name: path for folder in folders for path in folder.glob("*.tif")}
    for scene in imagery.scenes:
        with rasterio.open(paths[scene.name]) as file:
            masks.append(file.read(1))
    return masks


class Simulation:
    def __init__(self, data: Path, truth: Path, work: Path) -> None:
        self.data, self.work, self.folder = data, work, work / "tiles"
        for split in ("labeled", "unlabeled"):
            shutil.copytree(data / split / "images", self.folder / "images", dirs_exist_ok=True)
        self.imagery = Imagery([str(self.folder)], DataConfig())
        self.masks = masks_of(self.imagery, truth, data / "labeled/masks")
        self.values = np.unique(np.concatenate([mask[mask > 0] for mask in self.masks]))
        self.encoder = Encoder(load_probe(self.imagery, None), torch.device("cpu"))
        self.features = Features(self.imagery, Readers(self.imagery))
        self.suggested, self.test_pixels = cache(self._suggested), cache(self._test_pixels)

    def live(self, seed: int, answers: Answers) -> Live:
        live = Live(self.imagery, Readers(self.imagery), seed)
        live.features, live.encoder = self.features, self.encoder  # so each tile is encoded once
        self.teach(live, answers)
        return live

    def teach(self, live: Live, answers: Answers) -> None:
        points = [(v, ((n, shapely.Point(x + 0.5, y + 0.5)),)) for (n, y, x), v in answers]
        live.set_labels(points)
        while live.add_textures() or live.add_cells():
            pass

    def _suggested(self, count: int, seed: int) -> list[Pixel]:
        if not (path := self.work / f"suggested-{count}-{seed}.gpkg").exists():
            geosemi.suggest(self.folder, out=path, points=count, seed=seed)
        placer, blobs = Placer(self.imagery), pyogrio.raw.read(path, layer="points")[2]
        parts = (next(placer.to_scenes(p, placer.crs, None)) for p in shapely.from_wkb(blobs))
        return [(scene, int(point.y), int(point.x)) for scene, point in parts]

    def _places(self, way: str, count: int, seed: int, answers: Answers) -> Iterator[Pixel]:
        if way == "suggest":  # a point without a class stays empty
            yield from self.suggested(count, seed)
        random, asked = np.random.default_rng(seed), list[tuple[int, int]]()
        while way == "random":
            scene = int(random.integers(len(self.masks)))
            row, column = random.integers(self.masks[scene].shape).tolist()
            yield scene, row, column
        live = self.live(seed, answers) if way == "page" else None
        while live and (place := live.next_place(asked)):
            asked.append(at := (place["y"], place["x"]))
            (scene,) = self.imagery.scenes_in(box := Box.square(*at, 1))
            box = box.relative_to(self.imagery.scenes[scene].place)
            yield scene, box.top, box.left
            self.teach(live, answers)

    def label(self, way: str, count: int, seed: int, wrong: float) -> Answers:
        answers: Answers = []
        random = np.random.default_rng([seed, 1])
        are_wrong = random.permutation(count) < wrong * count
        for pixel in self._places(way, count, seed, answers):
            if value := self.masks[pixel[0]][pixel[1:]]:
                other = random.choice(self.values[self.values != value])
                answers.append((pixel, int(other if are_wrong[len(answers)] else value)))
            if len(answers) == count:
                break
        return answers

    def _test_pixels(self) -> tuple[Rows, np.typing.NDArray[np.uint8]]:
        imagery = Imagery([str(self.data / "test/images")], DataConfig())
        imagery.bands, masks = self.imagery.bands, masks_of(imagery, self.data / "test/masks")
        features, spots = Features(imagery, Readers(imagery)), draw_pool(imagery, 0, _SCORED_PIXELS)
        features.projection = self.features.projection
        for spot in spots:
            features.add_textures(spot.window)
            features.add_cells(spot.window, self.encoder)
            features.textures_at(spot)
        found = features.gather(spots, True)
        assert found
        truths = [masks[n][box.top :, box.left :][*np.transpose(at)] for (n, box), at in spots]
        truth = np.array([truths[spot][place] for spot, place in found[1].tolist()])
        return found[0], np.where(truth, truth, np.uint8(255))

    def quick(self, answers: Answers, seed: int, name: str) -> float:
        head = self.live(seed, answers).head(True)
        assert head
        rows, truth = self.test_pixels()
        predicted = head.classes[head.probabilities(rows).argmax(dim=1)].byte().numpy()
        return mean_iou(count_confusion(truth, predicted, int(self.values.max()) + 1))

    def default(self, answers: Answers, seed: int, name: str, **flags: Any) -> float:
        run, placer = self.work / "-".join([name, *flags]), Placer(self.imagery)
        if not (labels := self.work / f"{name}.gpkg").exists():
            points = [placer.grids[n].transform @ (x + 0.5, y + 0.5) for (n, y, x), _ in answers]
            classes = {"class": [value for _, value in answers]}
            write_points(str(labels), as_crs(placer.crs), np.array(points), classes, {})
        listed = self.work / "classes.yaml"  # the points may miss a class
        listed.write_text("".join(f"{value}: class {value}\n" for value in self.values))
        geosemi.train(
            "segment", data=self.folder, labels=labels, classes=listed, seed=seed, out=run, **flags
        )
        scores = geosemi.evaluate(run, data=self.data, out=f"{run}-scores")
        print(f"{run.name}: validation {scores.metrics['val']['miou']:.3f}", flush=True)
        return float(scores.metrics["test"]["miou"])

    def labels_only(self, answers: Answers, seed: int, name: str) -> float:
        return self.default(answers, seed, name, unlabelled_megapixels=0)


def main() -> None:
    flags = argparse.ArgumentParser(description=__doc__)
    flags.add_argument("data", type=Path, help="a folder with labeled/, unlabeled/ and test/")
    flags.add_argument("truth", type=Path, help="has the masks of the unlabelled tiles")
    flags.add_argument("--model", choices=("quick", "default", "labels_only"), default="quick")
    flags.add_argument("--ways", nargs="+", choices=WAYS, default=WAYS)
    flags.add_argument("--points", type=positive, default=60)
    flags.add_argument("--wrong", nargs="+", type=float, default=(0, 0.1), help="shares")
    flags.add_argument("--seeds", type=positive, default=10)
    flags.add_argument("--work", help="keeps the runs")
    given = flags.parse_args()
    show_only_errors()
    warnings.filterwarnings("ignore", "Dataset has no geotransform")
    with workplace(given.work) as work:
        simulation = Simulation(given.data.resolve(), given.truth, work)
        for wrong, way in product(given.wrong, given.ways):
            scores = []
            for seed in range(given.seeds):
                answers = simulation.label(way, given.points, seed, wrong)
                name = f"{way}-{given.points}-{wrong:g}-{seed}"
                scores.append(getattr(simulation, given.model)(answers, seed, name))
                print(f"{name}: {scores[-1]:.3f}", flush=True)
            print(f"{way}, {wrong:.0%} wrong: test mIoU {mean_and_deviation(scores)}", flush=True)


if __name__ == "__main__":
    main()
