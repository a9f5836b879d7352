"""Checks that a store can be trained on, and says what its scores will rest on."""

import logging
from collections.abc import Sequence

from datasets_ingest.errors import GeosemiError, counted, warn
from datasets_ingest.stores.scenes import Store
from geosemi.feed.sampler import labelled_areas, unlabelled_areas
from geosemi.inference.segmentation.footprints import Footprint, seen_in_own_data, trained_on
from geosemi.recipes.config import SegmentationRun

logger = logging.getLogger(__name__)

_FEW_HELD_OUT = 60


def check_trainable(store: Store, config: SegmentationRun) -> None:
    manifest = store.manifest
    if config.feed.oracle and not manifest.scorable("unlabeled"):
        raise GeosemiError(
            f"--oracle learns from the masks of the unlabelled split, but {manifest.source} has "
            "none. Add them, as unlabeled/masks/, or leave --oracle out."
        )
    if not labelled_areas(manifest, config.feed):
        raise GeosemiError(
            f"{manifest.source} has no labelled pixel to train on. Add images with masks to its "
            "labelled split."
        )
    if len(manifest.legend.classes) < 2:
        raise GeosemiError(
            f"The masks in {manifest.source} have one class, {manifest.legend.values[0]}. If an "
            f"ignored value {list(manifest.legend.ignored)} is the background, make it a class "
            "with --classes."
        )
    if not manifest.scorable("val") and not config.feed.folds:
        raise GeosemiError(
            f"{manifest.source} has too little labelled ground to hold some out for validation. "
            "Label more, or add val/images and val/masks."
        )
    if config.feed.refit and not manifest.held_out:
        raise GeosemiError(
            f"{manifest.source} has a validation split of its own, so no label is held out for "
            "--refit to add. Leave --refit out."
        )
    if 0 < (features := manifest.held_out_features) < _FEW_HELD_OUT:
        logger.info(
            f"\nThe scores will rest on only {counted(features, 'held-out feature')}. --folds 5 "
            "scores every feature by cross-validation."
        )
    if getattr(config.method_type, "uses_unlabelled", False) and not unlabelled_areas(manifest):
        logger.info("There are no unlabelled images, so the labelled ones are used in their place.")


def warn_of_seen_ground(
    views: Sequence[tuple[Store, Sequence[Footprint]]], config: SegmentationRun
) -> None:
    """Take the run's store and those of its folds, each with its model's footprints."""
    sources = set()
    for store, footprints in views:
        manifest = store.manifest
        held_out = manifest.scorable("val") + manifest.scorable("test")
        seen = trained_on(manifest, held_out, seen_in_own_data(footprints, manifest, True))
        sources |= {manifest.tiles[area.tile].source for area in seen}
    outcome = (
        "Other imagery of it is scored, as --allow-overlap allows, so the scores may be too high."
        if config.feed.allow_overlap
        else "That ground is left out of the scores. --allow-overlap scores other imagery of it."
    )
    if sources:
        warn(
            f"The model learns from ground that is held out in {counted(len(sources), 'tile')}, "
            f"such as {min(sources)}. {outcome}"
        )
