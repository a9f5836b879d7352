"""MiniFrance as distributed (Castillo-Navarro et al., 2021), with the paper's split by city."""

import re

from datasets_ingest.layouts.base import Layout, Scene, SourceFiles, add_once
from datasets_ingest.layouts.urban_atlas import LEGEND
from datasets_ingest.rasters.sources import ImageSource
from datasets_ingest.schema.file_names import stem
from datasets_ingest.schema.manifest import Split

CITIES: dict[str, Split] = {
    "Nice": "labeled",
    "Nantes_Saint-Nazaire": "labeled",
    "Brest": "unlabeled",
    "Caen": "unlabeled",
    "Calais_Dunkerque": "unlabeled",
    "LeMans": "unlabeled",
    "Lorient": "unlabeled",
    "Saint-Brieuc": "unlabeled",
    "Angers": "test",
    "Cherbourg": "test",
    "Clermont-Ferrand": "test",
    "Lille_Arras_Lens_Douai_Henin": "test",
    "Marseille_Martigues": "test",
    "Quimper": "test",
    "Rennes": "test",
    "Vannes": "test",
}

_STEM = re.compile(r"(\w{2,3}-\d{4}-\d{4}-\d{4}-LA93-\w{4}-E\d{3})(_UA2012)?", re.IGNORECASE)


def _letters(text: str) -> str:
    return re.sub("[^a-z]", "", text.lower())


# Copies differ in punctuation, and in whether a conurbation has its full name.
_SPELLINGS = {_letters(name): city for city in CITIES for name in (city, city.split("_")[0])}


def city_of(path: str) -> str | None:
    folders = map(_letters, reversed(path.split("/")[:-1]))
    return next((_SPELLINGS[folder] for folder in folders if folder in _SPELLINGS), None)


def _find_scenes(found: SourceFiles) -> list[Scene]:
    images: dict[tuple[str | None, str], ImageSource] = {}
    masks: dict[tuple[str | None, str], ImageSource] = {}
    for path, entry in found.rasters.items():
        if match := _STEM.fullmatch(stem(path)):
            add_once(masks if match[2] else images, (city_of(path), match[1].upper()), entry)
    return [
        Scene(image, masks.get((city, name)) or masks.get((None, name)), CITIES[city], city)
        for (city, name), image in images.items()
        if city
    ]


LAYOUT = Layout(
    matches=lambda found: any(_STEM.fullmatch(stem(p)) and city_of(p) for p in found.rasters),
    find_scenes=_find_scenes,
    expected="MiniFrance's city folders, such as Nice/06-2014-1015-6335-LA93-0M50-E080.jp2.tif",
    legend=LEGEND,
)


def _find_tiny_scenes(found: SourceFiles) -> list[Scene]:
    files: dict[tuple[str, str, str], ImageSource] = {}
    for path, entry in found.rasters.items():
        if (match := _TINY.search(path)) and (city := city_of(path)):
            add_once(files, (match[1].upper(), city, stem(path)), entry)
    return [
        Scene(image, files.get(("UA", city, name)), CITIES[city], city)
        for (folder, city, name), image in files.items()
        if folder == "BDORTHO"
    ]


_TINY = re.compile(r"(?:^|/)(BDORTHO|UA)/[^/]+/[^/]+_\d+_\d+\.[^/]+$", re.IGNORECASE)
TINY = Layout(
    matches=lambda found: any(_TINY.search(path) and city_of(path) for path in found.rasters),
    find_scenes=_find_tiny_scenes,
    expected="tinyMiniFrance's BDORTHO/CITY/ beside UA/CITY/",
    caveat="Copies of tinyMiniFrance number their classes differently, so they are not named. "
    "Check the values below, and name, merge or ignore them with --classes.",
)
