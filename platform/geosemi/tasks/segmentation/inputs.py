"""Fits users' images to a segmentation model, or refuses them."""

import threading
import zlib
from collections.abc import Sequence
from contextlib import AbstractContextManager
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray

from datasets_ingest.errors import GeosemiError, warn_all
from datasets_ingest.layouts.band_files import stack_coincident, stacking_notice
from datasets_ingest.layouts.base import IngestOptions
from datasets_ingest.layouts.composing import Composer
from datasets_ingest.layouts.dfc2022 import ELEVATION, heights_beside
from datasets_ingest.layouts.layer_files import LayerFiles
from datasets_ingest.layouts.series import group_series
from datasets_ingest.rasters.borders import is_blank
from datasets_ingest.rasters.composed import ComposedReader
from datasets_ingest.rasters.gdal import RasterReader
from datasets_ingest.rasters.ground import Grid, overlapping
from datasets_ingest.rasters.sources import Composed, ImageSource, band_parts, files_of
from datasets_ingest.schema.bands import find_bands, is_unnamed
from datasets_ingest.schema.composition import Composition
from datasets_ingest.schema.geometry import Box
from datasets_ingest.schema.manifest import Bands
from datasets_ingest.schema.sensors import Reading, Scaling
from geosemi.inference.image_input import ImageInput
from geosemi.inference.input_checks import (
    OTHER_SEASON,
    Check,
    check_resampled,
    unapplied_offset_warnings,
    wanted_resolution,
)
from geosemi.inference.segmentation.controls import contradiction
from geosemi.inference.segmentation.model import Model, ModelCard
from geosemi.inference.segmentation.sliding_window import PredictConfig, SlidingWindows
from geosemi.inference.spectra import FEWEST_PIXELS, matching, sample_scene
from geosemi.settings import InputAdaptConfig

_MOST_FILLED = 0.4
_MATCHED_PIXELS = 30_000
_LEAST_SHARED = 4096  # pixels of common ground, to match two scenes on


class InputScene(NamedTuple):
    image: ImageSource
    input: ImageInput
    grid: Grid
    kind: object  # equal for images that could be parts of one
    warnings: list[str]
    checksum: int  # of a sample of its pixels


def prepare_images(
    images: Sequence[ImageSource], card: ModelCard, adapt: InputAdaptConfig
) -> list[ImageSource]:
    wanted_resolution(adapt.resample, card.resolution)
    options = IngestOptions(**adapt.model_dump(include=set(IngestOptions._fields)))
    composer = Composer(
        options, LayerFiles.find(adapt.layer, adapt.cloud_mask), adapt.allow_mismatch
    )
    others = composer.files.uris
    if not (images := [i for i in images if others.isdisjoint(f.uri for f in files_of(i))]):
        raise GeosemiError("The input holds only layers and cloud masks. Give the imagery too.")
    how = composer.for_model(_with_layers(card.bands, images))
    if how and how.steps:
        images = list(group_series({image.uri: image for image in images}).values())
    elif len(how.bands if how and how.bands else card.bands.names) > 1:
        given, images = set(images), stack_coincident(images)
        warn_all([stacking_notice(image) for image in images if image not in given])
    if how:
        images = [image for made in composer.apply(how, images) for image in made]
    return [image if adapt.bands else _with_bands(image, card) for image in images]


def _with_layers(bands: Bands, images: Sequence[ImageSource]) -> Bands:
    """Up to version 6, a model of DFC2022 with its elevation says so only by a band's name."""
    if bands.composition or bands.names[-1] != ELEVATION or not heights_beside(images):
        return bands
    fills = ((ELEVATION, bands.mean[-1]),)
    how = Composition(bands=bands.names[:-1], layers=((ELEVATION, 1),), fills=fills)
    return bands.model_copy(update={"composition": how})


def _with_bands(image: ImageSource, card: ModelCard) -> ImageSource:
    """Select the band files that the model takes."""
    if not (isinstance(image, Composed) and (own := band_parts(image))):
        return image
    wanted = card.bands.names
    positions = find_bands([part.name for part in own], wanted, card.data_bands) or ()
    parts = tuple(own[i]._replace(name=name) for name, i in zip(wanted, positions, strict=False))
    return image._replace(parts=parts or own)


def _own_gaps(check: Check, image: RasterReader) -> list[str]:
    """Judge what had to be filled in the part of the image that has been read."""
    if not isinstance(image, ComposedReader):
        return []
    found = []
    for name, share in image.filled_shares().items():
        if name in image.composition.layer_bands:
            cause = f"The layer {name} lacks about {share:.0%} of {check.source}."
            is_most = share > _MOST_FILLED
            found += (
                check.refuse(cause, "Give one that covers it.")
                if is_most
                else [f"{cause} Its mean stands in there."]
            )
    return found


