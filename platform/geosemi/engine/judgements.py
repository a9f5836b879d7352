"""Refuses a new run whose model or scores would be wrong, once its data is known.

A run that has begun was accepted then, and only repeats the warnings.
"""

from collections.abc import Sequence

from datasets_ingest.errors import refuse, warn_all
from datasets_ingest.schema.bands import is_unnamed
from datasets_ingest.schema.manifest import Area, Manifest
from datasets_ingest.schema.sensors import differ_in_level
from datasets_ingest.stores.scenes import Store
from geosemi.engine.data import AnyStore
from geosemi.engine.training_imagery import sample_store
from geosemi.feed.sampler import unlabelled_areas
from geosemi.inference.input_checks import Check
from geosemi.inference.segmentation.model import Model, ModelCard
from geosemi.nets.hub_encoders import sensor_input
from geosemi.recipes.config import TrainConfig
from geosemi.settings import InputAdaptConfig


def judge_run(config: TrainConfig, store: AnyStore, teacher: Model | None, has_begun: bool) -> None:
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
    if isinstance(store, Store) and teacher:
        adapt = InputAdaptConfig(bands=settings.get("bands"), allow_mismatch=check.allow_mismatch)
        bands = teacher.card.find_bands(check.source, names, adapt.bands, adapt.allow_mismatch)
        areas = unlabelled_areas(store.manifest)
        warnings += check_store(teacher.card, store.with_bands(bands), areas, adapt)
    warn_all(warnings)


def check_store(
    card: ModelCard, store: Store, areas: Sequence[Area], adapt: InputAdaptConfig
) -> list[str]:
    """Judge a store, with the model's bands, as the model's input. `areas` give the sample."""
    manifest, bands, scaling = store.manifest, store.manifest.bands, adapt.scaling
    check = Check(manifest.source, adapt.allow_mismatch)
    dtype = card.bands.dtype if scaling else bands.dtype
    coarsest = max(tile.resampled_from or 0 for tile in manifest.tiles)
    warnings = [
        *check.radiometry(bands.radiometry, dtype, card.bands.radiometry, scaling),
        *check.resolution(coarsest, card.resolution, is_resampled=True),
        *check.resolution(manifest.resolution, card.resolution),
        *check.dtype(dtype, card.bands.dtype),
    ]
    if manifest.fingerprint() == card.data_fingerprint:
        return warnings
    by_position = not adapt.bands and any(map(is_unnamed, (*bands.names, *card.bands.names)))
    pixels = sample_store(store, areas)
    return warnings + check.values(pixels, card.bands, card.spectra, scaling, by_position)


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
