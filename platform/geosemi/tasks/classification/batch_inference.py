"""A classifier's logits and scores for the patches of a store, or of users' files."""

from collections.abc import Sequence
from functools import partial
from typing import Any, NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from datasets_ingest.batching import in_lots
from datasets_ingest.rasters.imagery import Imagery
from datasets_ingest.storage import uris
from datasets_ingest.stores.patches import Indices, PatchStore
from geosemi.console import Terminal
from geosemi.feed.patch_cache import PatchView
from geosemi.inference.classification.card import ClassifierCard
from geosemi.inference.classification.inputs import (
    Adapter,
    BandConfig,
    ImageryConfig,
    Input,
    cut_scene,
    inspect_input,
    read_patch,
)
from geosemi.inference.classification.predictor import Assessment, Runner, join
from geosemi.tasks.classification.predictor_pool import Running

_LOT_BYTES = 16 << 20


class Stored(NamedTuple):
    """A store as a model sees it."""

    view: PatchView
    adapter: Adapter

    @classmethod
    def of(
        cls, store: PatchStore, card: ClassifierCard, config: BandConfig, terminal: Terminal
    ) -> Self:
        source, form = store.manifest.source, store.manifest.form
        adapter = Adapter.of(card, config, source, form.bands, form.dtype)
        terminal.warn(adapter.doubts(source, form.dtype))
        return cls(PatchView(store, adapter.bands, card.network.side), adapter)

    def read(self, indices: Indices) -> NDArray[Any]:
        return self.adapter.fit(self.view.read(indices))

    def lots(self, indices: Indices) -> list[Indices]:
        return in_lots(indices, max(1, _LOT_BYTES // self.view.patch_bytes))

    def assess(self, running: Running, *parts: tuple[Indices, bool]) -> list[Assessment]:
        """For each set of sorted indices; thoroughly where its flag is set."""
        lots = [[(lot, thorough) for lot in self.lots(indices)] for indices, thorough in parts]
        jobs = [job for of_part in lots for job in of_part]
        results = iter(running.map("Score", self._assess, jobs))
        return [join(next(results) for _ in of_part) for of_part in lots]

    def _assess(self, runner: Runner, job: tuple[Indices, bool]) -> Assessment:
        return runner.assess(self.read(job[0]), thorough=job[1])


def inspect_inputs(
    images: Sequence[Imagery], card: ClassifierCard, config: ImageryConfig, terminal: Terminal
) -> list[Input]:
    files = uris.map_requests(partial(inspect_input, card=card, config=config), images)
    terminal.warn([warning for file in files for warning in file.warnings])
    return files


def assess_patches(
    running: Running, files: Sequence[Input], thorough: bool = False
) -> tuple[list[Input], Assessment]:
    """The files that have a valid pixel, and their assessment."""
    spec = running.model.card.network
    size = max(1, _LOT_BYTES // (4 * spec.bands * spec.side**2))
    results = running.map("Patches", partial(_assess_files, thorough), in_lots(files, size))
    usable = [flag for flags, _ in results for flag in flags]
    kept = [file for file, flag in zip(files, usable, strict=True) if flag]
    return kept, join(found for _, found in results)


def _assess_files(
    thorough: bool, runner: Runner, files: Sequence[Input]
) -> tuple[list[bool], Assessment]:
    patches = uris.map_reads(files[0].uri, read_patch, files)
    valid = np.array([patch for patch in patches if patch is not None])
    return [patch is not None for patch in patches], runner.assess(valid, thorough)


def assess_scenes(running: Running, scenes: Sequence[Input]) -> Assessment:
    """Of all their patches, thoroughly."""
    return join(running.map("Scenes", _assess_scene, scenes))


def _assess_scene(runner: Runner, scene: Input) -> Assessment:
    with scene.open() as image:
        strips = cut_scene(image, scene.adapter)
        return join(runner.assess(strip.patches, thorough=True) for strip in strips)
