"""Keeps a folder's mosaic true to its maps."""

import logging
from collections.abc import Mapping
from typing import NamedTuple

from datasets_ingest.errors import GeosemiError, refuse, warn_all
from datasets_ingest.rasters.ground import Grid
from datasets_ingest.rasters.provenance import tags_of
from datasets_ingest.schema.legend import Legend
from datasets_ingest.storage import uris
from geosemi.artifacts.map_dir import MapDir
from geosemi.inference.outputs.cog import Provenance, class_names
from geosemi.inference.outputs.mosaic import (
    MOSAIC,
    grid_of,
    mosaic_members,
    mostly_overlapping,
    write_mosaic,
)

logger = logging.getLogger(__name__)

_MOST_WARNINGS = 20


class MosaicPlan(NamedTuple):
    out: str
    maps: list[str]
    warnings: list[str]

    def remove_earlier(self) -> None:
        """Remove the mosaic while its maps change, or an interruption would leave it false."""
        if self.maps:
            uris.remove(uris.join(self.out, MOSAIC))

    def write(self, legend: Legend) -> None:
        classes = {(c.value, c.name) for c in legend.classes}
        tags = dict(zip(self.maps, uris.map_requests(tags_of, self.maps), strict=True))
        # A scene that has failed has no map, or an earlier model's.
        if maps := [m for m in self.maps if tags[m] and {*class_names(tags[m]).items()} <= classes]:
            each = [Provenance.of(tags[uri]) for uri in maps]
            warnings = [*self.warnings, *(warning for own in each for warning in own.warnings)]
            joint = Provenance(
                samples=tuple(sorted({sample for own in each for sample in own.samples})),
                warnings=tuple(dict.fromkeys(warnings))[:_MOST_WARNINGS],
            )
            logger.info(f"Wrote {write_mosaic(self.out, maps, legend, joint)}")


def plan_mosaic(
    folder: MapDir, new: Mapping[str, Grid], wanted: bool, allow_overlap: bool, overwrite: bool
) -> MosaicPlan:
    """Plan a mosaic of all the folder's maps if it is `wanted`, else of those that it has now."""
    members = mosaic_members(folder.uri, overwrite)
    if wanted and members is None and uris.find_file(folder.uri, MOSAIC):
        raise GeosemiError(
            f"Writing {folder.uri}/{MOSAIC} would overwrite another file, or your edits. Move it, "
            "or choose another --out."
        )
    if not wanted:
        return MosaicPlan(folder.uri, members or [], [])
    others = sorted(folder.maps.keys() - new.keys())
    grids = dict(zip(others, uris.map_requests(grid_of, others), strict=True)) | dict(new)
    maps, warnings = [uri for uri, grid in grids.items() if grid.is_georeferenced], []
    if pair := mostly_overlapping([grids[uri] for uri in maps]):
        cause = (
            f"{maps[pair[0]]} lies mostly on {maps[pair[1]]}, so a mosaic would mix their dates."
        )
        fix = "Map each date to a folder of its own."
        warn_all(warnings := [refuse(cause, fix, "--allow-overlap", allow_overlap)])
    return MosaicPlan(folder.uri, maps, warnings)
