"""The classification task: its samples, validation, export and evaluation."""

import logging
from collections.abc import Sequence
from dataclasses import dataclass, replace
from math import inf
from typing import Any, Self

import numpy as np
import torch
from numpy.typing import NDArray

from datasets_ingest.batching import batched
from datasets_ingest.schema.colours import with_fitting_colours
from datasets_ingest.schema.manifest import Bands
from datasets_ingest.storage import uris
from datasets_ingest.stores.patch_splits import SplitIndices
from datasets_ingest.stores.patches import PatchStore
from geosemi.artifacts.metrics_file import PatchMetrics
from geosemi.engine.initialisation import InitialState, PretrainedSource
from geosemi.engine.task import Task
from geosemi.engine.trainer import Trainer
from geosemi.feed.patch_cache import PatchView, Subset
from geosemi.feed.patches import PatchSource
from geosemi.figures.patches import draw_grid
from geosemi.inference.classification.card import BandRanges, ClassifierCard
from geosemi.inference.classification.inputs import Preprocessor
from geosemi.inference.classification.model import ClassifierModel
from geosemi.inference.classification.predictor import FEATURES, SIMILARITY
from geosemi.methods.base import Method
from geosemi.methods.classification.base import PatchContext
from geosemi.methods.classification.networks import make_classifier
from geosemi.methods.classification.stages import MultiStage
from geosemi.metrics.distributions import neighbour_similarity
from geosemi.nets.blocks import Weights, seeded
from geosemi.nets.classifier import ClassifierSpec, TimmSpec
from geosemi.nets.inputs import Normaliser
from geosemi.recipes.config import ClassificationRun
from geosemi.runtime.executor import Executor
from geosemi.tasks.classification.batch_inference import StoreInput
from geosemi.tasks.classification.predictor_pool import PredictorPool
from geosemi.tasks.classification.scoring import SplitOutputs, calibrated, publish_scores
from geosemi.training.backend import TorchBackend
from geosemi.training.checkpoints import State
from geosemi.training.validation import PatchValidator

logger = logging.getLogger(__name__)

_EXAMPLE_VALUES = 25_000_000
_REFERENCE_PATCHES = 2048


