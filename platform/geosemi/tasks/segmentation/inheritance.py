"""What a run takes over from a model to fine-tune, or from a teacher."""

import logging
from typing import NamedTuple, Self

from datasets_ingest.errors import GeosemiError
from datasets_ingest.schema.legend import Legend
from datasets_ingest.schema.manifest import Bands, Manifest
from geosemi.feed.sampler import unlabelled_areas
from geosemi.inference.segmentation.footprints import Footprint, footprints_of
from geosemi.inference.segmentation.model import Model, ModelCard
from geosemi.nets.blocks import Weights, seeded
from geosemi.nets.ensemble import segmenter_of
from geosemi.nets.segmenter import Segmenter
from geosemi.recipes.config import SegmentationRun

logger = logging.getLogger(__name__)


class Inherited(NamedTuple):
    """The labels that other models have seen."""

    trained_on: tuple[int, ...] = ()
    footprints: tuple[Footprint, ...] = ()
    samples: tuple[str, ...] = ()

    def having_learnt(self, card: ModelCard, manifest: Manifest, is_folded: bool) -> Self:
        footprints = card.footprints or footprints_of(
            manifest,
            [a for a in manifest.areas if manifest.tiles[a.tile].checksum in card.trained_on],
            "train",
        )
        # With the same data and splits, its labels are this run's own.
        if is_folded or manifest.fingerprint() != card.data_fingerprint:
            footprints = [each.model_copy(update={"is_inherited": True}) for each in footprints]
        return self._replace(
            trained_on=(*self.trained_on, *card.trained_on),
            footprints=(*self.footprints, *footprints),
            samples=(*self.samples, *card.samples),
        )


def fine_tuning_start(
    model: Model, manifest: Manifest, config: SegmentationRun
) -> tuple[Bands, Weights]:
    """Return what normalises the input, and the model's weights with a head for these classes."""
    card, bands, classes = model.card, manifest.bands, len(manifest.legend.classes)
    with seeded(config.feed.seed):
        fresh = Segmenter(config.method_config.network_spec(len(bands.names), classes)).state_dict()
    if bands.dtype == card.bands.dtype:  # else the values are on another scale
        bands = bands.model_copy(update={"mean": card.bands.mean, "std": card.bands.std})
    network = segmenter_of(model.network)
    assert network
    weights, known = network.state_dict(), _known_classes(card.legend, manifest.legend)
    for name in ("head.weight", "head.bias"):
        fresh[name][list(known)] = weights[name][list(known.values())]
        weights[name] = fresh[name]
    logger.info(f"The model knows {len(known)} of the {classes} classes.")
    return bands, weights


def check_teacher(card: ModelCard, manifest: Manifest, config: SegmentationRun) -> None:
    count, location = len(card.legend.classes), config.flat()["teacher"]
    known = _known_classes(card.legend, manifest.legend)
    if len(manifest.legend.classes) != count or known != {index: index for index in range(count)}:
        raise GeosemiError(
            f"{location} has the classes {', '.join(card.legend.names)}, but {manifest.source} has "
            f"{', '.join(manifest.legend.names)}. Give the teacher's data, or its --classes."
        )
    if not unlabelled_areas(manifest):
        raise GeosemiError(
            f"{manifest.source} has no unlabelled imagery for the teacher to map. Add some, as "
            "unlabeled/images."
        )


def _known_classes(old: Legend, new: Legend) -> dict[int, int]:
    """Map new class indices to old ones by name, or by value where a class has no name."""
    by_name = {name: index for index, name in enumerate(old.names)}
    by_value = {value: index for index, value in enumerate(old.values)}
    known = {}
    for index, (value, name) in enumerate(zip(new.values, new.names, strict=True)):
        if name in by_name:
            known[index] = by_name[name]
        elif value in by_value and f"class {value}" in (name, old.names[by_value[value]]):
            known[index] = by_value[value]
    return known
