"""Full-size tiles from a data set's own pixels, striped and in LZW as MiniFrance's are."""

from itertools import cycle
from pathlib import Path

import numpy as np
import rasterio
from affine import Affine

from datasets_ingest.errors import GeosemiError
from datasets_ingest.labels.masks import open_mask
from datasets_ingest.layouts import Inventory, scan
from datasets_ingest.rasters.imagery import open_image
from datasets_ingest.schema.geometry import Box
from datasets_ingest.storage import uris

SIDE = 10_000
_PIECE = 512
_MOST_SCENES = 100


def placed(number: int) -> Affine:
    """Tiles lie in a row, with gaps."""
    return Affine(0.5, 0, 300_000 + SIDE * number, 0, -0.5, 6_700_000)


def write_mosaic(data: str, image: Path, mask: Path, height: int = SIDE) -> None:
    """From the corner of each labelled scene, unless the files are there already."""
    if image.exists() and mask.exists():
        return
    inventory, pieces = scan(uris.resolve(data)), []
    scenes = inventory.scenes if isinstance(inventory, Inventory) else []
    for scene in [s for s in scenes if isinstance(s.mask, uris.Entry)][:_MOST_SCENES]:
        assert scene.mask
        with open_image(scene.image) as source, open_mask(scene.mask.uri, source) as labels:
            if min(source.box.height, source.box.width) >= _PIECE:
                corner = Box.square(0, 0, _PIECE)
                values = labels.read(corner).clip(0, 255).astype(np.uint8)
                pieces.append((source.read(corner)[0], values[None]))
    if not pieces:
        raise GeosemiError(f"{data} has no image of {_PIECE} px or more with a mask. Give some.")
    for path, layers in zip((image, mask), zip(*pieces, strict=True), strict=True):
        supply, whole = cycle(layers), Box(0, 0, height, SIDE)
        profile = {"dtype": layers[0].dtype, "crs": "EPSG:2154", "transform": placed(0)}
        with (
            uris.staged(str(path)) as draft,
            rasterio.open(
                draft, "w", "GTiff", SIDE, height, len(layers[0]), compress="lzw", **profile
            ) as file,
        ):
            for row in whole.cut(_PIECE, SIDE):
                strip = np.concatenate([next(supply) for _ in range(0, SIDE, _PIECE)], axis=2)
                file.write(strip[:, : row.height, :SIDE], window=row.window)
