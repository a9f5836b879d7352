"""The tutorials' commands, and what their reader does between them."""

import re
import shlex

import numpy as np
import pyogrio.raw
import shapely

from support import PROJECT


def blocks(tutorial, language):
    page = (PROJECT / f"docs/tutorials/{tutorial}.md").read_text()
    return re.findall(rf"(?ms)^```{language}\n(.*?)^```", page)


def with_flags(words, flags):
    """Add flags, written as --name=value, in place of those that a command has."""
    names = {flag.partition("=")[0] for flag in flags if flag.startswith("--")}
    replaced = {at + n for at, word in enumerate(words) if word in names for n in (0, 1)}
    return [word for at, word in enumerate(words) if at not in replaced] + flags


def commands(tutorial):
    return [shlex.split(line) for block in blocks(tutorial, "sh") for line in block.splitlines()]


def fill_in(path, field, answer):
    """Give each point the class `answer(x, y)`, as one would in QGIS."""
    layer, _, shapes, columns = pyogrio.raw.read(path, layer="points")
    points = shapely.get_coordinates(shapely.from_wkb(shapes))
    fields = dict(zip(layer["fields"], columns, strict=True))
    fields[field] = np.array([answer(*point) for point in points], object)
    options = {"layer": "points", "crs": layer["crs"], "geometry_type": "Point"}
    pyogrio.raw.write(path, shapes, [*fields.values()], [*fields], **options)
