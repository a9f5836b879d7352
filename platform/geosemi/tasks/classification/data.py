"""A store of patches, as the data of a fit."""

import logging
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from datasets_ingest.batching import batched
from datasets_ingest.schema.legend import UNLABELLED
from datasets_ingest.stores.patch_splits import SplitIndices, hash64
from datasets_ingest.stores.patches import Indices, PatchStore
from geosemi.feed.patch_cache import PatchView, Subset
from geosemi.feed.patches import PatchSource
from geosemi.inference.classification.card import BandRanges
from geosemi.methods.data import Data, Pass, Split
from geosemi.recipes.config import ClassificationRun
from geosemi.samples import PseudoLabels, Windows

logger = logging.getLogger(__name__)

REFERENCE_PATCHES = 2048
_EXAMPLE_VALUES = 25_000_000


@dataclass(frozen=True, kw_only=True)
class PatchData(Data):
    config: ClassificationRun
    view: PatchView
    split_indices: SplitIndices
    ranges: BandRanges
    extra: tuple[Subset, ...]  # further unlabelled patches

    @classmethod
    def of(cls, store: PatchStore, others: Sequence[PatchStore], config: ClassificationRun) -> Self:
        view, splits = config.feed.choose(store)
        logger.info(
            f"\nTraining has {len(splits.training):,} patches, {len(splits.labelled):,} of them "
            f"with labels. Validation has {len(splits.val):,} labels, and the test "
            f"{len(splits.test):,}."
        )
        extra = tuple(config.feed.extra_subset(other, view, splits) for other in others)
        for theirs, members in extra:
            source = theirs.store.manifest.source
            logger.info(f"It adds {len(members):,} unlabelled patches of {source}.")
        count = min(REFERENCE_PATCHES, _EXAMPLE_VALUES // (len(view.bands) * view.side**2))
        examples = view.read(view.sample(splits.training, max(2, count)))
        legend, form = store.manifest.legend, store.manifest.form
        ranges = BandRanges.of([form.bands[band] for band in view.bands], examples)
        counts = np.bincount(store.labels[splits.labelled], minlength=len(legend.classes))
        return cls(
            config=config,
            view=view,
            split_indices=splits,
            ranges=ranges,
            extra=extra,
            legend=legend,
            bands=ranges.scaling.model_copy(update={"dtype": form.dtype}),
            class_counts=counts.tolist(),
            side=view.side,
            batch_size=config.feed.batch_size,
            seed=config.feed.seed,
            patches=examples,
        )

    def _subsets(self, split: Split, megapixels: float | None) -> list[Subset]:
        splits = self.split_indices
        others = np.setdiff1d(splits.training, splits.labelled)
        own = {"labeled": splits.labelled, "unlabeled": others, "val": splits.val}[split]
        subsets = [Subset(self.view, own), *(self.extra if split == "unlabeled" else ())]
        if split == "val":
            megapixels = megapixels or self.config.loop.val_megapixels
        else:  # within a row group, patches lie in the order of their classes
            subsets = [Subset(v, m[hash64(m, self.seed).argsort()]) for v, m in subsets]
        total = max(1, sum(len(subset.members) for subset in subsets))
        most = max(1, int(1e6 * megapixels / self.side**2)) if megapixels else total
        return [Subset(v, v.sample(m, -(-most * len(m) // total))) for v, m in subsets]

    def windows(self, split: Split, megapixels: float | None = None, side: int = 0) -> Pass:
        subsets = self._subsets(split, megapixels)
        chunks = [
            (n, chunk)
            for n, (view, members) in enumerate(subsets)
            for chunk in view.chunks(members)
        ]
        read = partial(_read, [subset.view for subset in subsets], split != "unlabeled")
        return Pass(chunks, [int(chunk[0]) for _, chunk in chunks], read, self.bands, True)

    def samples(self, unlabelled: int | PseudoLabels) -> PatchSource:
        assert isinstance(unlabelled, int)
        feed = self.config.feed.model_copy(update={"batch_size": self.batch_size})
        return PatchSource(self.view, self.split_indices, feed, unlabelled, self.extra)

    def validation(self, rank: int, workers: int) -> list[Windows]:
        ((view, members),) = self._subsets("val", None)
        return [*map(view.windows, batched(members, 2 * self.batch_size)[rank::workers])]


def _read(
    views: Sequence[PatchView], with_labels: bool, chunks: Sequence[tuple[int, Indices]]
) -> Iterator[tuple[NDArray[Any], NDArray[Any]]]:
    for number, chunk in chunks:
        pixels, labels, _ = views[number].windows(chunk)
        yield pixels, labels if with_labels else np.full_like(labels, UNLABELLED)
