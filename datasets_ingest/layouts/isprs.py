"""The ISPRS benchmarks of Vaihingen and Potsdam, whose masks are colours."""

import re
from functools import lru_cache

import numpy as np

from datasets_ingest.labels.palettes import MOST_OFF_PALETTE, OFF_PALETTE, read_colours, to_values
from datasets_ingest.layouts.base import Layout, Scene, SourceFiles, add_once
from datasets_ingest.rasters.gdal import gdal_env, open_dataset
from datasets_ingest.rasters.sources import ImageSource
from datasets_ingest.schema.file_names import stem
from datasets_ingest.schema.geometry import Box
from datasets_ingest.schema.legend import LandClass, Legend
from datasets_ingest.storage import uris

_COLOURS = {
    "Impervious surfaces": "#FFFFFF",
    "Building": "#0000FF",
    "Low vegetation": "#00FFFF",
    "Tree": "#00FF00",
    "Car": "#FFFF00",
    "Clutter": "#FF0000",
}
_LEGEND = Legend(
    classes=tuple(
        LandClass(value=value, name=name, colour=colour)
        for value, (name, colour) in enumerate(_COLOURS.items(), 1)
    ),
    ignored=(0,),
    other_colours={"#000000": 0},
)
_VAIHINGEN = re.compile(r"(top_mosaic_09cm_area\d+)(_noBoundary)?")
_POTSDAM = re.compile(r"(top_potsdam_\d+_\d+)_(RGBIR|RGB|IRRG|label)(?:_noBoundary)?")
_COMPLETE = re.compile(r"COMPLETE|Labels_all", re.IGNORECASE)  # they hold the earlier masks too


def _scenes(
    images: dict[str, ImageSource], masks: list[tuple[str, ImageSource]], city: str
) -> list[Scene]:
    """Prefer the complete set of masks, and those with their borders, unless one is damaged."""
    kinds: dict[tuple[bool, bool], dict[str, ImageSource]] = {}
    for name, mask in masks:
        kind = "noBoundary" in uris.name(mask.uri), not _COMPLETE.search(mask.uri)
        add_once(kinds.setdefault(kind, {}), name, mask)
    scenes = []
    for name, image in images.items():
        copies = [kinds[kind][name] for kind in sorted(kinds) if name in kinds[kind]]
        sound = next(filter(_is_sound, copies), None) if copies[1:] else None
        scenes.append(Scene(image, sound or next(iter(copies), None), "labeled", city))
    return scenes


@lru_cache(256)
def _is_sound(mask: ImageSource) -> bool:
    with gdal_env(), open_dataset(mask.uri) as dataset:
        rows = [
            Box(row, 0, row + 1, dataset.width)
            for row in range(0, dataset.height, 1 + dataset.height // 8)
        ]
        colours = np.vstack([read_colours(mask.uri, dataset, row) for row in rows])
    values = to_values(colours, _LEGEND.colour_values(), exact=False)
    return bool((values == OFF_PALETTE).mean() < MOST_OFF_PALETTE)


def _find_vaihingen(found: SourceFiles) -> list[Scene]:
    images: dict[str, ImageSource] = {}
    masks = []
    for path, entry in found.rasters.items():
        if match := _VAIHINGEN.fullmatch(stem(path)):
            if path.split("/")[-2:-1] == ["top"]:
                add_once(images, match[1], entry)
            else:
                masks.append((match[1], entry))
    return _scenes(images, masks, "Vaihingen")


def _find_potsdam(found: SourceFiles) -> list[Scene]:
    kinds: dict[str, dict[str, ImageSource]] = {"RGBIR": {}, "RGB": {}, "IRRG": {}}
    masks = []
    for path, entry in found.rasters.items():
        if match := _POTSDAM.fullmatch(stem(path)):
            if match[2] == "label":
                masks.append((match[1], entry))
            else:
                add_once(kinds[match[2]], match[1], entry)
    return _scenes(next(filter(None, kinds.values()), {}), masks, "Potsdam")


VAIHINGEN = Layout(
    matches=lambda found: bool(_find_vaihingen(found)),
    find_scenes=_find_vaihingen,
    expected="Vaihingen's top/top_mosaic_09cm_area1.tif",
    legend=_LEGEND,
    unwanted=re.compile("dsm_09cm|noBoundary|for_participants"),
)
POTSDAM = Layout(
    matches=lambda found: bool(_find_potsdam(found)),
    find_scenes=_find_potsdam,
    expected="Potsdam's top_potsdam_2_10_RGBIR.tif",
    legend=_LEGEND,
    unwanted=re.compile(r"dsm_potsdam|noBoundary|for_participants|_(RGB|IRRG)\.tif"),
)
