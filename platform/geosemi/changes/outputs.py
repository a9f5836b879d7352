"""A change run's files: the map, its magnitude, the areas and the report."""

import io
from typing import Any, ClassVar

import numpy as np
from numpy.typing import NDArray
from PIL import Image

from datasets_ingest.errors import GeosemiError, kept_warnings, refuse, warn
from datasets_ingest.labels.own_files import has_edits, is_own_polygons
from datasets_ingest.rasters.pixel_areas import has_metres, pixel_areas
from datasets_ingest.rasters.provenance import SOFTWARE, is_edited, tags_of
from datasets_ingest.schema.legend import NODATA, Legend
from datasets_ingest.storage import uris
from datasets_ingest.storage.documents import Document, Record
from geosemi.artifacts.guards import check_not_ours, check_outputs, check_own_files
from geosemi.changes.mapping import UNOBSERVED, Mapped, picture_step
from geosemi.changes.pair import Pair
from geosemi.changes.rules import Kind
from geosemi.inference.outputs.cog import UNCHANGED_TAG, Provenance, write_cog, write_land_cover
from geosemi.inference.outputs.polygons import write_polygons
from geosemi.inference.outputs.sieve import on_disk, release, without_specks
from geosemi.reports.pages import REPORT, render
from geosemi.reports.tables import NOT_OBSERVED, write_csv

MAP, MAGNITUDE, POLYGONS = "change.tif", "magnitude.tif", "change.gpkg"
NUMBERS, TABLE = "change.json", "transitions.csv"
_ROWS = 512


class Transition(Record):
    value: int | None  # None: not observed
    name: str
    before: str | None = None
    after: str | None = None
    is_change: bool | None = None
    area_ha: float | None  # None without a CRS
    pixels: int


class Change(Document):
    FORMAT: ClassVar[str] = "geosemi-change"
    VERSION: ClassVar[int] = 1

    before: str
    after: str
    method: str  # threshold, labels or model
    bands: tuple[str, ...]
    shift: tuple[float, float]  # the rows and columns by which the second date was off
    changed_share: float  # of the observed pixels
    transitions: list[Transition]
    warnings: tuple[str, ...]


def claim(out: str, inputs: list[str], source: tuple[str, ...], insists: bool) -> None:
    """Raise unless all that would be replaced is an untouched result of the same two dates."""
    check_not_ours(out)
    check_own_files(out, Change.FORMAT, NUMBERS, TABLE, REPORT)
    check_outputs(out, inputs, [uris.join(out, name) for name in (MAP, MAGNITUDE)], SOFTWARE)
    causes, (own, polygons) = [], (uris.join(out, name) for name in (MAP, POLYGONS))
    if uris.find_file(own):
        causes += [f"{own} is of other imagery."] * (Provenance.of(tags_of(own)).source != source)
        causes += [f"{own} may hold your edits."] * is_edited(own)
    if uris.find_file(polygons):
        if not is_own_polygons(polygons):
            raise GeosemiError(f"{polygons} is not geosemi's. Choose another --out.")
        causes += [f"{polygons} may hold your edits."] * has_edits(polygons)
    for cause in causes:
        warn(refuse(cause, "Move it, or choose another --out.", "--overwrite", insists))


