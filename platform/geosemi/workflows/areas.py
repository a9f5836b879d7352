"""`geosemi areas`: a map's hectares by class and zone, by counting pixels."""

import logging
from typing import Any

from datasets_ingest.errors import GeosemiError
from datasets_ingest.storage import uris
from geosemi.artifacts.staging import as_file, as_files
from geosemi.assessment.class_map import NO_CLASS, Extent, open_map
from geosemi.assessment.zones import read_zones
from geosemi.reports.tables import CSV_ENCODING, NOT_OBSERVED, as_markdown, write_csv
from geosemi.runtime.scope import command_scope
from geosemi.settings import MapClassesConfig, ZonesConfig, parse_settings

logger = logging.getLogger(__name__)

_COLUMNS = ("zone", "value", "class", "area_ha", "pixels")
_WHOLE, _OUTSIDE, _SHOWN = "all", "outside the map", 60


class AreasConfig(ZonesConfig, MapClassesConfig):
    pass


@command_scope()
def areas(map: Any, *, out: uris.Location | None = None, **settings: Any) -> list[dict[str, Any]]:
    """Count a map's hectares by class, and by zone. They include the map's errors.

    Args:
        map: A single-band raster of classes, or a folder with a `mosaic.vrt`.
        out: A CSV file for the table.
        **settings: The flags of `geosemi areas`, such as `zones="districts.gpkg"`.

    Returns:
        The table's rows, with `zone`, `value`, `class`, `area_ha` and `pixels`.
    """
    (config,) = parse_settings(as_files(settings), AreasConfig)
    target = _checked(uris.resolve(out)) if out else None
    rows: list[tuple[Any, ...]] = []
    with open_map(as_file(map), config.classes) as class_map:
        whole = class_map.extents()

        def add(zone: str, extents: dict[int, Extent]) -> None:
            for value in whole:
                pixels, hectares = extents.get(value, (0, 0.0))
                rows.append((zone, value, class_map.name(value), hectares, pixels))
            if NO_CLASS in extents:
                rows.append((zone, None, NOT_OBSERVED, *extents[NO_CLASS][::-1]))

        if not config.zones:
            add(_WHOLE, class_map.census)
        for zone in read_zones(config.zones, config.zone_field, class_map) if config.zones else ():
            add(zone.name, zone.extents(class_map))
            if zone.hectares_outside:
                rows.append((zone.name, None, _OUTSIDE, zone.hectares_outside, None))
    if target:
        write_csv(target, _COLUMNS, rows)
    shown = [[zone, name, f"{hectares:,.2f}"] for zone, _, name, hectares, _ in rows if hectares]
    more = f"\n... and {len(shown) - _SHOWN:,} more rows" * bool(target and shown[_SHOWN:])
    logger.info(
        f"{as_markdown(['Zone', 'Class', 'Mapped, ha'], shown[: _SHOWN if target else None])}{more}"
        "\n\nThese are pixel counts, which include the map's errors. `geosemi sample` and "
        "`geosemi assess` give estimates with intervals." + f"\nWrote {target}" * bool(target)
    )
    return [dict(zip(_COLUMNS, row, strict=True)) for row in rows]


def _checked(target: str) -> str:
    if not target.lower().endswith(".csv"):
        raise GeosemiError(f"{target} is no CSV file. Give --out a name that ends in .csv.")
    uris.check_writable(target.rpartition("/")[0])
    header = f"{','.join(_COLUMNS)}\r\n".encode(CSV_ENCODING)
    if uris.find_file(target) and uris.read_bytes(target, len(header)) != header:
        raise GeosemiError(f"Writing {target} would overwrite another file. Choose another --out.")
    return target
