"""The files that --layer and --cloud-mask name, and which of them belong to an image."""

from collections.abc import Sequence
from typing import NamedTuple

from datasets_ingest.errors import GeosemiError
from datasets_ingest.layouts.given_labels import find_with_side_files
from datasets_ingest.layouts.grounds import header_of
from datasets_ingest.rasters.ground import overlapping
from datasets_ingest.rasters.sidecars import with_sidecars
from datasets_ingest.rasters.sources import ImageSource
from datasets_ingest.schema.composition import CloudMask
from datasets_ingest.schema.dates import date_of_path, iso, split_date
from datasets_ingest.schema.file_names import find_rasters, stem, words
from datasets_ingest.schema.layer_flags import split_cloud_mask
from datasets_ingest.storage import uris

Files = tuple[uris.Entry, ...]


def _need_rasters(location: str, flag: str) -> Files:
    files = uris.list_files(location) or find_with_side_files(location)
    if not (found := tuple(with_sidecars(find_rasters(files), files).values())):
        raise GeosemiError(f"{location} does not exist, or holds no raster. Check {flag}.")
    return found


class LayerFiles(NamedTuple):
    layers: dict[str, Files]
    cloud_mask: CloudMask | None
    clouds: Files

    @classmethod
    def find(cls, layers: str | None, cloud_mask: str | None) -> "LayerFiles":
        named: dict[str, Files] = {}
        for name, _, location in (line.partition("=") for line in (layers or "").splitlines()):
            named[name] = (*named.get(name, ()), *_need_rasters(location, f"--layer {name}"))
        if not cloud_mask:
            return cls(named, None, ())
        source, values = split_cloud_mask(cloud_mask)
        files = _need_rasters(source, "--cloud-mask") if "/" in source else ()
        return cls(named, CloudMask(band=None if files else source, values=values), files)

    @property
    def uris(self) -> set[str]:
        return {file.uri for files in (*self.layers.values(), self.clouds) for file in files}


def under_each(images: Sequence[ImageSource], files: Files) -> list[list[uris.Entry]]:
    """List the files on each image's ground. Without georeferencing, they go by name."""
    ours, theirs = (
        [grid for grid, _ in uris.map_requests(header_of, side)] for side in (images, files)
    )
    found: list[list[uris.Entry]] = [[] for _ in images]
    inner = [g.part(g.box.grown(-1)) if g.box.grown(-1).pixels else g for g in ours]
    for first, second in overlapping(inner, theirs):
        found[first].append(files[second])
    are_placed = all(grid.crs for grid in theirs)
    for image, grid, own in zip(images, ours, found, strict=True):
        if not own and not (grid.crs and are_placed):
            name = {*words(split_date(stem(image.uri)).rest)}
            named = [file for file in files if name <= {*words(stem(file.uri))}]
            own += named or (files if len(images) == 1 else ())
    return found


def clouds_by_time(
    image: str, times: Sequence[float], files: Sequence[uris.Entry]
) -> tuple[tuple[float, uris.Entry], ...]:
    """Give each time the masks of that very moment, or else those of its day. 0 is no date."""
    dated = [(date_of_path(file.uri), file) for file in files]
    found = []
    for time in times:
        own = [file for when, file in dated if when == time]
        own = own or [file for when, file in dated if when and int(when) == int(time)]
        if not own and len(times) == len(files) == 1 and not (time and dated[0][0]):
            own = list(files)
        if not own:
            raise GeosemiError(
                f"--cloud-mask has no file for {image}{f' on {iso(time)}' if time > 999 else ''}. "
                "Add one on its ground, with the date in its name, or remove that image."
            )
        found += [(time, file) for file in own]
    return tuple(found)