def write_change(
    out: str,
    pair: Pair,
    mapped: Mapped,
    kinds: dict[int, Kind],
    method: str,
    provenance: Provenance,
    least_pixels: int,
    polygons: bool,
) -> Change:
    distinct = sorted({*kinds.values()}, key=lambda kind: kind.land_class.value)
    legend, whole = Legend(classes=tuple(kind.land_class for kind in distinct)), pair.grid.box
    table = np.full(UNOBSERVED + 1, NODATA, np.uint8)
    table[[*kinds]] = [*map(distinct.index, kinds.values())]
    draft, final = on_disk(whole), on_disk(whole)
    for box in whole.cut(_ROWS, whole.width):
        draft[box.within(whole)] = table[mapped.codes[box.within(whole)]]
        release(draft, mapped.codes)
    pixels, areas = np.zeros(NODATA + 1, np.int64), np.zeros(NODATA + 1)
    uris.remove(uris.join(out, POLYGONS))
    with pair.open() as reader:
        title, uri = "magnitude, in units of the threshold", uris.join(out, MAGNITUDE)
        with write_cog(uri, reader, "uint16", UNOBSERVED, "AVERAGE", title, scale=0.01) as raster:
            provenance.tag(raster)
            for box in whole.cut(_ROWS, whole.width):
                raster.write(mapped.percent[box.within(whole)], 1, window=box.window)
                release(mapped.percent)
        with write_land_cover(uris.join(out, MAP), reader, legend) as raster:
            provenance.tag(raster)
            staying = (str(kind.land_class.value) for kind in distinct if not kind.is_change)
            raster.update_tags(**{UNCHANGED_TAG: ",".join(staying)})
            for box, indices in without_specks(draft, whole, least_pixels):
                final[box.within(whole)] = indices
                raster.write(legend.value_table().take(indices), 1, window=box.window)
                release(draft, final)
                pixels += np.bincount(indices.ravel(), minlength=len(pixels))
                square_metres = pixel_areas(pair.grid.part(box)).ravel()
                areas += np.bincount(indices.ravel(), square_metres, len(areas))
    if polygons:
        write_polygons(uris.join(out, POLYGONS), final, pair.grid, legend, provenance.origin)

    def size(index: int) -> dict[str, Any]:
        hectares = areas[index] / 10_000 if has_metres(pair.grid.crs) else None
        return {"area_ha": hectares, "pixels": pixels[index]}

    rows = [
        Transition(value=c.value, name=c.name, before=a, after=b, is_change=moves, **size(index))
        for index, (c, moves, a, b) in enumerate(distinct)
    ]
    result = Change(
        before=pair.uris[0],
        after=pair.uris[1],
        method=method,
        bands=pair.band_names,
        shift=pair.shift,
        changed_share=sum(r.pixels for r in rows if r.is_change) / pixels[:NODATA].sum(),
        transitions=[*rows, Transition(value=None, name=NOT_OBSERVED, **size(NODATA))],
        warnings=kept_warnings(),
    )
    result.write(uris.join(out, NUMBERS))
    write_csv(
        uris.join(out, TABLE),
        ["value", "class", "from", "to", "area_ha", "pixels"],
        ([r.value, r.name, r.before, r.after, r.area_ha, r.pixels] for r in result.transitions),
    )
    step = picture_step(whole)
    pictures = _pictures(mapped.pictures, final[::step, ::step], distinct)
    colours = {kind.land_class.value: kind.land_class.colour for kind in distinct}
    page = render("change.html", result=result, pictures=pictures, colours=colours)
    uris.write_bytes(uris.join(out, REPORT), page)
    return result


def _pictures(dates: NDArray[Any], indices: NDArray[Any], kinds: list[Kind]) -> dict[str, bytes]:
    """Both dates are in one light and one stretch. Only change is drawn over them."""
    valid = ~np.isnan(dates[:, :1])
    low, high = np.nanpercentile(dates, (2, 98), axis=(0, 2, 3))[..., None, None]
    levels = 255 * np.nan_to_num((dates - low) / np.maximum(high - low, 1e-6)).clip(0, 1)
    before, after = np.concatenate([levels, 255 * valid], axis=1).transpose(0, 2, 3, 1)
    colours = np.zeros((NODATA + 1, 4))
    colours[: len(kinds)] = [(*kind.land_class.rgb, 255 * kind.is_change) for kind in kinds]
    found = {}
    for name, planes in (("before", before), ("after", after), ("change", colours[indices])):
        Image.fromarray(planes.astype(np.uint8)).save(png := io.BytesIO(), "png")
        found[name] = png.getvalue()
    return found
