"""Patches for a step: a pure function of (seed, step, slot)."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Annotated, Any, Literal

import numpy as np
from numpy.typing import NDArray
from pydantic import BeforeValidator, Field, PositiveInt

from datasets_ingest.errors import GeosemiError, counted
from datasets_ingest.schema.bands import choose_bands, match_bands
from datasets_ingest.schema.legend import UNLABELLED
from datasets_ingest.storage import uris
from datasets_ingest.stores.extra_unlabelled import select_extra
from datasets_ingest.stores.patch_splits import (
    HoldOut,
    SplitIndices,
    hash64,
    keep_labels,
    split_patches,
)
from datasets_ingest.stores.patches import PatchStore
from geosemi.feed.patch_cache import BlockShuffler, InterleavedSampler, PatchView, Subset
from geosemi.feed.sampler import SamplingConfig
from geosemi.samples import ReadSteps, Windows, worker_slots
from geosemi.settings import CommaList, Seed


def _resolve_all(given: Any) -> str:
    listed = given if isinstance(given, list | tuple) else str(given).split(",")
    return ",".join(dict.fromkeys(uris.resolve(str(u).strip()) for u in listed if str(u).strip()))


class PatchFeedConfig(SamplingConfig):
    HELP_GROUP = "Sampling"

    bands: CommaList = "all"
    """The bands to use: names or numbers such as B08,B04,B03, all, or rgb. rgb selects red, green
    and blue by name; if the bands have no names, all are used."""
    patch_size: Annotated[int, Field(ge=8)] = 64
    """Larger patches are downsampled to this size, in pixels."""
    labels_per_class: PositiveInt | None = None
    """Use this many training labels of each class, chosen by --seed. Default: all."""
    labelled_share: Annotated[float, Field(gt=0, le=1)] = 1
    """Use this fraction of each class's training labels."""
    training_ratio: Annotated[float, Field(gt=0, le=1)] | None = None
    """Use this fraction of all of a class's labels, counting held-out ones as papers do."""
    test_share: Annotated[float, Field(ge=0, lt=1)] = 0.2
    """Fraction of each class to hold out for testing, unless the data has val/ or test/."""
    val_share: Annotated[float, Field(gt=0, lt=1)] = 0.1
    """Fraction of the rest to hold out for validation, unless the data has val/."""
    val_from_training: bool = False
    """Hold --val-share out for validation even if the data has val/, which is then not used."""
    split_seed: Seed = 0
    """Seed of the validation and test splits."""
    rotations: bool = True
    """With --augment, use all eight flips and rotations, and not only the left-right flip."""
    extra_unlabelled: Annotated[str, BeforeValidator(_resolve_all), Field(min_length=1)] | None = (
        None
    )
    """Other data sets, separated by commas, whose training patches are added as unlabelled data."""
    extra_classes: Literal["matching", "all"] = "matching"
    """Which extra patches to add: those of classes that --data has too, by name, or all."""

    def check(self) -> None:
        if self.labels_per_class and self.labelled_share < 1:
            raise GeosemiError("Give --labels-per-class or --labelled-share, not both.")
        if self.labels_per_class and self.training_ratio:
            raise GeosemiError("Give --labels-per-class or --training-ratio, not both.")

    def unused(self) -> dict[str, str]:
        unused = (
            {} if self.extra_unlabelled else {"extra_classes": "there is no --extra-unlabelled"}
        )
        ratio = f"--training-ratio is {self.training_ratio}, and 1 would use all labels"
        return unused | ({"labelled_share": ratio} if self.training_ratio else {})

    @property
    def hold_out(self) -> HoldOut:
        return HoldOut(**self.model_dump(include=set(HoldOut.model_fields)))

    def choose(self, store: PatchStore) -> tuple[PatchView, SplitIndices]:
        """Select the bands, size and splits of a store. Raises if it cannot be trained on."""
        source, form = store.manifest.source, store.manifest.form
        if len(names := store.manifest.legend.names) < 2:
            raise GeosemiError(
                f"{source} has {counted(len(names), 'class folder')}, and training needs two. "
                "Add some, or give it to --extra-unlabelled."
            )
        bands = choose_bands(source, form.bands, self.bands)
        split_indices = split_patches(store, self.hold_out)
        split_indices = keep_labels(
            store,
            split_indices,
            self.seed,
            self.labels_per_class,
            self.labelled_share,
            self.training_ratio,
        )
        if not len(split_indices.val):
            raise GeosemiError(f"{source} has too few images to hold some out. Add more, or val/.")
        return PatchView(store, bands, min(self.patch_size, form.side)), split_indices

    def extra_subset(
        self, extra_store: PatchStore, view: PatchView, split_indices: SplitIndices
    ) -> Subset:
        source = extra_store.manifest.source
        theirs = extra_store.manifest.form
        ours = view.store.manifest.form
        fix = "Convert it, or leave it out of --extra-unlabelled."
        if theirs.dtype != ours.dtype:
            raise GeosemiError(f"{source} is {theirs.dtype}, but --data is {ours.dtype}. {fix}")
        taken = [ours.bands[band] for band in view.bands]
        try:
            bands = match_bands(source, theirs.bands, taken, ours.bands)
        except GeosemiError:
            raise GeosemiError(
                f"{source} has the bands {', '.join(theirs.bands)}, but this run takes "
                f"{', '.join(taken)}. {fix}"
            ) from None
        members = select_extra(
            extra_store, view.store, split_indices, self.hold_out, self.extra_classes != "all"
        )
        return Subset(PatchView(extra_store, bands, view.side), members)


