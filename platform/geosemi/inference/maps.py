"""One scene -> its map as a Cloud-Optimised GeoTIFF, and its confusion matrices."""

import tempfile
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any, NamedTuple
from xml.etree.ElementTree import Element, SubElement, tostring

import numpy as np
import rasterio.shutil

from datasets_ingest import uris
from datasets_ingest.classes import Legend
from datasets_ingest.geometry import Box
from datasets_ingest.rasters import Image, create_geotiff, gdal_env, open_dataset, open_image
from datasets_ingest.store import WindowReader
from geosemi.inference.model import ModelCard
from geosemi.inference.sliding import NO_CONFIDENCE, PredictConfig, SlidingWindows
from geosemi.metrics.segmentation import Confusion, count_confusion

_SOFTWARE = "geosemi"


class MapJob(NamedTuple):
    image: str
    map: str | None  # None: only score
    confidence: str | None = None
    mask: str | None = None  # from a store
    scored: tuple[tuple[str, Box], ...] = ()  # the split of each box to score

    @classmethod
    def writing(cls, image: str, stem: str, config: PredictConfig) -> "MapJob":
        return cls(image, f"{stem}.tif", f"{stem}.confidence.tif" if config.confidence else None)


def is_our_map(uri: str) -> bool:
    with gdal_env(sidecars=False), open_dataset(uri) as dataset:
        return bool(dataset.tags().get("TIFFTAG_SOFTWARE") == _SOFTWARE)


def map_scene(
    job: MapJob,
    card: ModelCard,
    windows: SlidingWindows,
    on_progress: Callable[[float], None] = lambda share: None,
) -> dict[str, Confusion]:
    classes, values = len(card.legend.classes), card.value_table()
    confusions = {split: np.zeros((classes, classes), np.int64) for split, _ in job.scored}
    truth = WindowReader(card.legend)
    with ExitStack() as files:
        image = files.enter_context(open_image(job.image))
        land_cover = confidence = None
        if job.map:
            land_cover = files.enter_context(
                _write_cog(job.map, image, values.dtype, card.nodata, "NEAREST")
            )
            _describe_classes(land_cover, card)
        if job.confidence:
            confidence = files.enter_context(
                _write_cog(job.confidence, image, "uint8", NO_CONFIDENCE, "AVERAGE")
            )
            confidence.descriptions = ("confidence, per cent",)
        done = 0
        for piece in windows.pieces(image.box, image.read):
            done += piece.box.pixels
            on_progress(done / image.box.pixels)
            if land_cover:
                land_cover.write(values[piece.indices], 1, window=piece.box.window)
            if confidence:
                confidence.write(piece.confidence, 1, window=piece.box.window)
            for split, area in job.scored:
                part = area.clip(piece.box)
                if job.mask and part.pixels:
                    predicted = piece.indices[part.within(piece.box)]
                    confusions[split] += count_confusion(
                        truth.labels(job.mask, part), predicted, classes
                    )
    if job.map:
        uris.write_bytes(f"{job.map}.aux.xml", _attribute_table(card.legend))
    return confusions


def _attribute_table(legend: Legend) -> bytes:
    """GeoTIFF has no place for class names. GDAL, and so QGIS, reads them from this sidecar."""
    root = Element("PAMDataset")
    band = SubElement(root, "PAMRasterBand", band="1")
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
    return tostring(root, encoding="unicode").encode()


def _describe_classes(raster: Any, card: ModelCard) -> None:
    colours = {c.value: (*c.rgb, 255) for c in card.legend.classes}
    raster.write_colormap(1, colours | {card.nodata: (0, 0, 0, 0)})
    raster.update_tags(1, **{f"CLASS_{c.value}": c.name for c in card.legend.classes})
    raster.descriptions = ("land cover",)


@contextmanager
def _write_cog(uri: str, image: Image, dtype: Any, nodata: int, resampling: str) -> Iterator[Any]:
    """GDAL makes a COG only as a copy, so pieces go to a plain GeoTIFF first."""
    with tempfile.TemporaryDirectory(prefix="geosemi-") as folder:
        draft = Path(folder, "draft.tif")
        with create_geotiff(draft, image.dataset, count=1, dtype=dtype, nodata=nodata) as raster:
            raster.update_tags(TIFFTAG_SOFTWARE=_SOFTWARE)
            yield raster
        with uris.staged(uri) as path:
            rasterio.shutil.copy(
                draft,
                path,
                driver="COG",
                compress="DEFLATE",
                resampling=resampling,
                bigtiff="IF_SAFER",
            )
