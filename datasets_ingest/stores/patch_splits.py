"""Seeded, stratified splits of a store, and which training patches keep their label."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from datasets_ingest.errors import GeosemiError, counted
from datasets_ingest.storage.documents import Record
from datasets_ingest.stores.patches import Indices, PatchStore


class HoldOut(Record):
    """How to make the splits that the data does not define."""

    split_seed: int
    test_share: float  # of each class
    val_share: float  # of what the test split leaves
    val_from_training: bool = False  # even if the data has val/, which is then left out


class SplitIndices(NamedTuple):
    labelled: Indices
    training: Indices  # with a label or without
    val: Indices
    test: Indices


def hash64(values: NDArray[np.integer], *key: int) -> NDArray[np.uint64]:
    """Hash with SplitMix64, whose output never changes, unlike that of a library's generator."""
    mixed = values.astype(np.uint64)
    for part in key:
        mixed = (mixed ^ np.uint64(part)) + np.uint64(0x9E3779B97F4A7C15)
        for shift, factor in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB), (31, 1)):
            mixed = (mixed ^ (mixed >> np.uint64(shift))) * np.uint64(factor)
    return mixed


def _by_class(store: PatchStore, indices: Indices, *key: int) -> list[Indices]:
    """List each class's patches in a random order that follows their pixels, not their names."""
    shuffled = indices[np.argsort(hash64(store.checksums[indices], *key), kind="stable")]
    classes = range(len(store.manifest.legend.classes))
    return [shuffled[store.labels[shuffled] == label] for label in classes]


def _take_share(
    store: PatchStore, indices: Indices, share: float, *key: int
) -> tuple[Indices, Indices]:
    """Split off a fraction of each class. A class gives at least one patch, but never its last."""
    taken = np.concatenate(
        [
            members[: min(max(share > 0, round(share * len(members))), len(members) - 1)]
            for members in _by_class(store, indices, *key)
        ]
    )
    return np.sort(taken), np.setdiff1d(indices, taken)


def split_patches(store: PatchStore, hold_out: HoldOut) -> SplitIndices:
    """Split a store, keeping all the labels that are not held out."""
    rest, val, test = store.given("labeled"), store.given("val"), store.given("test")
    if not store.manifest.legend.classes:
        return SplitIndices(rest, store.given("unlabeled"), val, test)
    if not len(test) and not len(val):
        test, rest = _take_share(store, rest, hold_out.test_share, hold_out.split_seed, 0)
    if not len(val) or hold_out.val_from_training:
        val, rest = _take_share(store, rest, hold_out.val_share, hold_out.split_seed, 1)
    training = np.union1d(rest, store.given("unlabeled"))
    copies = np.isin(store.checksums[training], store.checksums[np.concatenate([val, test])])
    return SplitIndices(np.intersect1d(rest, training[~copies]), training[~copies], val, test)


def keep_labels(
    store: PatchStore,
    split_indices: SplitIndices,
    seed: int,
    per_class: int | None,
    share: float,
    ratio: float | None = None,
) -> SplitIndices:
    """Choose the training patches that keep their label.

    With one seed, a smaller choice of labels is part of a larger one.

    `share` is of the training labels, and `ratio` of all that the store has.
    """
    kept = []
    by_class = _by_class(store, split_indices.labelled, seed, 2)
    totals = np.bincount(store.labels, minlength=len(by_class)).tolist()
    for name, members, total in zip(store.manifest.legend.names, by_class, totals, strict=False):
        if len(members) < (per_class or 1):
            fix = "Lower --labels-per-class, or add" if len(members) else "Remove it, or add"
            raise GeosemiError(
                f"The class {name} of {store.manifest.source} has "
                f"{counted(len(members), 'image')} to train on beside those held out, but needs "
                f"{per_class or 1}. {fix} images."
            )
        count = round(ratio * total if ratio else share * len(members))
        kept.append(members[: per_class or max(1, count)])
    return split_indices._replace(labelled=np.sort(np.concatenate(kept)))
