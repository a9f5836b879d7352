"""Refuses a new run whose model or scores would be wrong, once its data is known.

A run that has begun was accepted then, and only repeats the warnings.
"""

from datasets_ingest.errors import refuse, warn_all
from datasets_ingest.schema.bands import is_unnamed
from datasets_ingest.schema.manifest import Manifest
from datasets_ingest.schema.sensors import differ_in_level
from datasets_ingest.stores.scenes import Store
from geosemi.engine.data import AnyStore
from geosemi.engine.initialisation import PretrainedSource
from geosemi.engine.training_imagery import sample_store
from geosemi.feed.sampler import unlabelled_areas
from geosemi.inference.input_checks import Check
from geosemi.inference.segmentation.model import ModelCard
from geosemi.nets.hub_encoders import sensor_input
from geosemi.recipes.config import TrainConfig


def judge_run(
    config: TrainConfig, store: AnyStore, pretrained: PretrainedSource, has_begun: bool
) -> None:
    manifest, settings = store.manifest, config.flat()
    check = Check(manifest.source, has_begun or config.source.allow_mismatch)
    names = store.manifest.bands.names if isinstance(store, Store) else store.manifest.form.bands
    warnings = []
    sensor = (
        settings.get("encoder") and config.init.pretrained and sensor_input(settings["encoder"])
    )
    if sensor and all(map(is_unnamed, names)) and len(names) == len(sensor.bands):
        warnings += check.refuse(
            f"{settings['encoder']} takes Sentinel-2's {', '.join(sensor.bands)}, and the bands of "
            f"{manifest.source} have no names to tell whether they are those.",
            "Name them in the files.",
        )
    if isinstance(manifest, Manifest):
        warnings += _of_scenes(manifest, check, has_begun or settings.get("allow_overlap"))
    if isinstance(store, Store) and pretrained.teacher:
        warnings += _of_teacher(pretrained.teacher.card, store, check, settings.get("bands"))
    warn_all(warnings)


def _of_teacher(card: ModelCard, store: Store, check: Check, chosen: str | None) -> list[str]:
    manifest, bands = store.manifest, store.manifest.bands
    taken = store.with_bands(
        card.find_bands(check.source, bands.names, chosen, check.allow_mismatch)
    )
    return [
        *check.radiometry(bands.radiometry, bands.dtype, card.bands.radiometry, None),
        *check.resolution(manifest.resolution, card.resolution),
        *check.values(sample_store(taken, unlabelled_areas(manifest)), card.bands, card.spectra),
        *check.dtype(bands.dtype, card.bands.dtype),
    ]


def _of_scenes(manifest: Manifest, check: Check, allow_overlap: bool | None) -> list[str]:
    warnings, kinds = [], {tile.bands.radiometry: tile.source for tile in manifest.tiles}
    if differ_in_level(kinds):
        listed = " and ".join(f"{kind} ({source})" for kind, source in kinds.items() if kind)
        warnings += check.refuse(f"The data mixes {listed}.", "Keep the products of one level.")
    if manifest.features and any(a.box != manifest.tiles[a.tile].box for a in manifest.areas):
        cause = (
            f"No class of {manifest.source} is labelled in two separate places, so the scores "
            "would come from parts of the very features that are trained on."
        )
        fix = "Label each class in three places or more."
        warnings.append(refuse(cause, fix, "--allow-overlap", allow_overlap))
    return warnings
