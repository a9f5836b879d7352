"""The Onera Satellite Change Detection set, as unlabelled imagery: each city at two dates."""

import re

from datasets_ingest.layouts.base import Layout, Scene, SourceFiles

_IMAGE = re.compile(r"(?:^|/)([^/]+)/imgs_[12]_rect(\.bands|/[^/]+\.bands)$")


def _find_scenes(found: SourceFiles) -> list[Scene]:
    matches = ((_IMAGE.search(path), image) for path, image in found.rasters.items())
    return [Scene(image, None, "unlabeled", match[1]) for match, image in matches if match]


LAYOUT = Layout(
    matches=lambda found: bool(_find_scenes(found)),
    find_scenes=_find_scenes,
    expected="OSCD's CITY/imgs_1_rect/B01.tif",
    unwanted=re.compile(r"/(imgs_[12]|pair|cm)[/.]"),
)
