"""Chooses the first points to label, from the imagery alone."""

from functools import partial
from itertools import islice

import numpy as np
import torch

from datasets_ingest.errors import GeosemiError
from datasets_ingest.labels.vectors import PIXELS
from datasets_ingest.rasters.gdal import gdal_env
from datasets_ingest.rasters.ground import Points, apply, transform_points
from datasets_ingest.rasters.pixel_areas import in_metres
from geosemi.engine.module_pass import Workers
from geosemi.labelling.features import CANDIDATES, draw_pool
from geosemi.labelling.imagery import WINDOW, Imagery, Pixels, Readers, Window
from geosemi.labelling.placing import Placer
from geosemi.methods.segmentation.quick.choice import herd
from geosemi.nets.probe import Probe
from geosemi.tasks.segmentation import pixel_features

MOST_POINTS = 2000
_CANDIDATES_A_POINT = 8


def _read(imagery: Imagery, window: Window) -> Pixels:
    with Readers(imagery) as readers, readers.opened(window.scene) as image:
        return image.read(window.box)


def first_points(
    imagery: Imagery,
    probe: Probe | None,
    count: int,
    spacing: float | None,
    megapixels: float,
    seed: int,
    workers: Workers,
) -> tuple[Points, list[int]]:
    """Return points in the CRS of new labels, and their scenes. The most useful come first."""
    candidates = max(CANDIDATES, _CANDIDATES_A_POINT * count)
    pool = draw_pool(imagery, seed, candidates, -int(-megapixels * 1e6 // WINDOW**2))
    wanted = [pixel_features.Pixels(partial(_read, imagery, s.window), s.places) for s in pool]
    rows, valid = pixel_features.describe("Suggest", wanted, imagery.bands, probe, workers)
    if not valid.any():
        raise GeosemiError(f"{imagery.sources[0]} has next to no valid pixel. Raise --megapixels.")

    placer, points, scenes = Placer(imagery), [], list[int]()
    with gdal_env():
        for (scene, box), places in pool:
            grid, centres = placer.grids[scene], np.add(places, box[:2])[:, ::-1] + 0.5
            points.append(transform_points(grid.crs, placer.crs, apply(grid.transform, centres)))
            scenes += [scene] * len(places)
        found, owners = np.vstack(points)[valid.numpy()], np.array(scenes)[valid.numpy()]
        metres = in_metres(placer.crs, found)
    if placer.crs == PIXELS:  # the images then share their coordinates, and no ground
        metres[:, 2] = 1e9 * owners
    if spacing is None:
        pixels = sum(scene.grid.box.pixels for scene in imagery.scenes) * float(
            valid.float().mean()
        )
        spacing = (imagery.metres or 1) * (pixels / count) ** 0.5 / 4

    chosen, free = [], torch.ones(len(found), dtype=torch.bool)
    for best in islice(herd(rows, None, None, free), count):
        chosen.append(best)
        free &= torch.from_numpy(np.linalg.norm(metres - metres[best], axis=1) > spacing)
    return found[chosen], owners[chosen].tolist()
