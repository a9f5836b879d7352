"""Finds the images that adjoin each other, so that they are mapped as one scene."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import shapely

from datasets_ingest.rasters.ground import Grid
from datasets_ingest.rasters.sources import ImageSource
from datasets_ingest.schema.geometry import Box

Image = ImageSource | str

_ALIGNED = 0.01  # of a pixel


class Context(NamedTuple):
    """Where an image lies in the scene that it makes up with its neighbours."""

    scene: Box
    own: Box
    neighbours: tuple[tuple[ImageSource | str, Box], ...] = ()


class Placed(NamedTuple):
    image: Image
    grid: Grid
    kind: object  # equal for images that could be parts of one


def find_contexts(scenes: Sequence[Placed], reach: int) -> dict[Image, Context]:
    """Place each image among those of its folder that it adjoins on one pixel grid.

    Images that overlap may be of different dates, so they stay alone.
    """
    groups: dict[object, list[Placed]] = {}
    for scene in scenes:
        if scene.grid.is_georeferenced:
            affine = scene.grid.transform
            steps = [float(f"{step:.9g}") for step in (*affine[:2], *affine[3:5])]
            groups.setdefault((scene.kind, str(scene.grid.crs), *steps), []).append(scene)
    contexts: dict[Image, Context] = {}
    for group in groups.values():
        while len(group) > 1:
            to_pixels, placed, rest = ~group[0].grid.transform, {}, []
            for scene in group:
                corner = np.array((to_pixels @ scene.grid.transform @ (0, 0))[::-1])
                if np.abs(corner - corner.round()).max() < _ALIGNED:
                    placed[scene.image] = Box(
                        *(np.tile(corner.round(), 2) + scene.grid.box).astype(int).tolist()
                    )
                else:
                    rest.append(scene)
            contexts |= _contexts_on_one_grid(placed, reach)
            group = rest
    return contexts


def _contexts_on_one_grid(placed: dict[Image, Box], reach: int) -> dict[Image, Context]:
    from scipy.sparse import coo_array
    from scipy.sparse.csgraph import connected_components

    def pairs(boxes: Sequence[Box], margin: float) -> np.ndarray:
        edges = np.array(boxes, float).reshape(-1, 4)
        tree = shapely.STRtree(shapely.box(*edges.T))
        found = tree.query(shapely.box(*(edges + np.array([-1, -1, 1, 1]) * margin).T))
        return np.asarray(found[:, found[0] != found[1]])

    overlapping = set(pairs(list(placed.values()), -0.25)[0].tolist())
    images = [image for number, image in enumerate(placed) if number not in overlapping]
    boxes = [placed[image] for image in images]
    if not len((touching := pairs(boxes, 0))[0]):
        return {}
    _, parts = connected_components(
        coo_array((np.ones(len(touching[0])), tuple(touching)), [len(boxes)] * 2)
    )
    edges, near = np.array(boxes), dict[int, list[int]]()
    wholes = {
        part: Box(
            *edges[parts == part, :2].min(0).tolist(), *edges[parts == part, 2:].max(0).tolist()
        )
        for part in set(parts.tolist())
    }
    for own, other in pairs(boxes, reach).T.tolist():
        if parts[own] == parts[other]:
            near.setdefault(own, []).append(other)
    return {
        images[own]: Context(
            (whole := wholes[parts[own]]).relative_to(whole),
            boxes[own].relative_to(whole),
            tuple((images[i], boxes[i].relative_to(whole)) for i in sorted(others)),
        )
        for own, others in near.items()
    }
