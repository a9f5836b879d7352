"""MiniFrance's classes, and the codes of Urban Atlas that they were made from."""

from datasets_ingest.schema.legend import LandClass, Legend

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

_CODES = {
    1: (11100, 11210, 11220, 11230, 11240, 11300),
    2: (12100, 12210, 12220, 12230, 12300, 12400),
    3: (13100, 13300, 13400),
    4: (14100, 14200),
    5: (21000,),
    6: (22000,),
    7: (23000,),
    10: (31000,),
    11: (32000,),
    12: (33000,),
    13: (40000,),
    14: (50000,),
}
URBAN_ATLAS = Legend(
    classes=LEGEND.classes,
    ignored=(*LEGEND.ignored, 24000, 25000, 25400, 25500, 91000, 92000),
    merged={code: value for value, codes in _CODES.items() for code in codes},
)
