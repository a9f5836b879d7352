"""What the quality layers of satellite products say of each pixel."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from datasets_ingest.schema.bands import band_number

CLEAR, CLOUDY, NO_DATA = 0, 1, 2  # cloudy includes shadows and saturation

_SCL_CLOUDY = (1, 3, 8, 9, 10)  # defective, shadow, two kinds of cloud, cirrus
_QA_FILL, _QA_CLOUDY = 0b1, 0b11110  # dilated cloud, cirrus, cloud, shadow
_QA_UNSEEN = 1 << 9 | 1 << 11  # dropped by Landsat 4 to 7; hidden by terrain from 8 and 9
_UDM2_ANOMALOUS = 0b11111100


def _udm2(layers: NDArray[Any]) -> Any:
    clear, _snow, shadow, _light_haze, heavy_haze, cloud, _confidence, unusable = layers[:8]
    return (clear == 0) & ((shadow | heavy_haze | cloud | (unusable & _UDM2_ANOMALOUS)) > 0)


_RULES: dict[str, Callable[[NDArray[Any]], Any]] = {
    "SCL": lambda x: np.where(x[0] == 0, NO_DATA, np.isin(x[0], _SCL_CLOUDY)),
    "MSK_CLASSI": lambda x: x[:2].any(axis=0),  # opaque clouds and cirrus; the third is snow
    "QA_PIXEL": lambda x: np.where(x[0] & _QA_FILL, NO_DATA, (x[0] & _QA_CLOUDY) > 0),
    "BQA": lambda x: np.where(x[0] & _QA_FILL, NO_DATA, (x[0] & 16 > 0) | (x[0] >> 7 & 3 == 3)),
    # HLS's cloud, the ground beside it, and shadow
    "Fmask": lambda x: np.where(x[0] == 255, NO_DATA, x[0] & 0b1110 > 0),
    "udm2": _udm2,
}
LEAST_BANDS = {"udm2": 8, "MSK_CLASSI": 2}


def classify_quality(kind: str, layers: NDArray[Any], bands: Sequence[str]) -> NDArray[np.uint8]:
    """Turn a quality layer (C, H, W) into CLEAR, CLOUDY or NO_DATA (H, W), for the named bands."""
    layers = layers.astype(np.uint16)
    if kind != "QA_RADSAT":
        return np.asarray(_RULES[kind](layers), np.uint8)
    numbers = {int(number) for name in bands if (number := band_number(name))}
    in_use = sum(1 << number - 1 for number in numbers if number <= 9)  # a bit for each band
    return np.where(layers[0] & _QA_UNSEEN, NO_DATA, layers[0] & in_use > 0).astype(np.uint8)
