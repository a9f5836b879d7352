"""Finds each date's scenes and their common bands and grid, or refuses them."""

from collections.abc import Sequence
from contextlib import suppress
from typing import NamedTuple

import numpy as np
from affine import Affine

from datasets_ingest.errors import GeosemiError, notify, refuse, warn, warn_all
from datasets_ingest.layouts import IngestOptions, scan_imagery
from datasets_ingest.rasters.gdal import check_size
from datasets_ingest.rasters.ground import Grid, overlapping
from datasets_ingest.rasters.sources import ImageSource
from datasets_ingest.schema.bands import choose_bands, find_bands, match_bands
from datasets_ingest.schema.dates import iso, split_date
from datasets_ingest.schema.geometry import Box
from datasets_ingest.schema.sensors import Reading
from datasets_ingest.storage import uris
from geosemi.artifacts.guards import find_images
from geosemi.changes.pair import Pair, Placed
from geosemi.inference.image_input import ImageInput
from geosemi.inference.segmentation.model import Model
from geosemi.inference.spectra import sample_scene
from geosemi.settings import InputAdaptConfig
from geosemi.tasks.segmentation.inputs import Inspector, prepare_images

# Further bands repeat the near-infrared, and so the seasons, or show the air.
SURFACE_BANDS = ("blue", "green", "red", "nir", "swir1", "swir2")
_COARSER = 1.2
_FEW_CODES, _MANY_VALUES = 16, 100


class Seen(NamedTuple):
    input: ImageInput
    grid: Grid
    names: tuple[str, ...]
    metres: float | None


def _seen(scene: ImageInput) -> Seen:
    with scene._replace(reading=scene.reading._replace(masks_border=False)).open() as image:
        image.check_ending()
        return Seen(scene, Grid.of(image.dataset), image.band_names, image.resolution)


def telling_bands(names: Sequence[str]) -> list[int]:
    """Select the bands in which change is measured."""
    known = [found[0] for name in SURFACE_BANDS if (found := find_bands(names, [name]))]
    return sorted(known) if len(known) >= 3 else list(range(len(names)))


def plain_pair(sources: Sequence[str], adapt: InputAdaptConfig) -> Pair:
    options = IngestOptions(**adapt.model_dump(include=set(IngestOptions._fields)))
    sides = []
    for source in sources:
        found = scan_imagery([source], None, options._replace(dates=options.dates or "separate"))
        reading = found.reading._replace(scaled=bool(adapt.index))  # else gain and offset cancel
        scenes = [ImageInput(scene.image, reading=reading) for scene in found.scenes]
        sides.append(uris.map_requests(_seen, scenes))
    first, second = sides[0][0], sides[1][0]
    if adapt.bands:
        chosen = choose_bands(first.input.uri, first.names, adapt.bands)
    else:
        chosen = telling_bands(first.names)
        shared = [b for b in chosen if find_bands(second.names, [first.names[b]], first.names)]
        chosen = shared if len(shared) >= 3 else chosen
        indices = (adapt.index or "").lower().replace(" ", "").split(",")
        chosen = sorted(
            {*chosen, *(b for b, name in enumerate(first.names) if name.lower() in indices)}
        )
    wanted = [first.names[band] for band in chosen]

    def with_bands(scene: Seen) -> Seen:
        found = chosen
        if scene.names != first.names:
            try:
                how = wanted, first.names, None, adapt.allow_mismatch
                found = match_bands(scene.input.uri, scene.names, *how)
            except GeosemiError:
                raise GeosemiError(
                    f"{scene.input.uri} has the bands {', '.join(scene.names)}, which do not match "
                    f"{', '.join(wanted)} of {first.input.uri}. Name them alike, and choose those "
                    "that both have with --bands."
                ) from None
        return scene._replace(input=scene.input._replace(bands=tuple(found)))

    before, after = ([*map(with_bands, side)] for side in sides)
    for side in (before, after) if not adapt.bands else ():
        _check_no_codes(side[0], wanted)
    return _on_one_grid(before, after, tuple(wanted), adapt.allow_mismatch)


def _check_no_codes(scene: Seen, names: Sequence[str]) -> None:
    """Raise for a quality band, whose clouds would be taken for change."""
    with scene.input.open() as image:
        distinct = [len(np.unique(band)) for band in sample_scene(image).T]
    if 1 < (fewest := min(n if n > 1 else _MANY_VALUES for n in distinct)) <= _FEW_CODES:
        band = distinct.index(fewest)
        if max(distinct) >= _MANY_VALUES and scene.input.bands:
            raise GeosemiError(
                f"{scene.input.uri} has only {fewest} values in {names[band]}, as a cloud mask "
                f"has. Give --cloud-mask {scene.input.bands[band] + 1}=VALUES with those of "
                "clouds and shadows, or choose the bands with --bands."
            )


