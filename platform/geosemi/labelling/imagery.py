"""The scenes to label, laid out on one canvas, and reading them from several threads."""

import math
import tempfile
import threading
from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from functools import cached_property
from typing import Any, NamedTuple, cast

import numpy as np
from numpy.typing import NDArray

from datasets_ingest.errors import GeosemiError, counted
from datasets_ingest.ingest.scenes import plan_ingest
from datasets_ingest.labels.class_list import read_legend
from datasets_ingest.layouts import IngestOptions, scan_imagery
from datasets_ingest.layouts import Scene as Found
from datasets_ingest.rasters.borders import is_blank
from datasets_ingest.rasters.gdal import RasterReader, gdal_env
from datasets_ingest.rasters.ground import Grid
from datasets_ingest.rasters.imagery import open_reader
from datasets_ingest.rasters.neighbours import Context, Placed, find_contexts
from datasets_ingest.rasters.sources import ImageSource
from datasets_ingest.schema.composition import Composition
from datasets_ingest.schema.geometry import Box, intersecting
from datasets_ingest.schema.manifest import Bands
from datasets_ingest.storage import uris
from geosemi.changes.inputs import are_two_dates, plain_pair
from geosemi.changes.pair import Pair, PairReader
from geosemi.changes.survey import aligned
from geosemi.engine.data import find_store
from geosemi.settings import DataConfig, InputAdaptConfig, LayerConfig

IMAGERY_SETTINGS = (
    "resolution",
    "keep_clouds",
    "raw_values",
    "allow_mismatch",
    *LayerConfig.fields(),
)
WINDOW = 256
MOST_SCENES = 5000
_GAP = 64  # between scenes that do not adjoin
_OPEN_READERS = 32
_SAMPLE_SIDE, _SAMPLES, _SAMPLES_OF_LARGE, _LARGE = 64, 64, 16, 4096

Pixels = tuple[NDArray[Any], NDArray[np.bool_]]


class Window(NamedTuple):
    scene: int
    box: Box


class Scene(NamedTuple):
    name: str  # the end of its path, which no other scene's has
    source: ImageSource
    bands: tuple[int, ...] | None
    resolution: float | None  # that it is resampled to
    grid: Grid
    place: Box = Box(0, 0, 0, 0)  # on the canvas
    group: int = 0  # the same for scenes that adjoin


