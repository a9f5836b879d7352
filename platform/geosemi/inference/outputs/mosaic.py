"""One layer over many maps, as a VRT beside them."""

from collections import Counter
from collections.abc import Sequence
from typing import Any, NamedTuple
from xml.etree.ElementTree import Element, SubElement, fromstring, tostring

import numpy as np
from affine import Affine
from rasterio.io import MemoryFile
from rasterio.shutil import copy
from rasterio.vrt import WarpedVRT

from datasets_ingest.errors import GeosemiError
from datasets_ingest.rasters.gdal import gdal_env, open_dataset, placing
from datasets_ingest.rasters.ground import Grid, needs_transform
from datasets_ingest.rasters.warp import bounds
from datasets_ingest.schema.legend import Legend
from datasets_ingest.storage import uris
from geosemi.inference.outputs.cog import SOFTWARE, add_class_names

MOSAIC = "mosaic.vrt"
_MARK = f'<MDI key="TIFFTAG_SOFTWARE">{SOFTWARE}</MDI>'


class _Source(NamedTuple):
    name: str
    grid: Grid


def check_mosaic(out: str) -> None:
    if uris.find_file(out, MOSAIC) and _MARK.encode() not in uris.read_bytes(
        uris.join(out, MOSAIC)
    ):
        raise GeosemiError(
            f"Writing {out}/{MOSAIC} would overwrite another file. Choose another --out."
        )


def _grid_of(uri: str) -> Grid:
    with gdal_env(sidecars=False), open_dataset(uri) as dataset:
        return Grid.of(dataset)


def _upright(uri: str, grid: Grid, crs: Any) -> _Source:
    """Return a map as it is, or through a VRT of its own if it must be warped."""
    affine = grid.transform
    if not (needs_transform(grid.crs, crs) or affine.b or affine.d or affine.a < 0 or affine.e > 0):
        return _Source(uris.name(uri), grid)
    with (
        gdal_env(sidecars=False),
        placing(uri),
        open_dataset(uri) as dataset,
        WarpedVRT(dataset, crs=crs) as warped,
        MemoryFile(ext="vrt") as file,
    ):
        copy(warped, file.name, driver="VRT")
        root, grid = fromstring(file.read()), Grid.of(warped)
    for element in root.iter("SourceDataset"):
        element.text, element.attrib["relativeToVRT"] = uris.name(uri), "1"
    uris.write_bytes(target := f"{uri}.warped.vrt", tostring(root, encoding="utf-8"))
    return _Source(uris.name(target), grid)


def write_mosaic(out: str, maps: Sequence[str], legend: Legend) -> str:
    """Join maps in their commonest CRS, at their finest resolution. Later ones lie on top."""
    grids = uris.map_requests(_grid_of, maps)
    usual = Counter(str(grid.crs) for grid in grids).most_common(1)[0][0]
    crs = next(grid.crs for grid in grids if str(grid.crs) == usual)
    sources = [_upright(uri, grid, crs) for uri, grid in zip(maps, grids, strict=True)]
    own = [s.grid for s, grid in zip(sources, grids, strict=True) if str(grid.crs) == usual]
    to_pixels = ~min((grid.transform for grid in own), key=lambda affine: affine.a)
    edges = np.array([bounds(to_pixels @ s.grid.transform, s.grid.box) for s in sources]).round(3)
    corner, end = np.floor(edges[:, :2].min(axis=0)), np.ceil(edges[:, 2:].max(axis=0))
    width, height = (end - corner).astype(int).tolist()

    root = Element("VRTDataset", rasterXSize=str(width), rasterYSize=str(height))
    if crs:
        SubElement(root, "SRS").text = crs.to_wkt()
    transform = ~to_pixels @ Affine.translation(*corner.tolist())
    SubElement(root, "GeoTransform").text = ",".join(map(repr, transform.to_gdal()))
    SubElement(root, "Metadata").append(fromstring(_MARK))
    dtype = "Byte" if legend.value_table().dtype == np.uint8 else "UInt16"
    band = SubElement(root, "VRTRasterBand", dataType=dtype, band="1")
    _describe(band, legend)
    for (name, grid), (left, top, right, bottom) in zip(
        sources, (edges - np.tile(corner, 2)).tolist(), strict=True
    ):
        source = SubElement(band, "ComplexSource")
        SubElement(source, "SourceFilename", relativeToVRT="1").text = name
        SubElement(source, "SourceBand").text = "1"
        places = {
            "SrcRect": (0, 0, grid.box.width, grid.box.height),
            "DstRect": (left, top, right - left, bottom - top),
        }
        for tag, place in places.items():
            SubElement(
                source,
                tag,
                dict(zip(("xOff", "yOff", "xSize", "ySize"), map(str, place), strict=True)),
            )
        SubElement(source, "NODATA").text = str(legend.nodata)
    uris.write_bytes(uri := uris.join(out, MOSAIC), tostring(root, encoding="utf-8"))
    return uri


def _describe(band: Element, legend: Legend) -> None:
    SubElement(band, "NoDataValue").text = str(legend.nodata)
    SubElement(band, "ColorInterp").text = "Palette"
    table = SubElement(band, "ColorTable")
    colours = {c.value: (*c.rgb, 255) for c in legend.classes}
    for value in range(max(colours) + 1):
        rgba = enumerate(colours.get(value, (0, 0, 0, 0)), 1)
        SubElement(table, "Entry", {f"c{n}": str(channel) for n, channel in rgba})
    tags = SubElement(band, "Metadata")
    for land_class in legend.classes:
        SubElement(tags, "MDI", key=f"CLASS_{land_class.value}").text = land_class.name
    add_class_names(band, legend)
