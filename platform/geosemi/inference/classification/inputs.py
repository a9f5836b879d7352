"""Converts users' files into patches with a classifier's bands, scale and size."""

import zlib
from collections.abc import Iterator, Sequence
from typing import Any, Literal, NamedTuple

import numpy as np
from numpy.typing import NDArray
from pydantic import PositiveFloat

from datasets_ingest.errors import GeosemiError
from datasets_ingest.layouts.class_folders import MAX_SIDE
from datasets_ingest.rasters.gdal import RasterReader
from datasets_ingest.rasters.imagery import open_image
from datasets_ingest.rasters.pixels import fill_gaps, resize
from datasets_ingest.rasters.sources import ImageSource
from datasets_ingest.schema.bands import match_bands
from datasets_ingest.schema.geometry import Box
from datasets_ingest.schema.sensors import Reading, Scaling
from geosemi.inference.classification.card import ClassifierCard
from geosemi.inference.image_input import ImageInput
from geosemi.inference.input_checks import (
    Check,
    check_resampled,
    unapplied_offset_warnings,
    wanted_resolution,
)
from geosemi.inference.spectra import Pixels, rescaled, sample_scene
from geosemi.settings import BandChoice, MismatchConfig, ReadingConfig, ResampleConfig, ScaleConfig

_CELLS_A_STRIP = 64


class BandConfig(ScaleConfig, BandChoice, MismatchConfig):
    HELP_GROUP = "Input imagery"

    white: PositiveFloat | None = None
    """For an 8-bit classifier: the value to map to 255, in place of --scale. EuroSAT's RGB images
    use 2750."""

    def check(self) -> None:
        if self.white and self.scale:
            raise GeosemiError("--white W means --scale 255/W. Give one of them.")

    @property
    def scaling(self) -> Scaling | None:
        return Scaling(255 / self.white, self.offset or 0) if self.white else super().scaling


class ImageryConfig(BandConfig, ResampleConfig, ReadingConfig):
    HELP_GROUP = "Input imagery"

    mode: Literal["auto", "patches", "scenes"] = "auto"
    """Whether a classifier resizes each input as one patch, or tiles it as a scene. auto decides by
    size and georeferencing."""


class Preprocessor(NamedTuple):
    """Converts imagery with one set of bands and one type into a classifier's input."""

    card: ClassifierCard
    bands: list[int]
    scaling: Scaling | None = None

    @classmethod
    def of(
        cls, card: ClassifierCard, config: BandConfig, source: str, names: Sequence[str], dtype: str
    ) -> "Preprocessor":
        bands = match_bands(
            source, names, card.bands.names, card.data.bands, config.bands, config.allow_mismatch
        )
        if config.white and card.data.dtype != "uint8":
            raise GeosemiError(f"The model was trained on {card.data.dtype}. Leave --white out.")
        if card.data.dtype == "uint8" and dtype != "uint8" and not (config.white or config.scale):
            raise GeosemiError(
                f"{source} is {dtype}, but the model was trained on 8-bit images. Say which value "
                "is white, such as --white 2750 for Sentinel-2 and a model of EuroSAT's RGB images."
            )
        return cls(card, bands, config.scaling)

    def warnings(self, source: str, dtype: str) -> list[str]:
        return [] if self.scaling else Check(source).dtype(dtype, self.card.data.dtype)

    def check_values(self, check: Check, pixels: Pixels) -> list[str]:
        """Judge a sample of the input's own bands."""
        ranges, taken = self.card.bands, rescaled(pixels[:, self.bands], self.scaling)
        return check.range(taken, max(ranges.high), min(ranges.low))

    def fit(self, pixels: NDArray[Any]) -> NDArray[Any]:
        """Bring (..., C, H, W), with the model's bands, to its scale and size."""
        if self.scaling:
            pixels = self.scaling(pixels)
            pixels = pixels.clip(0, 255) if self.card.data.dtype == "uint8" else pixels
        return resize(pixels, self.card.network.side, self.card.network.side)

    def patch(self, pixels: NDArray[Any], valid: NDArray[np.bool_]) -> NDArray[Any]:
        return self.fit(fill_gaps(pixels[self.bands], valid))


