"""Finding the images that come as a file for each band."""

import re
from collections.abc import Mapping, Sequence

from datasets_ingest.errors import GeosemiError
from datasets_ingest.rasters.gdal import RasterReader
from datasets_ingest.rasters.ground import Grid
from datasets_ingest.rasters.imagery import open_image
from datasets_ingest.rasters.sources import BandFiles, ImageSource, files_of
from datasets_ingest.rasters.warp import Warper, bounds
from datasets_ingest.schema.bands import KNOWN_MEANINGS, band_order, name_for_sensor
from datasets_ingest.schema.dates import split_date
from datasets_ingest.schema.file_names import differing_words, folded, stem
from datasets_ingest.schema.manifest import digest
from datasets_ingest.schema.split_names import SPLIT_WORDS
from datasets_ingest.storage import uris

_MEANINGS = "|".join(sorted((m for m in KNOWN_MEANINGS if len(m) > 1), key=len, reverse=True))
# The band is one word of the name. The rest, but for a pixel size, is the same in all the files.
_BAND = re.compile(
    rf"(?:(?P<before>.*)[ _.-])?(?:(?:b|band[ _-]?)(?P<number>\d\d?|8a)|(?P<word>{_MEANINGS}))"
    r"(?:_\d\dm)?(?:[ _.-](?P<after>.*))?",
    re.IGNORECASE,
)
_DATE = re.compile(r"(19|20)\d\d")
_MOST_BAND_FILES = 256
_SAME_GROUND = 0.02  # of the side: bands of several resolutions end in different places


def bundle(uri: str, parts: list[tuple[str, uris.Entry]]) -> BandFiles:
    return BandFiles(uri, digest(parts), tuple(parts))


def bundle_bands(rasters: Mapping[str, uris.Entry]) -> dict[str, ImageSource]:
    """Group files whose names say their band, into one entry named by the rest or the folder."""
    groups: dict[tuple[str, str], dict[str, list[str]]] = {}
    for path in rasters:
        if match := _BAND.fullmatch(stem(path)):
            rest = "_".join(filter(None, match.group("before", "after")))
            band = f"B{match['number'].upper():0>2}" if match["number"] else match["word"].lower()
            groups.setdefault((path.rpartition("/")[0], rest), {}).setdefault(band, []).append(path)
    found: dict[str, ImageSource] = dict(rasters)
    groups = {key: bands for key, bands in groups.items() if len(bands) > 1}
    if not groups or not _are_bands(rasters, groups):
        return found
    prefixes: dict[str, list[str]] = {}
    for folder, prefix in groups:
        prefixes.setdefault(folder, []).append(prefix)
    for (folder, prefix), bands in groups.items():
        files = []
        for name in (names := sorted(bands, key=band_order)):
            if len(paths := bands[name]) > 1:
                twins = " and ".join(rasters[path].uri for path in paths[:2])
                raise GeosemiError(f"{twins} are both the band {name}. Remove one.")
            files.append(rasters[paths[0]])
            del found[paths[0]]
        folder_uri = files[0].uri.rpartition("/")[0]
        name = prefix or uris.name(folder_uri)
        is_its_own = len(prefixes[folder]) == 1 and (not prefix or prefix == uris.name(folder))
        if folder and is_its_own and folded(uris.name(folder)) not in ("images", *SPLIT_WORDS):
            path, uri = f"{folder}.bands", f"{folder_uri}.bands"
        else:
            path, uri = f"{folder}/{name}.bands".lstrip("/"), f"{folder_uri}/{name}.bands"
        found[path] = bundle(uri, list(zip(name_for_sensor(name, names), files, strict=True)))
    return dict(sorted(found.items()))


def _are_bands(
    rasters: Mapping[str, uris.Entry], groups: dict[tuple[str, str], dict[str, list[str]]]
) -> bool:
    """Tell band files from the tiles of a grid's row B, which differ in extent or have masks."""
    if any(folded(uris.name(folder)) in ("masks", "labels") for folder, _ in groups):
        return False
    (first, *_), (second, *_), *_ = next(iter(groups.values())).values()
    with open_image(rasters[first]) as one, open_image(rasters[second]) as other:
        if len(one.band_names) > 1 or len(other.band_names) > 1:
            return False
        if one.dataset.transform.is_identity:
            return not re.fullmatch(r"(.*_)?b\d(_.*)?", stem(first), re.IGNORECASE)
        return _on_same_ground(one, other)


