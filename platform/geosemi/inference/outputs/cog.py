"""Maps as Cloud-Optimised GeoTIFFs on their scene's grid."""

import tempfile
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager
from pathlib import Path
from typing import Any
from xml.etree.ElementTree import Element, SubElement, tostring

import rasterio.shutil

from datasets_ingest.rasters.gdal import RasterReader, gdal_env, open_dataset
from datasets_ingest.rasters.geotiff import create_geotiff
from datasets_ingest.schema.legend import Legend
from datasets_ingest.storage import uris

SOFTWARE = "geosemi"
ORIGIN = "GEOSEMI_ORIGIN"
NO_CONFIDENCE = 255
_THREADS = 2  # the network is idle by then


def _tag(uri: str, name: str) -> str | None:
    with gdal_env(sidecars=False), open_dataset(uri) as dataset:
        value: str | None = dataset.tags().get(name)
    return value


def written_by(uri: str) -> str | None:
    return _tag(uri, "TIFFTAG_SOFTWARE")


def origin_of(uri: str) -> str | None:
    """Read the hash of the model, settings and input that a raster was made from."""
    return _tag(uri, ORIGIN)


def set_origin(origin: str, *rasters: Any) -> None:
    for raster in filter(None, rasters if origin else ()):
        raster.update_tags(**{ORIGIN: origin})


@contextmanager
def write_land_cover(uri: str, image: RasterReader, legend: Legend) -> Iterator[Any]:
    dtype = legend.value_table().dtype
    with write_cog(uri, image, dtype, legend.nodata, "NEAREST", "land cover") as raster:
        colours = {c.value: (*c.rgb, 255) for c in legend.classes}
        raster.write_colormap(1, colours | {legend.nodata: (0, 0, 0, 0)})
        raster.update_tags(1, **{f"CLASS_{c.value}": c.name for c in legend.classes})
        yield raster
    uris.write_bytes(f"{uri}.aux.xml", _sidecar(legend))


def write_confidence(uri: str, image: RasterReader) -> AbstractContextManager[Any]:
    return write_cog(uri, image, "uint8", NO_CONFIDENCE, "AVERAGE", "confidence, per cent")


@contextmanager
def write_cog(
    uri: str, image: RasterReader, dtype: Any, nodata: float, resampling: str, description: str
) -> Iterator[Any]:
    """Open a single-band COG for writing.

    GDAL makes a COG only as a copy, so pieces go to a plain GeoTIFF first.
    """
    with tempfile.TemporaryDirectory(prefix="geosemi-") as folder, uris.storage_errors(folder):
        draft = Path(folder, "draft.tif")
        with create_geotiff(draft, image.dataset, count=1, dtype=dtype, nodata=nodata) as raster:
            raster.update_tags(TIFFTAG_SOFTWARE=SOFTWARE)
            raster.descriptions = (description,)
            yield raster
        with uris.staged(uri) as path:
            rasterio.shutil.copy(
                draft,
                path,
                driver="COG",
                compress="DEFLATE",
                level=5,  # half the time of the default 6, for 6 % more bytes
                num_threads=_THREADS,
                resampling=resampling,
                bigtiff="IF_SAFER",
            )
            uris.remove(f"{uri}.aux.xml")  # it describes the file that this one replaces


def _sidecar(legend: Legend) -> bytes:
    """Build the .aux.xml file.

    GeoTIFF has no place for class names. GDAL, and so QGIS, reads them from here.
    """
    root = Element("PAMDataset")
    add_class_names(SubElement(root, "PAMRasterBand", band="1"), legend)
    return tostring(root, encoding="unicode").encode()


def add_class_names(band: Element, legend: Legend) -> None:
    if max(legend.values) <= 255:  # the list needs an entry for every lower value
        _add_categories(band, legend)
    _add_attribute_table(band, legend)


def _add_categories(band: Element, legend: Legend) -> None:
    """Add category names.

    An older QGIS reads no attribute table, but takes its legend's names from these.
    """
    names = {land_class.value: land_class.name for land_class in legend.classes}
    categories = SubElement(band, "CategoryNames")
    for value in range(max(names) + 1):
        SubElement(categories, "Category").text = names.get(value, "")


def _add_attribute_table(band: Element, legend: Legend) -> None:
    table = SubElement(band, "GDALRasterAttributeTable", tableType="thematic")
    # GDAL's codes for each column's type and use.
    columns = (("Value", 0, 5), ("Class", 2, 2), ("Red", 0, 6), ("Green", 0, 7), ("Blue", 0, 8))
    for index, column in enumerate(columns):
        definition = SubElement(table, "FieldDefn", index=str(index))
        for tag, content in zip(("Name", "Type", "Usage"), column, strict=True):
            SubElement(definition, tag).text = str(content)
    for index, land_class in enumerate(legend.classes):
        row = SubElement(table, "Row", index=str(index))
        for cell in (land_class.value, land_class.name, *land_class.rgb):
            SubElement(row, "F").text = str(cell)
