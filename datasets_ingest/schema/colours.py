"""Colours that suit the names of land-cover classes."""

import re
from collections.abc import Collection
from itertools import chain, count

from datasets_ingest.schema.file_names import words
from datasets_ingest.schema.legend import Legend, default_colour

# The first row with a word of the name counts. Further classes of a row get its further shades.
_FITTING = {
    r"wetlands?|marsh\w*|mangroves?|swamps?|bogs?": ("#4FB3A9", "#2E8B84"),
    r"water\w*|rivers?|lakes?|sea|ocean|ponds?": ("#2F6FD6", "#6FA8F0", "#1B3F8F"),
    r"snow|ice|glaciers?|clouds?": ("#E3F1F8", "#B9D7E6"),
    r"conifer\w*|evergreen|pines?": ("#0F4D2A", "#1F6650"),
    r"forests?|trees?|wood\w*|deciduous|broadlea\w*": ("#1E7B34", "#4C9A2A", "#2F5D1E"),
    r"shrub\w*|scrub\w*|brush\w*|bush\w*|heath\w*": ("#9A9A3C", "#77772A"),
    r"vineyards?|orchards?": ("#9C5FB0", "#C08BD0"),
    r"crops?|cropland|agri\w*|arable|fields?|farm\w*": ("#EBCB4B", "#D9A520", "#F5E394"),
    r"grass\w*|pastures?|meadows?|herb\w*|vegetation": ("#9ED36A", "#C5E39B", "#72B85A"),
    r"roads?|highways?|impervious|paved|rail\w*": ("#6E6E6E", "#A0A0A0"),
    r"buil\w*|urban|developed|residential|industr\w*|settlements?": (
        "#D7302A",
        "#8F1D4B",
        "#F08070",
    ),
    r"bare|barren|soil|sand|sediment|rocks?|desert": ("#C9A277", "#96704B"),
}
_NEGATIONS = {"non", "not", "no"}
_NEUTRAL = ("#D8C8E8", "#F58231", "#F032E6", "#FABED4", "#3A3A3A", "#800000", "#DCDCDC")


def _shades(name: str) -> tuple[str, ...]:
    own = set(words(name))
    rows = (s for p, s in _FITTING.items() if any(re.fullmatch(p, word) for word in own))
    return () if own & _NEGATIONS else next(rows, ())


def colour_for(name: str, taken: Collection[str]) -> str:
    return next(c for c in chain(_shades(name), map(default_colour, count())) if c not in taken)


def with_fitting_colours(legend: Legend) -> Legend:
    """Recolour the classes whose colours are only our defaults, if any name tells what it is."""
    ours = [{default_colour(i), default_colour(c.value - 1)} for i, c in enumerate(legend.classes)]
    plain = [i for i, c in enumerate(legend.classes) if c.colour in ours[i]]
    taken = {c.colour for i, c in enumerate(legend.classes) if i not in plain}
    found: dict[int, str] = {}
    for index in plain:
        if shade := next((s for s in _shades(legend.classes[index].name) if s not in taken), None):
            taken.add(shade)
            found[index] = shade
    # If most colours are the user's, one that equals our default is theirs too.
    if not found or len(plain) < len(legend.classes) / 2:
        return legend
    spare = (c for c in chain(_NEUTRAL, map(default_colour, count(16))) if c not in taken)
    classes = [
        c.model_copy(update={"colour": found.get(i) or next(spare)}) if i in plain else c
        for i, c in enumerate(legend.classes)
    ]
    return legend.model_copy(update={"classes": tuple(classes)})
