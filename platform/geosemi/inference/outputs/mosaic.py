"""One layer over many maps, as a VRT beside them."""

import re
from collections import Counter
from collections.abc import Sequence
from typing import Any, NamedTuple
from xml.etree.ElementTree import Element, SubElement, fromstring, tostring

import numpy as np
from affine import Affine
from rasterio.io import MemoryFile
from rasterio.shutil import copy
from rasterio.vrt import WarpedVRT

from datasets_ingest.rasters.gdal import gdal_env, open_dataset, placing
from datasets_ingest.rasters.ground import Grid, needs_transform, overlapping
from datasets_ingest.rasters.provenance import CONTENT_TAG, SOFTWARE
from datasets_ingest.rasters.warp import bounds
from datasets_ingest.schema.legend import Legend
from datasets_ingest.schema.manifest import digest
from datasets_ingest.storage import uris
from geosemi.inference.outputs.cog import Provenance, add_class_names

MOSAIC = "mosaic.vrt"
_MARK = f'<MDI key="TIFFTAG_SOFTWARE">{SOFTWARE}</MDI>'


_CONTENT = re.compile(rf'key="{CONTENT_TAG}">(\w+)<'.encode())


class _Source(NamedTuple):
    name: str
    grid: Grid


def mosaic_members(out: str, overwrite: bool) -> list[str] | None:
    """List the maps in a folder's mosaic. None if it has none that is ours to replace."""
    if not uris.find_file(out, MOSAIC):
        return None
    content = uris.read_bytes(uris.join(out, MOSAIC))
    recorded = _CONTENT.search(content)
    is_edited = recorded and recorded[1].decode() != _checksum(content)
    if _MARK.encode() not in content or (is_edited and not overwrite):
        return None
    names = (element.text or "" for element in fromstring(content).iter("SourceFilename"))
    return [uris.join(out, name.removesuffix(".warped.vrt")) for name in names]


def _checksum(content: bytes) -> str:
    """Hash a mosaic's maps and classes. GDAL may write the file anew, to add its statistics."""
    places = (e for e in fromstring(content).iter() if e.tag in ("SourceFilename", "Category"))
    return digest([element.text or "" for element in places])


def grid_of(uri: str) -> Grid:
    with gdal_env(sidecars=False), open_dataset(uri) as dataset:
        return Grid.of(dataset)


def mostly_overlapping(grids: Sequence[Grid]) -> tuple[int, int] | None:
    """Find two maps of which one lies mostly on the other, as two dates do."""
    for i, j in overlapping(grids, grids):
        shared = grids[j].box_in(grids[i])
        if i != j and shared.clip(grids[i].box).pixels > grids[i].box.pixels / 2:
            return i, j
    return None


def _nodata_of(uri: str) -> int:
    with gdal_env(sidecars=False), open_dataset(uri) as dataset:
        return int(dataset.nodata)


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


def write_mosaic(out: str, maps: Sequence[str], legend: Legend, provenance: Provenance) -> str:
    """Join maps in their commonest CRS, at their finest resolution. Later ones lie on top."""
    grids = uris.map_requests(grid_of, maps)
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
    (tags := SubElement(root, "Metadata")).append(fromstring(_MARK))
    for key, text in provenance.tags.items():
        SubElement(tags, "MDI", key=key).text = text
    dtype = "Byte" if legend.value_table().dtype == np.uint8 else "UInt16"
    band = SubElement(root, "VRTRasterBand", dataType=dtype, band="1")
    _describe(band, legend)
    for (name, grid), nodata, (left, top, right, bottom) in zip(
        sources,
        uris.map_requests(_nodata_of, maps),
        (edges - np.tile(corner, 2)).tolist(),
        strict=True,
    ):
        source = SubElement(band, "ComplexSource")
        SubElement(source, "SourceFilename", relativeToVRT="1").text = name
        SubElement(source, "SourceBand").text = "1"
        places = {
            "SrcRect": (0, 0, grid.box.width, grid.box.height),
            "DstRect": (left, top, right - left, bottom - top),
        }
        for tag, place in places.items():
            keys = ("xOff", "yOff", "xSize", "ySize")
            SubElement(source, tag, dict(zip(keys, map(str, place), strict=True)))
        SubElement(source, "NODATA").text = str(nodata)
    SubElement(tags, "MDI", key=CONTENT_TAG).text = _checksum(tostring(root))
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
