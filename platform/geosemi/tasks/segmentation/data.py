"""A store of scenes, as the data of a fit."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from math import inf
from typing import Any, Self

from numpy.typing import NDArray

from datasets_ingest.batching import batched
from datasets_ingest.rasters.gdal import gdal_env
from datasets_ingest.schema.manifest import Bands
from datasets_ingest.stores.scenes import Store, WindowReader
from geosemi.feed.reader import SampleReader, WindowSource
from geosemi.feed.sampler import (
    Sample,
    class_pixels,
    labelled_areas,
    unlabelled_areas,
    validation_samples,
)
from geosemi.feed.tiling import choose_windows
from geosemi.inference.segmentation.footprints import Seen, seen_in_own_data
from geosemi.inference.segmentation.model import Model
from geosemi.methods.data import Data, Pass, Split
from geosemi.recipes.config import SegmentationRun
from geosemi.samples import WINDOW, PseudoLabels, Windows

MOST_POINT_WORTH = 256


@dataclass(frozen=True, kw_only=True)
class SceneData(Data):
    store: Store
    config: SegmentationRun

    @classmethod
    def of(cls, store: Store, config: SegmentationRun, bands: Bands) -> Self:
        manifest, feed = store.manifest, config.feed
        pixels = sum(area.labelled_pixels for area in manifest.areas)
        worth = pixels / manifest.drawn_features if manifest.drawn_features else 1
        return cls(
            point_worth=min(max(1, worth), MOST_POINT_WORTH),
            store=store,
            config=config,
            legend=manifest.legend,
            bands=bands,
            class_counts=class_pixels(labelled_areas(manifest, feed)),
            side=feed.window,
            batch_size=feed.batch_size,
            seed=feed.seed,
            may_validate=not feed.folds and bool(manifest.scorable("val")),
        )

    def seen_by(self, model: Model) -> dict[int, Seen]:
        """Find the held-out ground that a model has seen, and that is therefore not scored."""
        by_ground = not self.config.feed.allow_overlap
        return seen_in_own_data(model.card.footprints, self.store.manifest, by_ground)

    def windows(self, split: Split, megapixels: float | None = None, side: int = WINDOW) -> Pass:
        manifest = self.store.manifest
        if split == "val":
            budget = megapixels or self.config.loop.val_megapixels
            chosen = choose_windows(manifest, manifest.scorable("val"), True, budget, side=side)
        elif split == "labeled":  # every class must get in, however rare
            areas = labelled_areas(manifest, self.config.feed)
            chosen = choose_windows(manifest, areas, True, megapixels or inf, self.seed, 1, side)
        else:
            areas = unlabelled_areas(manifest)
            chosen = choose_windows(manifest, areas, False, megapixels or inf, self.seed, side=side)
        return self.pass_over(chosen)

    def pass_over(self, chosen: Sequence[Sample]) -> Pass:
        seeds = [self.seed << 32 | number for number in range(len(chosen))]
        return Pass(chosen, seeds, partial(_read, self.store), self.bands)

    def samples(self, unlabelled: int | PseudoLabels) -> WindowSource:
        feed = self.config.feed.model_copy(update={"batch_size": self.batch_size})
        return WindowSource(self.store, feed, unlabelled)

    def validation(self, rank: int, workers: int) -> list[Windows]:
        config = self.config
        # A method that maps with larger windows than it trains on is validated on larger ones.
        usual = self.side * (2 if config.method_type.least_window else 1)
        largest = max(max(tile.box[2:]) for tile in self.store.manifest.tiles)
        window = config.predict.predict_window or max(self.side, min(usual, largest))
        samples = validation_samples(self.store.manifest, window, config.loop.val_megapixels)
        groups = batched(samples, max(1, self.batch_size // workers * self.side**2 // window**2))
        return [*map(SampleReader(self.store, window).read, groups[rank::workers])]


def _read(store: Store, samples: Sequence[Sample]) -> Iterator[tuple[NDArray[Any], NDArray[Any]]]:
    reader = WindowReader(store.manifest.legend)
    with gdal_env(sidecars=False):
        for sample in samples:
            files = store.files(sample.area)
            files = files if sample.labelled else files._replace(mask=None)
            pixels, target = reader.read(files, sample.box)
            yield pixels[None], sample.relabelled(target)