class Inspector:
    """Raises unless the model can be trusted on an image. Threads may share it."""

    def __init__(
        self, model: Model, adapt: InputAdaptConfig, match_to: ImageSource | None = None
    ) -> None:
        self._model, self._adapt, self._match_to = model, adapt, match_to
        self._resolution = wanted_resolution(adapt.resample, model.card.resolution)
        self._reading = Reading(bool(model.card.bands.radiometry), bool(adapt.keep_clouds))
        self._mapping = threading.Lock()

    def __call__(self, source: ImageSource) -> InputScene:
        card, adapt = self._model.card, self._adapt
        check, expected = Check(source.uri, adapt.allow_mismatch), card.bands.radiometry
        with self._open(source, self._resolution) as image:
            image.check_ending()
            check_resampled(image, self._resolution)
            names, grid = image.band_names, Grid.of(image.dataset)
            warnings: list[str] = []
            bands = tuple(
                card.find_bands(
                    image.uri, names, adapt.bands, adapt.allow_mismatch, warnings.append
                )
            )
            when = source.years if isinstance(source, Composed) else 0
            kind = (source.uri.rpartition("/")[0], names, image.dtype, when)
            found, dtype = image.radiometry, image.dtype.name
        with self._open(source, bands=bands) as image:
            warnings += check.resolution(image.resolution, card.resolution, adapt.resample)
            pixels, scaling = sample_scene(image), adapt.scaling
            warnings += _own_gaps(check, image)
            if self._match_to:
                scaling, note = self._matched(image, self._match_to)
                warnings.append(note)
            else:
                warnings += check.radiometry(found, dtype, expected, scaling)
        warnings += [] if scaling else check.dtype(dtype, card.bands.dtype)
        warnings += unapplied_offset_warnings(source, expected, scaling)
        by_position = not adapt.bands and any(
            map(is_unnamed, (*(names[i] for i in bands), *card.bands.names))
        )
        if by_position and len(bands) > 1 and not any(map(is_unnamed, card.bands.names)):
            listed = ", ".join(card.bands.names)
            warnings.append(f"{source.uri} has no band names, so its bands are taken for {listed}.")
        taken = ImageInput(source, bands, self._resolution, self._reading, scaling)
        warnings += check.values(
            pixels, card.bands, card.spectra, scaling, by_position
        ) or self._on_known_ground(check, taken)
        return InputScene(source, taken, grid, kind, warnings, zlib.crc32(pixels.tobytes()))

    def _open(
        self, source: Any, resolution: float | None = None, bands: tuple[int, ...] | None = None
    ) -> AbstractContextManager[RasterReader]:
        reading = self._reading._replace(masks_border=False)  # which would take a pass over it
        return ImageInput(source, bands, resolution, reading).open()

    def _matched(self, image: RasterReader, target: ImageSource) -> tuple[Scaling, str]:
        """Match an image to another: on their common ground, if they have enough."""
        with self._open(target) as other:
            bands = tuple(self._model.card.find_bands(other.uri, other.band_names))
        with self._open(target, bands=bands) as other:
            ours, theirs = Grid.of(image.dataset), Grid.of(other.dataset)
            parts = [
                b.box_in(a).clip(a.box)
                for a, b in ((ours, theirs), (theirs, ours))
                if overlapping([ours], [theirs])
            ]
            is_shared = bool(parts) and min(part.pixels for part in parts) >= _LEAST_SHARED
            samples = [
                sample_scene(reader, parts[side] if is_shared else None, _MATCHED_PIXELS)
                for side, reader in enumerate((image, other))
            ]
        if min(map(len, samples)) < FEWEST_PIXELS:
            raise GeosemiError(
                f"{image.uri} and {target.uri} have too few valid pixels to be matched. Give "
                "--match-to a clearer scene."
            )
        basis = (
            "on their common ground, which hides any change that covers most of it"
            if is_shared
            else "as a whole, which holds only if both have similar land cover"
        )
        return matching(*samples), f"{image.uri} is matched to {target.uri} {basis}."

    @cached_property
    def _windows(self) -> SlidingWindows:
        return self._model.sliding(PredictConfig(tta=False), torch.device("cpu"))

    def _on_known_ground(self, check: Check, taken: ImageInput) -> list[str]:
        """Map the pieces of the training ground that the image covers, and compare."""
        with self._open(taken.source, taken.resolution, taken.bands) as image:

            def read(box: Box) -> tuple[NDArray[Any], NDArray[np.bool_]]:
                pixels, valid = image.read(box)
                return taken.scaling(pixels) if taken.scaling else pixels, valid & ~is_blank(pixels)

            def classify(pixels: NDArray[Any], valid: NDArray[np.bool_]) -> NDArray[np.uint8]:
                with self._mapping:
                    return self._windows.classes(pixels, valid)

            share = contradiction(self._model.card.controls, Grid.of(image.dataset), read, classify)
        if share is None:
            return []
        cause = (
            f"On ground that the model was trained on, the map of {check.source} contradicts "
            f"{share:.0%} of the training imagery's."
        )
        return check.refuse(cause, OTHER_SEASON)
