"""A classifier's logits and scores for the patches of a store, or of users' files."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple, Self

import numpy as np
import torch
from numpy.typing import NDArray

from datasets_ingest.batching import batched
from datasets_ingest.errors import warn_all
from datasets_ingest.rasters.sources import ImageSource
from datasets_ingest.storage import uris
from datasets_ingest.stores.patches import Indices, PatchStore
from geosemi.engine.module_pass import Workers
from geosemi.feed.patch_cache import CHUNK_BYTES, PatchView
from geosemi.inference.classification.card import ClassifierCard
from geosemi.inference.classification.inputs import (
    BandConfig,
    ImageryConfig,
    Input,
    Preprocessor,
    cut_scene,
    inspect_input,
    read_patch,
)
from geosemi.inference.classification.model import ClassifierModel
from geosemi.inference.classification.predictor import FEATURES, Outputs, Predictor, join
from geosemi.inference.input_checks import Check
from geosemi.inference.spectra import thinned
from geosemi.runtime.executor import Job, OnError, T, raise_error
from geosemi.settings import PredictorConfig


class PredictorPool(NamedTuple):
    model: ClassifierModel
    config: PredictorConfig
    workers: Workers

    def map(
        self,
        label: str,
        work: Callable[[Predictor, Job], T],
        jobs: Sequence[Job],
        on_error: OnError = raise_error,
    ) -> list[T]:
        """Call `work` on each job with a worker's predictor, and return the results in order."""
        return self.workers.map(label, self._open, work, jobs, on_error=on_error)

    def _open(self, device: torch.device, threads: int) -> Predictor:
        card, features = self.model.card, self.model.reference.get(FEATURES)
        return Predictor(card, self.model.network, self.config, device, features)


class StoreInput(NamedTuple):
    """A store as a model sees it."""

    view: PatchView
    preprocessor: Preprocessor

    @classmethod
    def of(cls, store: PatchStore, card: ClassifierCard, config: BandConfig) -> Self:
        source, form = store.manifest.source, store.manifest.form
        preprocessor = Preprocessor.of(card, config, source, form.bands, form.dtype)
        expected, scaling = card.data.radiometry, config.scaling
        check, first = Check(source, config.allow_mismatch), np.arange(len(store.labels))[:64]
        patches = store.read_group(first[store.group_of(first) == 0], [*range(len(form.bands))])
        pixels = np.concatenate(patches, axis=1)
        warn_all(check.radiometry(form.radiometry, form.dtype, expected, scaling))
        warn_all(preprocessor.warnings(source, form.dtype))
        warn_all(preprocessor.check_values(check, thinned(pixels, np.ones(pixels.shape[1:], bool))))
        return cls(PatchView(store, preprocessor.bands, card.network.side), preprocessor)

    def read(self, indices: Indices) -> NDArray[Any]:
        return self.preprocessor.fit(self.view.read(indices))

    def predict(self, pool: PredictorPool, *parts: tuple[Indices, bool]) -> list[Outputs]:
        """Predict each set of sorted indices, with OOD scores where its flag is set."""
        chunks = [
            [(chunk, with_ood_scores) for chunk in self.view.chunks(indices)]
            for indices, with_ood_scores in parts
        ]
        jobs = [job for of_part in chunks for job in of_part]
        results = iter(pool.map("Score", self._predict, jobs))
        return [join(next(results) for _ in of_part) for of_part in chunks]

    def _predict(self, predictor: Predictor, job: tuple[Indices, bool]) -> Outputs:
        return predictor.predict(self.read(job[0]), with_ood_scores=job[1])


def inspect_inputs(
    images: Sequence[ImageSource], card: ClassifierCard, config: ImageryConfig
) -> list[Input]:
    files = uris.map_requests(partial(inspect_input, card=card, config=config), images)
    warn_all([warning for file in files for warning in file.warnings])
    return files


def predict_patches(
    pool: PredictorPool, files: Sequence[Input], with_ood_scores: bool = False
) -> tuple[list[Input], Outputs]:
    """Return the files that have a valid pixel, and the model's outputs for them."""
    spec = pool.model.card.network
    size = max(1, CHUNK_BYTES // (4 * spec.bands * spec.side**2))
    results = pool.map("Patches", partial(_predict_files, with_ood_scores), batched(files, size))
    usable = [flag for flags, _ in results for flag in flags]
    kept = [file for file, flag in zip(files, usable, strict=True) if flag]
    return kept, join(found for _, found in results)


def _predict_files(
    with_ood_scores: bool, predictor: Predictor, files: Sequence[Input]
) -> tuple[list[bool], Outputs]:
    patches = uris.map_reads(files[0].uri, read_patch, files)
    valid = np.array([patch for patch in patches if patch is not None])
    return [patch is not None for patch in patches], predictor.predict(valid, with_ood_scores)


def predict_scenes(pool: PredictorPool, scenes: Sequence[Input]) -> Outputs:
    """Predict all patches of the scenes, with OOD scores."""
    return join(pool.map("Scenes", _predict_scene, scenes))


def _predict_scene(predictor: Predictor, scene: Input) -> Outputs:
    with scene.input.open() as image:
        strips = cut_scene(image, scene.preprocessor)
        return join(predictor.predict(strip.patches, with_ood_scores=True) for strip in strips)