def _on_same_ground(one: RasterReader, other: RasterReader) -> bool:
    try:
        Warper(other.uri, other.dataset, one.uri, one.dataset, one.dataset)
    except GeosemiError:
        return False
    return footprints_agree(Grid.of(one.dataset), Grid.of(other.dataset))


def footprints_agree(one: Grid, other: Grid, share: float = _SAME_GROUND) -> bool:
    pixel = max(abs(grid.transform.determinant) for grid in (one, other)) ** 0.5
    ours, theirs = (bounds(grid.transform, grid.box) for grid in (one, other))
    slack = max(pixel, share * (ours[2] - ours[0]))
    return one.crs == other.crs and all(
        abs(a - b) <= slack for a, b in zip(ours, theirs, strict=True)
    )


def stack_coincident(images: Sequence[ImageSource]) -> list[ImageSource]:
    """Stack a folder's single-band files that cover the same ground, whatever they are called.

    They join the band files that are there. Files whose names differ by a date stay apart. The
    bands are named by what differs.
    """
    folders: dict[str, list[uris.Entry | BandFiles]] = {}
    for image in images:
        if isinstance(image, uris.Entry | BandFiles):
            folders.setdefault(files_of(image)[0].uri.rpartition("/")[0], []).append(image)
    candidates = [
        own
        for own in folders.values()
        if 1 < len(own) <= _MOST_BAND_FILES and any(isinstance(i, uris.Entry) for i in own)
    ]
    if not candidates or not any(map(_single_band_grid, candidates[0][:2])):
        return list(images)
    stacks: dict[ImageSource, ImageSource] = {}
    for own in candidates:
        groups: list[tuple[Grid, list[uris.Entry | BandFiles]]] = []
        for image, grid in zip(own, uris.map_requests(_single_band_grid, own), strict=True):
            if grid:
                group = next((g for other, g in groups if footprints_agree(grid, other)), None)
                if group is None:
                    groups.append((grid, group := []))
                group.append(image)
        for _, group in groups:
            stacks |= _stacks(group)
    return list(dict.fromkeys(stacks.get(image, image) for image in images))


def _stacks(group: Sequence[uris.Entry | BandFiles]) -> dict[ImageSource, BandFiles]:
    """Stack the files of one ground: those of each date, or else all."""
    by_date: dict[float | None, list[uris.Entry | BandFiles]] = {}
    for image in group:
        by_date.setdefault(split_date(stem(files_of(image)[0].uri)).time, []).append(image)
    stacks: dict[ImageSource, BandFiles] = {}
    for own in by_date.values() if len(by_date) < len(group) else [list(group)]:
        loose = [image for image in own if isinstance(image, uris.Entry)]
        bundles = [image for image in own if isinstance(image, BandFiles)]
        if loose and len(bundles) == 1:
            first = stem(bundles[0].parts[0][1].uri)
            added = [(_own_words(stem(file.uri), first), file) for file in loose]
            stacks |= dict.fromkeys(own, bundle(bundles[0].uri, [*bundles[0].parts, *added]))
        elif len(loose) > 1 and not bundles and (stack := _stack(loose)):
            stacks |= dict.fromkeys(loose, stack)
    return stacks


def _own_words(name: str, other: str) -> str:
    return differing_words([name, other])[1][0] or name


def _single_band_grid(image: uris.Entry | BandFiles) -> Grid | None:
    try:
        with open_image(files_of(image)[0]) as file:
            grid = Grid.of(file.dataset)
            return grid if len(file.band_names) == 1 and grid.is_georeferenced else None
    except GeosemiError:  # it is reported when it is read as an image
        return None


def _stack(files: list[uris.Entry]) -> BandFiles | None:
    start, names = differing_words([stem(file.uri) for file in files])
    if not all(names) or all(_DATE.search(name) for name in names):
        return None
    folder = files[0].uri.rpartition("/")[0]
    name = start or uris.name(folder)
    ordered = sorted(zip(names, files, strict=True), key=lambda part: band_order(part[0]))
    return bundle(f"{folder}/{name}.bands", ordered)


def stacking_notice(stack: ImageSource) -> str:
    names = ", ".join(uris.name(file.uri) for file in files_of(stack))
    return (
        f"In {stack.uri.rpartition('/')[0]}, these files cover the same ground and are read as the "
        f"bands of one image: {names}. If they are separate images, give each a folder."
    )
