"""Maps as Cloud-Optimised GeoTIFFs on their scene's grid."""

import tempfile
from collections.abc import Iterator, Mapping
from contextlib import AbstractContextManager, contextmanager
from pathlib import Path
from typing import Any, NamedTuple
from xml.etree.ElementTree import Element, SubElement, tostring

import numpy as np
import rasterio.shutil
from numpy.typing import NDArray

from datasets_ingest.errors import printable
from datasets_ingest.rasters.gdal import RasterReader
from datasets_ingest.rasters.geotiff import colour_profile, create_geotiff
from datasets_ingest.rasters.provenance import (
    CONTENT_TAG,
    SOFTWARE,
    SOFTWARE_TAG,
    content_of,
    tags_of,
)
from datasets_ingest.schema.legend import NO_CONFIDENCE, Legend
from datasets_ingest.storage import uris

UNCHANGED_TAG = "GEOSEMI_UNCHANGED"  # of a change map: its values that are no change
_THREADS = 2  # the network is idle by then


class Provenance(NamedTuple):
    """What a map was made from. It is kept in the map's tags."""

    origin: str = ""  # a hash of the model, the settings and the input
    source: tuple[str, ...] = ()  # hashes of the input's path and of its pixels: either names it
    model: tuple[str, ...] = ()  # its folder and its identity
    samples: tuple[str, ...] = ()  # that the model learnt from
    warnings: tuple[str, ...] = ()

    @classmethod
    def of(cls, tags: Mapping[str, str]) -> "Provenance":
        origin, *others = (tags.get(f"GEOSEMI_{name.upper()}", "") for name in cls._fields)
        return cls(origin, *(tuple(text.splitlines()) for text in others))

    @property
    def tags(self) -> dict[str, str]:
        texts = (self.origin, *("\n".join(lines) for lines in self[1:]))
        return {
            f"GEOSEMI_{name.upper()}": printable(text).encode(errors="replace").decode()
            for name, text in zip(self._fields, texts, strict=True)
            if text
        }

    def tag(self, *rasters: Any) -> None:
        for raster in filter(None, rasters):
            raster.update_tags(**self.tags)


def written_by(uri: str) -> str | None:
    return tags_of(uri).get(SOFTWARE_TAG)


def class_names(tags: Mapping[str, str]) -> dict[int, str]:
    return {int(k[6:]): name for k, name in tags.items() if k[:6] == "CLASS_" and k[6:].isdecimal()}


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


def write_probabilities(
    uri: str, image: RasterReader, legend: Legend
) -> AbstractContextManager[Any]:
    """Per cent, as the confidence is: float32 would take 5 GB for eleven classes of a full tile."""
    return write_cog(uri, image, "uint8", NO_CONFIDENCE, "AVERAGE", *legend.names, scale=0.01)


def as_percent(probabilities: NDArray[Any]) -> NDArray[np.uint8]:
    return np.asarray(np.nan_to_num((100 * probabilities).round(), nan=NO_CONFIDENCE), np.uint8)


@contextmanager
def write_cog(
    uri: str,
    image: RasterReader,
    dtype: Any,
    nodata: float,
    resampling: str,
    *bands: str,
    scale: float = 1,
) -> Iterator[Any]:
    """Open a COG with the named bands for writing.

    GDAL makes a COG only as a copy, so pieces go to a plain GeoTIFF first.
    """
    with tempfile.TemporaryDirectory(prefix="geosemi-") as folder, uris.storage_errors(folder):
        draft = Path(folder, "draft.tif")
        profile = {"count": len(bands), "dtype": dtype, "nodata": nodata}
        plain = colour_profile(()) if bands[1:] else {}  # else three classes would be colours
        with create_geotiff(draft, image.dataset, **profile, **plain) as raster:
            raster.update_tags(TIFFTAG_SOFTWARE=SOFTWARE)
            raster.descriptions = bands
            if scale != 1:
                raster.scales = (scale,) * len(bands)
            yield raster
        with rasterio.open(draft, "r+") as finished:
            finished.update_tags(**{CONTENT_TAG: content_of(finished)})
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