@dataclass(frozen=True)
class ClassificationTask(Task):
    predictions = "Tables"

    config: ClassificationRun
    view: PatchView
    split_indices: SplitIndices
    ranges: BandRanges
    examples: NDArray[Any]  # some training patches, as stored

    extra: tuple[Subset, ...] = ()
    final_spec: ClassifierSpec | None = None  # if later stages have changed the network

    @classmethod
    def of(
        cls,
        config: ClassificationRun,
        store: PatchStore,
        extra_stores: Sequence[PatchStore],
        pretrained: PretrainedSource,
    ) -> Self:
        view, split_indices = config.feed.choose(store)
        logger.info(
            f"\nTraining has {len(split_indices.training):,} patches, "
            f"{len(split_indices.labelled):,} of them with labels. Validation has "
            f"{len(split_indices.val):,} labels, and the test {len(split_indices.test):,}."
        )
        extra = tuple(config.feed.extra_subset(s, view, split_indices) for s in extra_stores)
        for extra_view, members in extra:
            source = extra_view.store.manifest.source
            logger.info(f"It adds {len(members):,} unlabelled patches of {source}.")
        count = min(_REFERENCE_PATCHES, _EXAMPLE_VALUES // (len(view.bands) * view.side**2))
        examples = view.read(view.sample(split_indices.training, max(2, count)))
        ranges = BandRanges.of([store.manifest.form.bands[band] for band in view.bands], examples)
        start = InitialState(ranges.scaling, initial_weights(config, view, ranges, pretrained))
        whole = cls(config, start, view, split_indices, ranges, examples, extra)
        useful = config.method_config.useful_steps(
            -(-whole.training_patches // config.feed.batch_size)
        )
        loop = config.loop.model_copy(update={"steps": min(useful or inf, config.loop.steps)})
        return replace(whole, config=replace(config, loop=loop))

    @property
    def training_patches(self) -> int:
        return len(self.split_indices.training) + sum(len(share.members) for share in self.extra)

    def samples(self) -> PatchSource:
        feed, unlabelled = self.config.feed, self.config.method_config.unlabelled
        return PatchSource(self.view, self.split_indices, feed, unlabelled, self.extra)

    def make_method(self, backend: TorchBackend) -> Method[Any]:
        config, store, legend = self.config, self.view.store, self.view.store.manifest.legend
        labels = store.labels[self.split_indices.labelled]
        examples = torch.from_numpy(self.examples.astype(np.float32))
        context = PatchContext(
            bands=len(self.view.bands),
            legend=legend,
            class_counts=np.bincount(labels, minlength=len(legend.classes)).tolist(),
            steps=config.loop.steps,
            backend=backend,
            weights=self.start.weights,
            side=self.view.side,
            batch_size=config.feed.batch_size,
            training_patches=self.training_patches,
            examples=Normaliser(self.start.bands, torch.device("cpu"))(examples),
        )
        return config.method_type(config.method_config, context)

    def make_validator(self, backend: TorchBackend, normalise: Normaliser) -> PatchValidator:
        config, view = self.config, self.view
        most = max(1, int(1e6 * config.loop.val_megapixels / view.side**2))
        chunks = batched(view.sample(self.split_indices.val, most), 2 * config.feed.batch_size)
        batches = [view.windows(chunk) for chunk in chunks[backend.rank :: backend.workers]]
        return PatchValidator(batches, view.store.manifest.legend, normalise, backend)

    def draw_samples(self, method: Method[Any]) -> bytes | None:
        if (samples := method.samples()) is None:
            return None
        pixels = Normaliser(self.start.bands, samples.device).undo(samples)
        return draw_grid(self.ranges.picture(pixels.numpy()))

    def run_later_stages(self, state: State, trainer: Trainer) -> Task:
        if not issubclass(method := self.config.method_type, MultiStage):
            return self
        from geosemi.tasks.classification.stages import TaskStages

        best, stages = state["best"], TaskStages(self, trainer)
        spec, best["weights"] = method.later_stages(
            self.config.method_config, best["weights"], stages
        )
        return replace(self, final_spec=spec)

    def export_and_evaluate(self, state: State, executor: Executor, out: str) -> PatchMetrics:
        config, view, split_indices = self.config, self.view, self.split_indices
        store = view.store
        model = self.best_model(state)
        state.clear()
        stored = StoreInput(view, Preprocessor(model.card, view.bands, None))
        train, val, test = stored.predict(
            PredictorPool(model, config.predict, config.compute, executor),
            (view.sample(split_indices.training, _REFERENCE_PATCHES), True),
            (split_indices.val, True),
            (split_indices.test, False),
        )
        train_features = model.reference[FEATURES] = train[FEATURES]
        for split, found in (("train", train), ("val", val)):
            found[SIMILARITY] = neighbour_similarity(found.pop(FEATURES), train_features)
            model.reference.update((f"{split}/{k}", v) for k, v in found.items() if k != "logits")
        splits = {
            "val": SplitOutputs(split_indices.val, store.labels[split_indices.val], val),
            "test": SplitOutputs(split_indices.test, store.labels[split_indices.test], test),
        }
        if config.predict.calibrate:
            model = calibrated(model, splits["val"])
        model.save(uris.join(out, "model"))
        return publish_scores(out, model, stored, splits, generated=config.source.data is None)

    def card(self, step: int) -> ClassifierCard:
        config, view, manifest = self.config, self.view, self.view.store.manifest
        spec = config.method_config.network_spec(
            len(view.bands), view.side, len(manifest.legend.classes)
        )
        return ClassifierCard(
            network=self.final_spec or spec,
            legend=with_fitting_colours(manifest.legend),
            bands=self.ranges,
            data=manifest.form,
            temperature=1,
            tta=bool(config.predict.tta),
            method=config.method,
            step=step,
            data_fingerprint=manifest.fingerprint(),
            hold_out=config.feed.hold_out,
        )

    def best_model(self, state: State) -> ClassifierModel:
        card, view = self.card(state["best"]["step"]), self.view
        network = make_classifier(card.network).eval()
        network.load_state_dict(state["best"]["weights"])
        seen = {"labelled": self.split_indices.labelled, "val": self.split_indices.val}
        reference = {f"checksums/{k}": view.store.checksums[members] for k, members in seen.items()}
        return ClassifierModel(card, network, reference)


def initial_weights(
    config: ClassificationRun,
    view: PatchView,
    ranges: BandRanges,
    pretrained: PretrainedSource,
) -> Weights | None:
    """Return the network's initial weights, or None if they are all random."""
    classes, half = len(view.store.manifest.legend.classes), (127.5,) * len(view.bands)
    spec = config.method_config.network_spec(len(half), view.side, classes)
    if not pretrained.encoder or not isinstance(spec.encoder, TimmSpec):
        return None
    with seeded(config.feed.seed):
        fresh = make_classifier(spec)
    # To a photo network, a band's range runs from black to white.
    as_photo = Bands(names=ranges.names, dtype="uint8", mean=half, std=half)
    bands = ranges.scaling.model_copy(update={"dtype": view.store.manifest.form.dtype})
    return pretrained.with_encoder(fresh, bands, config, as_photo)
