"""Finding the images that come as a file for each band."""

import re
from collections.abc import Mapping, Sequence
from contextlib import suppress
from itertools import compress

from datasets_ingest.errors import GeosemiError
from datasets_ingest.layouts.grounds import OF_BANDS, by_ground, footprints_agree, header_of
from datasets_ingest.rasters.sources import Composed, ImageSource, Part, band_parts, files_of
from datasets_ingest.schema.bands import KNOWN_MEANINGS, band_order, name_for_sensor
from datasets_ingest.schema.dates import split_date
from datasets_ingest.schema.file_names import differing_words, folded, stem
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
        found[path] = Composed.of(uri, map(Part, files, name_for_sensor(name, names)))
    return dict(sorted(found.items()))


def _are_bands(
    rasters: Mapping[str, uris.Entry], groups: dict[tuple[str, str], dict[str, list[str]]]
) -> bool:
    """Tell band files from the tiles of a grid's row B, which differ in extent or have masks."""
    if any(folded(uris.name(folder)) in ("masks", "labels") for folder, _ in groups):
        return False
    (first, *_), (second, *_), *_ = next(iter(groups.values())).values()
    (one, ours), (other, theirs) = header_of(rasters[first]), header_of(rasters[second])
    if len(ours) > 1 or len(theirs) > 1:
        return False
    if not one.is_georeferenced:
        return not re.fullmatch(r"(.*_)?b\d(_.*)?", stem(first), re.IGNORECASE)
    return footprints_agree(one, other, OF_BANDS)


def stack_coincident(images: Sequence[ImageSource]) -> list[ImageSource]:
    """Stack a folder's single-band files that cover the same ground, whatever they are called.

    They join the band files that are there. Files whose names differ by a date stay apart. The
    bands are named by what differs.
    """
    folders: dict[str, dict[str, ImageSource]] = {}
    for image in images:
        if isinstance(image, uris.Entry) or band_parts(image):
            folder, _, name = files_of(image)[0].uri.rpartition("/")
            folders.setdefault(folder, {})[name] = image
    candidates = [
        own
        for own in folders.values()
        if 1 < len(own) <= _MOST_BAND_FILES and not all(map(band_parts, own.values()))
    ]
    if not candidates or not any(map(_may_be_a_band, [*candidates[0].values()][:2])):
        return list(images)
    stacks: dict[ImageSource, ImageSource] = {}
    for own in candidates:
        names = compress(own, uris.map_requests(_may_be_a_band, own.values()))
        for group in by_ground({name: files_of(own[name])[0] for name in names}, OF_BANDS):
            by_date: dict[float | None, list[ImageSource]] = {}
            for name in group:
                by_date.setdefault(split_date(stem(name)).time, []).append(own[name])
            whole = [own[name] for name in group]
            for each in by_date.values() if len(by_date) < len(group) else [whole]:
                stacks |= dict.fromkeys(each, stack) if (stack := _stack(each)) else {}
    return list(dict.fromkeys(stacks.get(image, image) for image in images))


def _may_be_a_band(image: ImageSource) -> bool:
    with suppress(GeosemiError):  # it is reported when it is read as an image
        grid, names = header_of(files_of(image)[0])
        return len(names) == 1 and grid.is_georeferenced
    return False


def _stack(images: Sequence[ImageSource]) -> Composed | None:
    loose, bundles = [i for i in images if not band_parts(i)], [*filter(band_parts, images)]
    if loose and len(bundles) == 1:
        first = stem(files_of(bundles[0])[0].uri)
        added = [
            Part(file, differing_words([stem(file.uri), first])[1][0] or stem(file.uri))
            for file in loose
        ]
        return Composed.of(bundles[0].uri, [*band_parts(bundles[0]), *added])
    if bundles or len(loose) < 2:
        return None
    start, names = differing_words([stem(file.uri) for file in loose])
    if not all(names) or all(_DATE.search(name) for name in names):
        return None
    folder = loose[0].uri.rpartition("/")[0]
    parts = sorted(map(Part, loose, names), key=lambda part: band_order(part.name))
    return Composed.of(f"{folder}/{start or uris.name(folder)}.bands", parts)


def stacking_notice(stack: ImageSource) -> str:
    names = ", ".join(uris.name(file.uri) for file in files_of(stack))
    return (
        f"In {stack.uri.rpartition('/')[0]}, these files cover the same ground and are read as the "
        f"bands of one image: {names}. If they are separate images, give each a folder."
    )
