"""The ISPRS benchmarks of Vaihingen and Potsdam, whose masks are colours."""

import re

from datasets_ingest.layouts.base import Layout, Scene, SourceFiles, add_once
from datasets_ingest.rasters.imagery import ImageSource
from datasets_ingest.schema.file_names import stem
from datasets_ingest.schema.legend import LandClass, Legend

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
_VAIHINGEN = re.compile(r"top_mosaic_09cm_area\d+")
_POTSDAM = re.compile(r"(top_potsdam_\d+_\d+)_(RGBIR|RGB|IRRG|label)")
_COMPLETE = re.compile(r"COMPLETE|Labels_all", re.IGNORECASE)  # they hold the earlier masks too


def _scenes(
    images: dict[str, ImageSource], masks: list[tuple[str, ImageSource]], city: str
) -> list[Scene]:
    complete: dict[str, ImageSource] = {}
    earlier: dict[str, ImageSource] = {}
    for name, mask in masks:
        add_once(complete if _COMPLETE.search(mask.uri) else earlier, name, mask)
    return [Scene(i, (earlier | complete).get(name), "labeled", city) for name, i in images.items()]


def _find_vaihingen(found: SourceFiles) -> list[Scene]:
    images: dict[str, ImageSource] = {}
    masks = []
    for path, entry in found.rasters.items():
        if _VAIHINGEN.fullmatch(name := stem(path)):
            if path.split("/")[-2:-1] == ["top"]:
                add_once(images, name, entry)
            else:
                masks.append((name, entry))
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
