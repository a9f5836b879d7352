"""MiniFrance as distributed (Castillo-Navarro et al., 2021), with the paper's split by city."""

import re

from datasets_ingest.classes import LandClass, Legend
from datasets_ingest.layouts.base import Layout, Rasters, Scene, add_once
from datasets_ingest.manifest import Split
from datasets_ingest.names import stem
from datasets_ingest.uris import Entry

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

_CLASSES = (
    (1, "Urban fabric", "#DB5F57"),
    (2, "Industrial, commercial, public, military, private and transport units", "#DB9757"),
    (3, "Mine, dump and construction sites", "#DBD057"),
    (4, "Artificial non-agricultural vegetated areas", "#ADDB57"),
    (5, "Arable land (annual crops)", "#75DB57"),
    (6, "Permanent crops", "#7BC47B"),
    (7, "Pastures", "#58B158"),
    (10, "Forests", "#008000"),
    (11, "Herbaceous vegetation associations", "#58B0A7"),
    (12, "Open spaces with little or no vegetation", "#995D13"),
    (13, "Wetlands", "#579BDB"),
    (14, "Water", "#0062FF"),
)
# The paper's 12 classes. It leaves out no information (0), clouds (15), and two classes that
# hardly occur (8 and 9).
LEGEND = Legend(
    classes=tuple(LandClass(value=v, name=name, colour=colour) for v, name, colour in _CLASSES),
    ignored=(0, 8, 9, 15),
)

_STEM = re.compile(r"(\w{2,3}-\d{4}-\d{4}-\d{4}-LA93-\w{4}-E\d{3})(_UA2012)?", re.IGNORECASE)


def _letters(text: str) -> str:
    return re.sub("[^a-z]", "", text.lower())


# Copies differ in punctuation, and in whether a conurbation has its full name.
_SPELLINGS = {_letters(name): city for city in CITIES for name in (city, city.split("_")[0])}


def _city(path: str) -> str | None:
    folders = map(_letters, reversed(path.split("/")[:-1]))
    return next((_SPELLINGS[folder] for folder in folders if folder in _SPELLINGS), None)


def _find_scenes(rasters: Rasters) -> list[Scene]:
    images: dict[tuple[str | None, str], Entry] = {}
    masks: dict[tuple[str | None, str], Entry] = {}
    for path, entry in rasters.items():
        if match := _STEM.fullmatch(stem(path)):
            add_once(masks if match[2] else images, (_city(path), match[1].upper()), entry)
    return [
        Scene(image, masks.get((city, name)) or masks.get((None, name)), CITIES[city], city)
        for (city, name), image in images.items()
        if city
    ]


LAYOUT = Layout(
    matches=lambda rasters: any(_STEM.fullmatch(stem(path)) and _city(path) for path in rasters),
    find_scenes=_find_scenes,
    expected="MiniFrance's city folders, such as Nice/06-2014-1015-6335-LA93-0M50-E080.jp2.tif",
    legend=LEGEND,
)
