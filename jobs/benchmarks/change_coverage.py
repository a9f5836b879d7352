"""How often the interval of the area of change covers the truth, over many samples of one map."""

import argparse

import _turns  # noqa: F401  # it puts the checkout on the path
import numpy as np

from datasets_ingest.rasters.pixel_areas import pixel_areas
from geosemi.assessment.class_map import NO_CLASS, BufferedMap, open_map
from geosemi.assessment.reference import design_of
from geosemi.assessment.sampling import allocate, draw
from geosemi.metrics.estimators import estimate_class
from geosemi.reports.tables import as_markdown


def main() -> None:
    flags = argparse.ArgumentParser(description=__doc__)
    flags.add_argument("map", help="a change.tif")
    flags.add_argument("truth", help="a mask on the same grid, with 2 for change")
    flags.add_argument("--points", type=int, nargs="+", default=(300, 830))
    flags.add_argument("--buffer", type=int, default=3)
    flags.add_argument("--samples", type=int, default=500)
    given = flags.parse_args()
    rows = []
    with open_map(given.map, None) as ours, open_map(given.truth, None) as theirs:
        mapped, changed = ours.read(ours.grid.box), theirs.read(ours.grid.box) == 2
        area = pixel_areas(ours.grid) * (mapped != NO_CLASS)
        west = np.broadcast_to(np.arange(area.shape[1]) < area.shape[1] // 2, area.shape)
        exact = [area[changed & part].sum() / area[part].sum() for part in (area > 0, west)]
        buffered = BufferedMap(ours, ours.unchanged, given.buffer)
        for points in given.points:
            for name, strata, unchanged in (("no", ours, []), ("yes", buffered, ours.unchanged)):
                counts, found = allocate(extents := strata.extents(), points, unchanged), []
                for seed in range(given.samples):
                    places, designs = draw(strata, extents, counts, seed)
                    said, true, zone = (
                        x[*places.astype(int).T[::-1]] for x in (mapped, changed, west)
                    )
                    design, everywhere = design_of(designs), np.ones(len(true), bool)
                    whole = (
                        design.rare_ratio(true, everywhere)
                        if unchanged
                        else estimate_class(design, said == 2, true, everywhere).share
                    )
                    found.append(
                        [(e.low, e.high) for e in (whole, design.rare_ratio(true & zone, zone))]
                    )
                low, high = np.array(found).T / np.array(exact)[:, None]
                covered, widths = ((low <= 1) & (high >= 1)).mean(axis=1), (high - low).mean(axis=1)
                rows.append(
                    [str(points), name, *(f"{x:.1%}" for x in (covered[0], widths[0], covered[1]))]
                )
    print(f"{exact[0]:.2%} of the ground has changed.")
    print(
        as_markdown(
            ["Points", "Buffer", "Covered", "Width, of the truth", "Covered, western half"], rows
        )
    )


if __name__ == "__main__":
    main()