@dataclass(frozen=True)
class PatchSource:
    """The samples of a step: B labelled patches, then `unlabelled` times B from all training
    patches.
    """

    view: PatchView
    split_indices: SplitIndices
    config: PatchFeedConfig
    unlabelled: int
    extra: Sequence[Subset] = ()  # further unlabelled patches

    @property
    def batch_size(self) -> int:
        return self.config.batch_size

    @property
    def step_bytes(self) -> int:
        return self.batch_size * (1 + self.unlabelled) * self.view.patch_bytes

    def open(self) -> ReadSteps:
        view, size, seed = self.view, self.batch_size, self.config.seed
        labelled = BlockShuffler(Subset(view, self.split_indices.labelled), seed, 0)
        unlabelled = InterleavedSampler(
            [Subset(view, self.split_indices.training), *self.extra], seed, 1
        )

        orientations = (8 if self.config.rotations else 2) if self.config.augment else 1

        def read(steps: Sequence[int], rank: int, workers: int) -> Windows:
            slots, parts = np.array(worker_slots(size, rank, workers)), []
            for half, rounds in enumerate(filter(None, (1, self.unlabelled))):
                starts = (np.array(steps)[:, None] * rounds + np.arange(rounds)) * size
                positions = (starts[..., None] + slots).ravel()
                if half:
                    pixels = unlabelled.read(positions)
                    labels = np.full(len(positions), UNLABELLED, np.uint8)
                else:
                    indices = labelled.draw(positions)
                    pixels, labels = labelled.read(indices), view.store.labels[indices]
                d4s = hash64(positions, seed, half) % orientations
                parts.append(Windows(pixels, labels.reshape(-1, 1, 1), d4s.astype(np.uint8)))
            return Windows(*(_by_step(arrays, len(steps)) for arrays in zip(*parts, strict=True)))

        return read


def _by_step(halves: Sequence[NDArray[Any]], steps: int) -> NDArray[Any]:
    if len(halves) == 1:
        return halves[0]
    shape = halves[0].shape[1:]
    joined = np.concatenate([half.reshape(steps, -1, *shape) for half in halves], axis=1)
    return joined.reshape(-1, *shape)