class Imagery:
    pair: Pair | None = None  # if it is two dates of one ground
    _composition: Composition | None = None

    def __init__(self, sources: Sequence[str], config: DataConfig) -> None:
        if not sources:
            raise GeosemiError("There is no input. Give rasters, or folders of them.")
        for source in sources:
            if store := find_store(source):
                raise GeosemiError(f"{source} is a store. Give {store.manifest.source}.")
        adapt = InputAdaptConfig(**config.model_dump(include={*InputAdaptConfig.fields()}))
        self.sources = sources
        if are_two_dates(sources, adapt):
            self._take_pair(aligned(plain_pair(sources, adapt), config.allow_mismatch)[0], config)
        else:
            self._take_scenes(config)
        self._places = np.array([scene.place for scene in self.scenes])
        self.sample, self.valid_place = self._take_sample()

    def _take_pair(self, pair: Pair, config: DataConfig) -> None:
        self.pair, first = pair, pair.before[0].input
        self.legend = read_legend(config.classes) if config.classes else None
        self.reading, self.to_map = first.reading, [*self.sources]
        self.has_masks, self.keeps_masks, self.held_out = False, False, 0
        name, source = " to ".join(map(uris.name, self.sources)), cast(ImageSource, first.source)
        self.scenes = [Scene(name, source, None, None, pair.grid, pair.grid.box)]
        with pair.open() as reader:
            self.band_names, self.dtype = reader.band_names, reader.dtype.name
            self.metres, self.is_georeferenced = reader.resolution, True

    def _take_scenes(self, config: DataConfig) -> None:
        sources = self.sources
        options = IngestOptions(**config.model_dump(include=set(IngestOptions._fields)))
        inventory = scan_imagery(sources, config.classes, options)
        self.legend, self.reading = inventory.legend, inventory.reading
        self._composition = inventory.composition
        masks = [scene.mask.uri for scene in inventory.scenes if scene.mask]
        self.has_masks = bool(masks)
        self.keeps_masks = bool(masks and self.legend)  # without a list, their values are unknown
        found = [s for s in inventory.scenes if s.split not in ("val", "test")] or inventory.scenes
        self.held_out = len(inventory.scenes) - len(found)
        self.to_map = _without(masks, found) if masks or self.held_out else [*sources]
        if len(found) > MOST_SCENES:
            raise GeosemiError(
                f"{sources[0]} has {len(found):,} scenes, but the limit is {MOST_SCENES:,}. Give "
                "a part of them."
            )
        bare = [scene._replace(mask=None) for scene in found]
        inventory = replace(inventory, scenes=bare, allow_mismatch=bool(config.allow_mismatch))
        with tempfile.TemporaryDirectory(prefix="geosemi-") as nowhere:
            jobs = plan_ingest(inventory, nowhere).jobs  # for its checks, and how it would read

        scenes, names = [], _names([job.uri for job in jobs])
        for job, name in zip(jobs, names, strict=True):
            how: dict[str, Any] = {"bands": job.bands, "reading": self.reading}
            with gdal_env(), open_reader(job.scene.image, job.resolution, **how) as image:
                grid = Grid.of(image.dataset)
                scenes.append(Scene(name, job.scene.image, job.bands, job.resolution, grid))
                self.band_names, self.dtype = image.band_names, image.dtype.name
                self.metres = image.resolution
        plain = [scene for scene in scenes if not scene.grid.is_georeferenced]
        if 0 < len(plain) < len(scenes):
            raise GeosemiError(
                f"{plain[0].source.uri} has no georeferencing, and other scenes have. Georeference "
                "it, or label it on its own."
            )
        self.is_georeferenced, self.scenes = not plain, _laid_out(scenes)

    @property
    def notes(self) -> list[str]:
        """What the user would not expect, of data that has masks or splits."""
        kept = "are not shown here, but the full training learns from them too"
        replaced = "are not used. Give --classes a list of their values to train on them too"
        return [
            *[f"The data's own masks {kept if self.keeps_masks else replaced}."] * self.has_masks,
            *[f"{counted(self.held_out, 'scene')} for validation and testing stay hidden."]
            * bool(self.held_out),
        ]

    def scenes_in(self, view: Box) -> list[int]:
        return [*map(int, np.flatnonzero(intersecting(self._places, view)))]

    def windows(self, scene: int, part: Box | None = None) -> Iterator[Window]:
        """Yield a scene's windows, or those that a box of its pixels touches."""
        whole = self.scenes[scene].grid.box
        if (part := (part or whole).clip(whole)).pixels:
            # They are of equal size, so that none is a sliver without context.
            height, width = (-(-n // -(-n // WINDOW)) for n in (whole.height, whole.width))
            for top in range(part.top // height * height, part.bottom, height):
                for left in range(part.left // width * width, part.right, width):
                    yield Window(scene, Box(top, left, top + height, left + width).clip(whole))

    def window_at(self, scene: int, row: int, column: int) -> Window:
        return next(self.windows(scene, Box.square(row, column, 1)))

    def on_canvas(self, scene: int, box: Box) -> Box:
        top, left = self.scenes[scene].place[:2]
        return box.relative_to(Box(-top, -left, 0, 0))

    def _take_sample(self) -> tuple[NDArray[Any], tuple[int, int]]:
        """Read some valid pixels (bands, N), and find a place on the canvas that has some."""
        sizes = np.array([scene.grid.box.pixels for scene in self.scenes])
        is_large, random = sizes.max() > _LARGE**2, np.random.default_rng(0)
        wanted, found = _SAMPLES_OF_LARGE if is_large else _SAMPLES, list[NDArray[Any]]()
        with Readers(self, for_eyes=True) as readers:
            for scene in random.choice(len(sizes), 16 * wanted, p=sizes / sizes.sum()).tolist():
                with readers.opened(scene, 8 if is_large else 1) as image:
                    row, column = random.integers(image.box[2:]).tolist()
                    pixels, valid = image.read(image.box.square_around(row, column, _SAMPLE_SIDE))
                if (valid := valid & ~is_blank(pixels)).any():
                    found.append(pixels[:, valid][:, ::4])
                    place = self.scenes[scene].place
                    at = (
                        place.top + row * place.height // image.box.height,
                        place.left + column * place.width // image.box.width,
                    )
                if len(found) == wanted:
                    break
        if not found:
            raise GeosemiError(f"{self.sources[0]} has next to no valid pixel. Check its nodata.")
        return np.concatenate(found, axis=1), at

    @cached_property
    def bands(self) -> Bands:
        mean, std = (tuple(f(self.sample, 1, float).tolist()) for f in (np.mean, np.std))
        made = self._composition
        return Bands(names=self.band_names, dtype=self.dtype, mean=mean, std=std, composition=made)


class Readers(ExitStack):
    """Keeps some scenes open, with their decoded blocks. Threads take turns."""

    def __init__(self, imagery: Imagery, for_eyes: bool = False) -> None:
        """The eyes get the clouds and blank borders too."""
        super().__init__()
        shown = {"keep_clouds": True, "masks_border": False} if for_eyes else {}
        self._scenes, self._reading = imagery.scenes, imagery.reading._replace(**shown)
        self._pair = imagery.pair
        if self._pair and for_eyes:
            self._pair = self._pair.read_with(**shown)
        self._open: dict[object, tuple[ExitStack, RasterReader]] = {}
        self._lock = threading.Lock()
        self.callback(self._keep, 0)

    def _keep(self, most: int) -> None:
        while len(self._open) > most:
            self._open.pop(next(iter(self._open)))[0].close()

    @contextmanager
    def opened(
        self, number: int, reduction: int = 1, bands: tuple[int, ...] | None = None
    ) -> Iterator[RasterReader]:
        scene, key = self._scenes[number], (number, reduction, bands)
        with self._lock, gdal_env():
            if not (found := self._open.pop(key, None)):
                self._keep(_OPEN_READERS)
                opening = open_reader(
                    scene.source,
                    scene.resolution and scene.resolution * reduction,
                    reduction=reduction,
                    bands=[scene.bands[b] for b in bands]
                    if bands and scene.bands
                    else bands or scene.bands,
                    reading=self._reading,
                )
                files = ExitStack()
                pair = self._pair and PairReader(self._pair, reduction, bands)
                found = files, files.enter_context(pair or opening)
            self._open[key] = found
            yield found[1]


def _without(masks: Sequence[str], scenes: Sequence[Found]) -> list[str]:
    """Name the scenes as inputs of `predict`: by their folders, where those hold no mask."""
    mixed = {mask[:end] for mask in masks for end, letter in enumerate(mask) if letter == "/"}
    folders = {scene.image.uri: scene.image.uri.rpartition("/")[0] for scene in scenes}
    return [*dict.fromkeys(uri if folder in mixed else folder for uri, folder in folders.items())]


def _names(images: Sequence[str]) -> list[str]:
    """Name each image by the shortest end of its path that tells it from the others."""
    names, left = [""] * len(images), list(range(len(images)))
    for depth in range(1, 1 + max(uri.count("/") for uri in images)):
        ends = ["/".join(uri.split("/")[-depth:]) for uri in images]
        uses = Counter(ends)
        for number in left:
            names[number] = ends[number]
        if not (left := [number for number in left if uses[ends[number]] > 1]):
            break
    return names


def _laid_out(scenes: Sequence[Scene]) -> list[Scene]:
    """Join the scenes that adjoin, and set the groups in rows, as on a contact sheet."""
    contexts = find_contexts([Placed(s.source, s.grid, None) for s in scenes], 1)
    own = [contexts.get(s.source, Context(s.grid.box, s.grid.box)) for s in scenes]
    numbers = {scene.source: number for number, scene in enumerate(scenes)}
    groups: dict[int, int] = {}
    for first in range(len(scenes)):
        waiting = [first]
        while waiting:
            if (number := waiting.pop()) not in groups:
                groups[number] = first
                waiting += [numbers[image] for image, _ in own[number].neighbours]  # type: ignore[index]
    wholes = {group: own[group].scene for group in sorted({*groups.values()})}
    width = math.sqrt(2.2 * sum(whole.grown(_GAP // 2).pixels for whole in wholes.values()))
    origins, top, left, bottom = {}, 0, 0, 0
    for group, whole in sorted(wholes.items(), key=lambda pair: -pair[1].height):
        if left and left + whole.width / 2 > width:
            top, left = bottom + _GAP, 0
        origins[group] = Box(-top, -left, 0, 0)
        left, bottom = left + whole.width + _GAP, max(bottom, top + whole.height)
    return [
        scene._replace(place=own[n].own.relative_to(origins[groups[n]]), group=groups[n])
        for n, scene in enumerate(scenes)
    ]
