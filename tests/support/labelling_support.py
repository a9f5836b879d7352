"""A scene whose classes are plain to see, and the labelling's parts without a server."""

import numpy as np
import pyogrio.raw
import shapely
from pydantic import TypeAdapter

from geosemi.labelling.background import Background
from geosemi.labelling.edits import Edit
from geosemi.labelling.imagery import Imagery
from geosemi.labelling.label_file import LabelFile
from geosemi.labelling.session import Session
from geosemi.settings import DataConfig, WeightsConfig
from support import make_scene, place

PIXELS, TRUTH = make_scene()
NAMES = {1: "water", 2: "forest", 3: "sand"}
CENTRES = [(x + 8.5, y + 8.5) for y in range(0, 80, 16) for x in range(0, 96, 16)]  # of squares
PLAIN = WeightsConfig(pretrained=False)


def truth_at(x, y):
    return int(TRUTH[int(y), int(x)])


class Sitting(Session):
    def __init__(self, source, path, **settings):
        config = DataConfig(**settings)
        imagery = Imagery([str(source)], config)
        file = LabelFile(str(path), imagery, config.class_field)
        super().__init__(file, Background(imagery, PLAIN))

    def do(self, kind, *path, tab="first", **fields):
        edit = {"kind": kind, **fields} | ({"path": path} if path else {})
        self.edit(tab, TypeAdapter(Edit).validate_python(edit))

    def with_classes(self):
        for name in NAMES.values():
            self.do("class", name=name)
        return self

    def classes(self):
        return {each["name"]: each["value"] for each in self.labels()["classes"]}

    def values(self):
        return [label["value"] for label in self.labels()["labels"]]


def read_layer(path, layer="points"):
    """Read a layer through GDAL: its fields, and under `shapes` its geometries."""
    about, _, blobs, columns = pyogrio.raw.read(path, layer=layer)
    fields = {name: cells.tolist() for name, cells in zip(about["fields"], columns, strict=True)}
    return fields | {"shapes": shapely.from_wkb(blobs)}


def in_pixels(shapes, transform=None):
    inverse = ~(transform or place())
    return shapely.transform(shapes, lambda xy: np.array(inverse @ xy.T).T)