class Input(NamedTuple):
    """A file that a model has been found to run on."""

    source: ImageSource
    input: ImageInput  # with all bands, unscaled: the preprocessor takes arrays too
    preprocessor: Preprocessor
    is_scene: bool
    pixels: int
    warnings: list[str]
    checksum: int = 0  # of a sample of a scene's pixels

    @property
    def uri(self) -> str:
        return self.source.uri


def inspect_input(source: ImageSource, card: ClassifierCard, config: ImageryConfig) -> Input:
    # Looking for a world file lists the folder, which is slow among thousands of patches.
    uri, resolution = source.uri, None
    with open_image(source, sidecars=False, as_picture=True) as image:
        longest = max(image.box.height, image.box.width)
    is_large = longest >= 2 * card.data.side
    sidecars = is_large or config.mode == "scenes"
    expected, scaling = card.data.radiometry, config.scaling
    reading = Reading(bool(expected), bool(config.keep_clouds), masks_border=False)
    check = Check(uri, config.allow_mismatch)
    with open_image(source, sidecars=sidecars, as_picture=True, reading=reading) as image:
        image.check_ending()
        preprocessor = Preprocessor.of(card, config, uri, image.band_names, image.dtype.name)
        is_placed = not image.dataset.transform.is_identity or bool(image.dataset.gcps[0])
        looks_like_one = is_large and (is_placed or longest > MAX_SIDE)
        is_scene = config.mode == "scenes" or (config.mode == "auto" and looks_like_one)
        warnings = [
            *check.radiometry(image.radiometry, image.dtype.name, expected, scaling),
            *unapplied_offset_warnings(source, expected, scaling),
            *preprocessor.warnings(uri, image.dtype.name),
        ]
        is_usual = not is_scene and image.dtype.name == card.data.dtype == "uint8"
        sample = np.empty((0, len(image.band_names))) if is_usual else sample_scene(image)
        warnings += preprocessor.check_values(check, sample)
        if is_scene:
            resolution = wanted_resolution(config.resample, card.data.resolution)
            check_resampled(image, resolution)
            warnings += check.resolution(image.resolution, card.data.resolution, config.resample)
            reading = reading._replace(masks_border=True)
        taken = ImageInput(source, None, resolution, reading, as_picture=True)
        checksum = zlib.crc32(sample.tobytes())
        return Input(source, taken, preprocessor, is_scene, image.box.pixels, warnings, checksum)


def read_patch(file: Input) -> NDArray[Any] | None:
    """Read a file as one patch, or None if it has no valid pixel."""
    with file.input.open(sidecars=False) as image:
        pixels, valid = image.read(image.box)
    return file.preprocessor.patch(pixels, valid) if valid.any() else None


def cells(scene: Box, part: Box, side: int) -> Iterator[tuple[Box, Box]]:
    """Yield each cell of `part` with its window: itself, or at the scene's edge one that ends
    there.
    """
    for cell in part.cut(side, side):
        yield cell, scene.square_around(cell.top + side // 2, cell.left + side // 2, side)


class Strip(NamedTuple):
    box: Box
    valid: NDArray[np.bool_]
    cells: list[Box]  # those with a valid pixel
    patches: NDArray[Any]


def cut_scene(image: RasterReader, preprocessor: Preprocessor) -> Iterator[Strip]:
    """Cut a scene into strips of patches, which cover it once."""
    side = preprocessor.card.data.side
    for box in image.box.cut(side, _CELLS_A_STRIP * side):
        pairs = list(cells(image.box, box, side))
        read = Box(*pairs[0][1][:2], *pairs[-1][1][2:])
        pixels, valid = image.read(read)
        pairs = [(cell, window) for cell, window in pairs if valid[cell.within(read)].any()]
        patches = [
            preprocessor.patch(pixels[:, *window.within(read)], valid[window.within(read)])
            for _, window in pairs
        ]
        yield Strip(box, valid[box.within(read)], [cell for cell, _ in pairs], np.array(patches))
