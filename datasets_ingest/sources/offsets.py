"""Checks Earth Search's claim about Sentinel-2's offset, which is wrong on some items."""

from typing import Any, NamedTuple

import numpy as np
from affine import Affine

from datasets_ingest.errors import GeosemiError
from datasets_ingest.schema.geometry import Box
from datasets_ingest.schema.sensors import Scaling, sentinel_2_scaling
from datasets_ingest.sources.asset_files import layout_of, load
from datasets_ingest.sources.stac_assets import Band, Observation, baseline_of, find_in
from datasets_ingest.storage.retry import OutageError

_OVERVIEW_SIDE = 343  # the smallest in Earth Search's files
# With an offset of 1,000, the darkest ground is stored as about that, and without one as about 0.
_DARK_WITHOUT_OFFSET, _DARK_WITH_OFFSET = 800, 1000
_VEGETATION, _BARE, _WATER = 4, 5, 6  # in SCL. Shadows are left out: they can be negative
_FEWEST_DARK_PIXELS = 20
BYTES_TO_CHECK = 600_000  # three overviews and their headers


class CheckedOffset(NamedTuple):
    observation: Observation  # corrected, if the claim is impossible
    correction: str = ""
    doubt: str = ""


def needs_check(observation: Observation) -> bool:
    item = observation.item
    is_claimed = "earthsearch:boa_offset_applied" in item.properties
    has_spectral = any(band.own_name for band in observation.bands)
    return bool(is_claimed and has_spectral and sentinel_2_scaling(baseline_of(item)).offset)


def with_checked_offset(observation: Observation, area: Any) -> CheckedOffset:
    """Vegetation and water are dark wherever they are, so they tell. Bare ground may not."""
    if not needs_check(observation):
        return CheckedOffset(observation)
    item = observation.item
    spectral = next(band for band in observation.bands if band.own_name)
    grid = observation.files[spectral.key].grid
    step = max(1, max(grid.box) // _OVERVIEW_SIDE)
    box = Box(0, 0, grid.box.height // step, grid.box.width // step)
    overview = grid._replace(transform=grid.transform @ Affine.scale(step), box=box)

    def read(bands: list[Band]) -> Any:
        """A band that was not asked for may be missing, and then tells nothing."""
        for band in bands:
            try:
                layout = observation.files.get(band.key) or layout_of(observation, band.key, area)
                return load(observation._replace(files={band.key: layout}), [band], overview)[0]
            except OutageError:
                raise
            except GeosemiError:
                break
        return np.full((box.height, box.width), np.nan)

    red, blue = read(find_in(item, "red")), read(find_in(item, "blue"))
    scl = read([Band("SCL", key, None) for key in observation.quality.values()])
    darkest = np.fmin(red, blue)
    seen = ~np.isnan(darkest) & (np.isin(scl, (_VEGETATION, _BARE, _WATER)) | np.isnan(scl).all())
    if not spectral.scaling.offset:
        plants = red[(scl == _VEGETATION) & (red > 0)]
        if plants.size and np.percentile(plants, 1) > _DARK_WITH_OFFSET:
            doubt = "is said to be without its offset, but its vegetation is too bright for that."
            return CheckedOffset(observation, doubt=f"{item.id} {doubt}")
        return CheckedOffset(observation)
    dark = darkest[seen & np.isin(scl, (_VEGETATION, _WATER))]
    tells = dark.size >= _FEWEST_DARK_PIXELS
    if (seen.any() and np.percentile(darkest[seen], 1) < _DARK_WITHOUT_OFFSET) or (
        tells and np.percentile(dark, 25) < _DARK_WITHOUT_OFFSET
    ):
        plain = [Scaling(b.scaling.scale) if b.own_name else b.scaling for b in observation.bands]
        note = f"{item.id} declares an offset that its pixels do not have. It is ignored."
        return CheckedOffset(observation.rescaled(plain), note)
    doubt = (
        f"{item.id} declares an offset, which Earth Search has removed from some such items, and "
        "has no ground dark enough to tell. sentinel-2-c1-l2a and planetary-computer are "
        "unambiguous."
    )
    return CheckedOffset(observation, doubt="" if tells else doubt)
