"""Filling an image's missing pixels: interpolation gives a guess, and the model improves on it."""

import math
import zlib
from typing import Any, Literal, NamedTuple

import numpy as np
from numpy.typing import NDArray
from pydantic import NonNegativeInt
from rasterio.fill import fillnodata

from datasets_ingest.batching import batched
from datasets_ingest.errors import GeosemiError
from datasets_ingest.labels.masks import open_mask
from datasets_ingest.rasters.gdal import RasterReader
from datasets_ingest.rasters.geotiff import colour_profile, create_geotiff
from datasets_ingest.rasters.pixels import fill_gaps, resize, to_type
from datasets_ingest.schema.geometry import Box
from datasets_ingest.schema.sensors import Scaling
from datasets_ingest.storage import uris
from geosemi.inference.classification.inputs import Input, Preprocessor, cells
from geosemi.inference.classification.predictor import Predictor
from geosemi.settings import Settings, Uri

SOFTWARE = "geosemi complete"
MAX_PIXELS = 50_000_000  # an image is held in memory
_HOLE_SHARE, _DEFECT_SHARE = 0.125, 0.1  # the paper's two cases
_SHOWN_SIDE = 256
_BATCH = 64


class CompletionConfig(Settings):
    HELP_GROUP = "Inpainting"

    mask: Uri | None = None
    """A raster that is above 0 where pixels are to be filled. Default: where they are nodata."""
    defects: bool = False
    """Also fill pixels that are 0, or their type's largest value, in every band."""
    damage: Literal["hole", "pixels"] | None = None
    """For evaluation: remove the central 12.5 % or a random 10 % of the pixels, and report PSNR."""
    steps: NonNegativeInt | None = None
    """Refinement steps of the model; 0 keeps the interpolation. Default: as in training."""

    def check(self) -> None:
        if self.damage and (self.mask or self.defects):
            raise GeosemiError(
                "--damage chooses the pixels itself. Leave out --mask and --defects."
            )


class Completed(NamedTuple):
    filled: int
    unreached: int  # further than a patch's side from any known pixel
    errors: dict[str, float]  # with `damage`: each way's squared error, in the bands' ranges
    pictures: dict[str, NDArray[np.uint8]]


def complete_file(
    file: Input, target: str, config: CompletionConfig, predictor: Predictor
) -> Completed:
    preprocessor = file.preprocessor
    with file.input.open() as image:
        stored, valid = image.read(image.box)
        pixels = stored[preprocessor.bands]
        missing = _find_missing(image, stored, valid, config)
        known = valid & ~missing
        if not known.any():
            raise GeosemiError(f"{file.uri} has no known pixel to start from. Leave it out.")
        guess = _interpolate(pixels, known, preprocessor.card.data.side)
        reached = missing & np.isfinite(guess[0])
        guess = fill_gaps(guess, np.isfinite(guess[0]))

        def improved(steps: int | None) -> NDArray[Any]:
            values = _improve(guess, reached, preprocessor, predictor, steps)
            return to_type(values, pixels.dtype)

        best = to_type(guess, pixels.dtype) if config.steps == 0 else improved(config.steps)
        result = np.where(reached, best, pixels)
        _write(target, image, preprocessor, result, known | reached)

    ways = {"mean colour": fill_gaps(pixels, known), "interpolation": guess}
    ways |= {"Gaussian textures": improved(0)} if config.damage and predictor.has_textures else {}
    ways["model"] = result
    ranges, scaling = preprocessor.card.bands, preprocessor.scaling or Scaling()
    span = (np.array(ranges.high) - ranges.low)[:, None] / scaling.scale
    errors = {
        way: np.square((filled[:, reached].astype(float) - pixels[:, reached]) / span).mean(0).sum()
        for way, filled in (ways.items() if config.damage else ())
    }
    row, column = np.argwhere(missing)[missing.sum() // 2] if missing.any() else (0, 0)
    crop = image.box.square_around(int(row), int(column), _SHOWN_SIDE).within(image.box)
    shown = {"original": pixels} if config.damage else {}
    shown |= {"input": pixels, "interpolation": guess, "model": result}
    pictures = {k: ranges.picture(scaling(v[:, *crop])) for k, v in shown.items()}
    pictures["input"][~known[crop]] = (255, 0, 255)
    return Completed(int(reached.sum()), int((missing & ~reached).sum()), errors, pictures)


def _find_missing(
    image: RasterReader, pixels: NDArray[Any], valid: NDArray[np.bool_], config: CompletionConfig
) -> NDArray[np.bool_]:
    if config.damage == "pixels":
        random = np.random.RandomState(zlib.crc32(uris.name(image.uri).encode()))
        return valid & (random.random_sample(valid.shape) < _DEFECT_SHARE)
    if config.damage == "hole":
        hole, side = np.zeros_like(valid), round(math.sqrt(_HOLE_SHARE * valid.size))
        centre = image.box.square_around(image.box.height // 2, image.box.width // 2, side)
        hole[centre.within(image.box)] = True
        return valid & hole
    missing = ~valid
    if config.mask:
        with open_mask(config.mask, image) as mask:
            missing = mask.read(image.box) > 0
    if config.defects:
        missing |= (pixels == 0).all(axis=0)
        if pixels.dtype.kind != "f":
            missing |= (pixels == np.iinfo(pixels.dtype).max).all(axis=0)
    return missing


def _interpolate(pixels: NDArray[Any], known: NDArray[np.bool_], reach: int) -> NDArray[np.float32]:
    """Interpolate by inverse distance, leaving NaN beyond `reach` pixels."""
    bands = np.where(known, pixels, np.nan).astype(np.float32)
    return np.stack([fillnodata(band, known.astype(np.uint8), reach) for band in bands])


def _improve(
    guess: NDArray[np.float32],
    missing: NDArray[np.bool_],
    preprocessor: Preprocessor,
    predictor: Predictor,
    steps: int | None,
) -> NDArray[np.float32]:
    """Refine the guess with the model.

    The model may see patches shrunk, so what it changes is enlarged and added to the guess.
    """
    whole, side, result = Box(0, 0, *missing.shape), preprocessor.card.network.side, guess.copy()
    scale = (preprocessor.scaling or Scaling()).scale
    pairs = cells(whole, whole, preprocessor.card.data.side)
    pairs_left = [(cell, window) for cell, window in pairs if missing[cell.within(whole)].any()]
    for batch in batched(pairs_left, _BATCH):
        before = preprocessor.fit(
            np.stack([guess[:, *window.within(whole)] for _, window in batch])
        )
        free = np.array([missing[window.within(whole)] for _, window in batch], np.float32)
        changes = predictor.fill(before, resize(free, side, side), steps) - before
        for (cell, window), change in zip(batch, changes / scale, strict=True):
            enlarged = resize(change, window.height, window.width)
            result[:, *cell.within(whole)] += enlarged[:, *cell.within(window)]
    return result


def _write(
    uri: str,
    image: RasterReader,
    preprocessor: Preprocessor,
    pixels: NDArray[Any],
    valid: NDArray[np.bool_],
) -> None:
    """Write the image with a mask and no nodata tag, since a filled pixel may equal that value."""
    names = tuple(image.band_names[band] for band in preprocessor.bands)
    profile = {"count": len(pixels), "dtype": pixels.dtype, **colour_profile(names)}
    with (
        uris.staged(uri) as path,
        create_geotiff(path, image.dataset, compress="deflate", **profile) as f,
    ):
        f.update_tags(TIFFTAG_SOFTWARE=SOFTWARE)
        f.descriptions = names
        f.write(pixels)
        if not valid.all():
            f.write_mask(valid)
