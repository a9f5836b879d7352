"""Two dates of generated ground, some of which has changed."""

import numpy as np
from scipy.ndimage import gaussian_filter

from support import place, write_raster

BANDS = ("blue", "green", "red", "nir")
SPECTRA = np.array([[0] * 4, [500, 400, 300, 200], [300, 600, 400, 3500], [1500, 1700, 2000, 2400]])
_random = np.random.default_rng(0)
COVER = _random.integers(1, 4, (14, 16))[
    np.ix_(*(np.sort(_random.integers(n, size=s)) for n, s in ((14, 160), (16, 192))))
]
LATER = COVER.copy()
for _part in (np.s_[20:44, 30:60], np.s_[110:130, 120:150]):
    LATER[_part] = COVER[_part] % 3 + 1
CHANGED = LATER != COVER
_TEXTURE = gaussian_filter(_random.normal(0, 200, (4, *COVER.shape)), (0, 1, 1))


def pixels_of(cover, seed, gain=1, offset=0):
    noise = np.random.default_rng(seed).normal(0, 25, _TEXTURE.shape)
    lit = (SPECTRA[cover].transpose(2, 0, 1) + _TEXTURE + noise) * np.reshape(gain, (-1, 1, 1))
    return (lit + offset).clip(1).astype(np.uint16)


BEFORE, AFTER = pixels_of(COVER, 1), pixels_of(LATER, 2, (1.3, 1.2, 1.1, 0.8), 400)


def write_pair(folder, after=AFTER, grid=None, **profile):
    return (
        write_raster(folder / "a_2020-06-01.tif", BEFORE, names=BANDS),
        write_raster(folder / "b_2023-06-01.tif", after, grid or place(), names=BANDS, **profile),
    )


def f1(found, truth=CHANGED):
    return 2 * (found & truth).sum() / (found.sum() + truth.sum())
