"""Satellite products with a few pixels, in their real layouts."""

import shutil

import numpy as np
from affine import Affine

from support import REAL_DATA, make_scene, write_raster

PRODUCTS = REAL_DATA / "products"
UTM = "EPSG:32631"
SIDE = 96
METRES = {10: "02 03 04 08", 20: "05 06 07 8A 11 12", 60: "01 09"}
CLOUD = np.s_[:24, :48]


def grid(metres=10, left=500_000, top=5_000_000):
    return Affine(metres, 0, left, 0, -metres, top)


def ground(seed=0):
    """Reflectance times 10,000 by band, at 10 m, and the classes."""
    pixels, mask = make_scene(seed, bands=12, shape=(SIDE, SIDE))
    bands = " ".join(METRES.values()).split()
    return dict(zip(bands, 10 * pixels.astype(np.uint16), strict=True)), mask


def write_l2a(folder, baseline="0509", seed=0, cloud=CLOUD, metadata=None):
    name = f"S2B_MSIL2A_2023060{seed + 1}T103629_N{baseline}_R008_T31TEK_20230601T140000.SAFE"
    layers, offset = folder / name / "GRANULE/L2A_T31TEK/IMG_DATA", 1000 * (baseline >= "0400")
    scl = np.full((SIDE, SIDE), 4, np.uint8)
    scl[cloud] = 9

    def write(layer, metres, pixels):
        path = layers / f"R{metres}m/T31TEK_20230601T103629_{layer}_{metres}m.jp2"
        pixels, lossless = (
            pixels[..., :: metres // 10, :: metres // 10],
            {"reversible": "YES", "quality": 100},
        )
        write_raster(path, pixels, grid(metres), UTM, "JP2OpenJPEG", **lossless)

    values = ground(seed)[0]
    for metres, bands in METRES.items():
        for band in bands.split():
            write(f"B{band}", metres, values[band] + offset)
    write("B02", 20, 0 * values["02"] + 1)  # a coarser copy, which must not be read
    write("SCL", 20, scl)
    write("TCI", 10, np.stack([scl] * 3))
    offsets = "".join(f'<BOA_ADD_OFFSET band_id="{i}">-1000</BOA_ADD_OFFSET>' for i in range(13))
    xml = folder / name / "MTD_MSIL2A.xml"
    xml.write_text(f"<Level-2A_User_Product>{offsets * bool(offset)}</Level-2A_User_Product>")
    if metadata:
        shutil.copy(metadata, xml)
    return folder / name