def model_pair(
    sources: Sequence[str], model: Model, adapt: InputAdaptConfig, out: str
) -> tuple[Pair, int]:
    """Also return the date that the model can map as it is. The other will be matched to that."""
    card, inspector = model.card, Inspector(model, adapt)
    images = [prepare_images(find_images([source], out), card, adapt) for source in sources]
    errors = []
    for known in (0, 1):
        try:
            checked = uris.map_requests(inspector, images[known])
        except GeosemiError as error:
            errors.append(error)
            continue
        warn_all([warning for scene in checked for warning in scene.warnings])
        reading = Reading(bool(card.bands.radiometry), bool(adapt.keep_clouds))

        def other(image: ImageSource, reading: Reading = reading) -> Seen:
            scene = _seen(ImageInput(image, reading=reading))
            bands = card.find_bands(image.uri, scene.names, adapt.bands, adapt.allow_mismatch)
            return scene._replace(input=scene.input._replace(bands=tuple(bands)))

        sides = [[_seen(scene.input) for scene in checked], [*map(other, images[1 - known])]]
        before, after = sides[:: -1 if known else 1]
        metres = sides[0][0].metres
        return _on_one_grid(before, after, card.bands.names, adapt.allow_mismatch, metres), known
    raise errors[0]


def _check_one_date(side: Sequence[Seen], insists: bool | None) -> None:
    """One normalisation serves a date, so its scenes must be of one light."""
    days = {int(day): s.input.uri for s in side if (day := _day_of(s.input.uri))}
    if len(days) > 1:
        first, second, *_ = days.values()
        cause = f"{first} and {second} are of different days, but are given as one date."
        warn(refuse(cause, "Compare one pair of scenes at a time.", "--allow-mismatch", insists))
    middles = [
        grid.part(Box.square(grid.box.height // 2, grid.box.width // 2, 1)) for _, grid, *_ in side
    ]
    for one, other in overlapping(middles, [scene.grid for scene in side]):
        if one < other and len(days) < 2:
            cause = f"{side[one].input.uri} and {side[other].input.uri} show the same ground."
            warn(refuse(cause, "Give one of them.", "--allow-mismatch", insists))
            return


def _day_of(uri: str) -> float | None:
    return split_date(uris.name(uri)).time


def _on_one_grid(
    before: Sequence[Seen],
    after: Sequence[Seen],
    names: tuple[str, ...],
    insists: bool | None,
    metres: float | None = None,
) -> Pair:
    """Take the first date's ground and grid, with the pixel size of the coarser date."""
    first, second = before[0], after[0]
    days = [*filter(None, (_day_of(scene.input.uri) for scene in (first, second)))]
    if len(days) == 2 and days[0] > days[1] + 1:
        cause = f"{first.input.uri} is of {iso(days[0])}, and so later than {second.input.uri}."
        warn(refuse(cause, "Give the earlier date first.", "--allow-mismatch", insists))
    if plain := [s for s in (*before, *after) if not s.grid.is_georeferenced]:
        if len(before) + len(after) > 2 or first.grid.box != second.grid.box or len(plain) < 2:
            raise GeosemiError(
                f"{plain[0].input.uri} has no georeferencing. Georeference it, or give two images "
                "of one size that both have none."
            )
        whole = first.grid.box
        return Pair(
            first.grid, (Placed(first.input, whole),), (Placed(second.input, whole),), names
        )
    for side in (before, after):
        _check_one_date(side, insists)
    boxes = np.array([scene.grid.box_in(first.grid) for scene in before])
    (top, left), (bottom, right) = (
        boxes[:, :2].min(axis=0).tolist(),
        boxes[:, 2:].max(axis=0).tolist(),
    )
    factor = (metres or second.metres or 0) / first.metres if first.metres else 1
    if factor > _COARSER or (metres and 0 < factor < 1 / _COARSER):
        notify(f"The map has pixels of {factor * (first.metres or 0):.3g} m.")
    else:
        factor = 1
    height, width = (max(1, round(side / factor)) for side in (bottom - top, right - left))
    scale = Affine.scale((right - left) / width, (bottom - top) / height)
    transform = first.grid.transform @ Affine.translation(left, top) @ scale
    grid = Grid(first.grid.crs, transform, Box(0, 0, height, width))
    check_size(first.input.uri, grid.box, len(names), "Compare scenes that adjoin.")
    shared = sorted(
        {at for at, _ in overlapping([s.grid for s in after], [s.grid for s in before])}
    )
    if not shared:
        raise GeosemiError(
            f"{first.input.uri} and {second.input.uri} share no ground. Check their CRSs."
        )
    ours, theirs = (
        tuple(Placed(scene.input, scene.grid.box_in(grid)) for scene in side)
        for side in (before, [after[at] for at in shared])
    )
    return Pair(grid, ours, theirs, names)


def are_two_dates(sources: Sequence[str], adapt: InputAdaptConfig) -> bool:
    """Tell whether two inputs show mostly one ground, and are not two bands of it."""
    if len(sources) != 2 or adapt.dates:
        return False
    with suppress(GeosemiError):  # whoever reads them as one date will say what is wrong
        options = IngestOptions(dates="separate")
        found = [scan_imagery([source], None, options).scenes for source in sources]
        first, second = (_seen(ImageInput(scenes[0].image)) for scenes in found)
        days = {_day_of(scene.input.uri) for scene in (first, second)}
        if min(len(first.names), len(second.names)) == 1 and len(days) == 1:
            return False
        if overlapping([first.grid], [second.grid]):
            common = second.grid.box_in(first.grid)
            return 2 * common.clip(first.grid.box).pixels > min(
                common.pixels, first.grid.box.pixels
            )
    return False
