"""What a classification run learns from, and what it leaves."""

from dataclasses import dataclass, replace
from math import inf
from typing import Any, Self

import numpy as np
import torch
from numpy.typing import NDArray

from datasets_ingest.batching import in_lots
from datasets_ingest.schema.manifest import Bands
from datasets_ingest.storage import uris
from datasets_ingest.stores.patch_splits import Division
from datasets_ingest.stores.patches import PatchStore
from geosemi.artifacts.metrics_file import PatchMetrics
from geosemi.console import Terminal
from geosemi.engine.initialisation import Origin, Start
from geosemi.engine.task import Assignment
from geosemi.feed.patch_cache import PatchView, Share
from geosemi.feed.patches import PatchSource
from geosemi.figures.patches import draw_grid
from geosemi.inference.classification.card import BandRanges, ClassifierCard
from geosemi.inference.classification.inputs import Adapter
from geosemi.inference.classification.model import ClassifierModel
from geosemi.inference.classification.predictor import FEATURES, SIMILARITY
from geosemi.inference.pretrained_weights import Weights
from geosemi.methods.base import Method
from geosemi.methods.classification.base import PatchContext
from geosemi.metrics.distributions import neighbour_similarity
from geosemi.nets.blocks import seeded
from geosemi.nets.classifier import FusionSpec, TimmSpec
from geosemi.nets.factory import make_classifier
from geosemi.nets.inputs import Normaliser
from geosemi.recipes.config import ClassificationRun
from geosemi.tasks.classification.batch_inference import Stored
from geosemi.tasks.classification.predictor_pool import Running
from geosemi.tasks.classification.scoring import Split, calibrated, publish_scores
from geosemi.training.backend import TorchBackend
from geosemi.training.checkpoints import State
from geosemi.training.validation import PatchValidator

_EXAMPLE_VALUES = 25_000_000
_REFERENCE_PATCHES = 2048


@dataclass(frozen=True)
class Classifying(Assignment):
    report_type = PatchMetrics
    predictions = "Tables"

    config: ClassificationRun
    view: PatchView
    division: Division
    ranges: BandRanges
    examples: NDArray[Any]  # some training patches, as stored
    borrowed: tuple[Share, ...] = ()
    fusion: FusionSpec | None = None  # once DEGAN has come to its SVM

    @classmethod
    def of(
        cls, config: ClassificationRun, store: PatchStore, origin: Origin, terminal: Terminal
    ) -> Self:
        view, division = config.feed.choose(store)
        terminal.say(
            f"\nTraining has {len(division.training):,} patches, {len(division.labelled):,} of "
            f"them with labels. Validation has {len(division.val):,} labels, and the test "
            f"{len(division.test):,}."
        )
        borrowed = tuple(config.feed.borrow_from(s, view, division) for s in origin.lenders)
        for lender, members in borrowed:
            terminal.say(f"It borrows {len(members):,} patches of {lender.store.manifest.source}.")
        count = min(_REFERENCE_PATCHES, _EXAMPLE_VALUES // (len(view.bands) * view.side**2))
        examples = view.read(view.sample(division.training, max(2, count)))
        ranges = BandRanges.of([store.manifest.form.bands[band] for band in view.bands], examples)
        start = Start(ranges.scaling, first_weights(config, view, ranges, origin))
        whole = cls(config, start, view, division, ranges, examples, borrowed)
        useful = config.options.useful_steps(-(-whole.training_patches // config.feed.batch_size))
        loop = config.loop.model_copy(update={"steps": min(useful or inf, config.loop.steps)})
        return replace(whole, config=replace(config, loop=loop))

    @property
    def training_patches(self) -> int:
        return len(self.division.training) + sum(len(share.members) for share in self.borrowed)

    def samples(self) -> PatchSource:
        feed, unlabelled = self.config.feed, self.config.options.unlabelled
        return PatchSource(self.view, self.division, feed, unlabelled, self.borrowed)

    def make_method(self, backend: TorchBackend) -> Method[Any]:
        config, store, legend = self.config, self.view.store, self.view.store.manifest.legend
        labels = store.labels[self.division.labelled]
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
        return config.method_type(config.options, context)

    def make_validator(self, backend: TorchBackend, normalise: Normaliser) -> PatchValidator:
        config, view = self.config, self.view
        most = max(1, int(1e6 * config.loop.val_megapixels / view.side**2))
        lots = in_lots(view.sample(self.division.val, most), 2 * config.feed.batch_size)
        batches = [view.windows(lot) for lot in lots[backend.rank :: backend.workers]]
        return PatchValidator(batches, view.store.manifest.legend, normalise, backend)

    def draw_samples(self, method: Method[Any]) -> bytes | None:
        if (samples := method.samples()) is None:
            return None
        pixels = Normaliser(self.start.bands, samples.device).undo(samples)
        return draw_grid(self.ranges.picture(pixels.numpy()))

    def publish(self, state: State, out: str, terminal: Terminal) -> PatchMetrics:
        config, view, division, store = self.config, self.view, self.division, self.view.store
        model = self.best_model(state)
        state.clear()
        stored = Stored(view, Adapter(model.card, view.bands, None))
        train, val, test = stored.assess(
            Running(model, config.predict, config.compute, terminal),
            (view.sample(division.training, _REFERENCE_PATCHES), True),
            (division.val, True),
            (division.test, False),
        )
        familiar = model.reference[FEATURES] = train[FEATURES]
        for split, found in (("train", train), ("val", val)):
            found[SIMILARITY] = neighbour_similarity(found.pop(FEATURES), familiar)
            model.reference.update((f"{split}/{k}", v) for k, v in found.items() if k != "logits")
        splits = {
            "val": Split(division.val, store.labels[division.val], val),
            "test": Split(division.test, store.labels[division.test], test),
        }
        if config.predict.calibrate:
            model = calibrated(model, splits["val"], terminal)
        model.save(uris.join(out, "model"))
        return publish_scores(out, model, stored, splits, generated=config.source.data is None)

    def card(self, step: int) -> ClassifierCard:
        config, view, manifest = self.config, self.view, self.view.store.manifest
        spec = config.options.network_spec(len(view.bands), view.side, len(manifest.legend.classes))
        return ClassifierCard(
            network=spec.model_copy(update={"fusion": self.fusion}),
            legend=manifest.legend,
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
        seen = {"labelled": self.division.labelled, "val": self.division.val}
        reference = {f"checksums/{k}": view.store.checksums[members] for k, members in seen.items()}
        return ClassifierModel(card, network, reference)


def first_weights(
    config: ClassificationRun, view: PatchView, ranges: BandRanges, origin: Origin
) -> Weights | None:
    """None where they are all random."""
    classes, half = len(view.store.manifest.legend.classes), (127.5,) * len(view.bands)
    spec = config.options.network_spec(len(half), view.side, classes)
    if not origin.encoder or not isinstance(spec.encoder, TimmSpec):
        return None
    with seeded(config.feed.seed):
        fresh = make_classifier(spec)
    # To a photo network, a band's range runs from black to white.
    as_photo = Bands(names=ranges.names, dtype="uint8", mean=half, std=half)
    return origin.with_encoder(fresh, as_photo, config)
