"""How often the intervals of `assess` cover the truth, over many samples of one map."""

import argparse

import _turns  # noqa: F401  # it puts the checkout on the path
import numpy as np

from datasets_ingest.rasters.pixel_areas import pixel_areas
from geosemi.assessment.class_map import NO_CLASS, open_map
from geosemi.assessment.sampling import allocate, draw
from geosemi.metrics.estimators import Design, Estimate, estimate_class
from geosemi.reports.tables import as_markdown


def covers(found: Estimate, true: float) -> float:
    return np.nan if found.low is None else float(found.low <= true <= (found.high or 0))


def main() -> None:
    flags = argparse.ArgumentParser(description=__doc__)
    flags.add_argument("map")
    flags.add_argument("truth", help="A map on the same grid. Its nodata counts as one more class.")
    flags.add_argument("--points", type=int, default=830)
    flags.add_argument("--samples", type=int, default=500)
    given = flags.parse_args()
    with open_map(given.map, None) as ours, open_map(given.truth, None) as theirs:
        mapped, truth = ours.read(ours.grid.box), theirs.read(ours.grid.box)
        area, extents = pixel_areas(ours.grid) * (mapped != NO_CLASS), ours.extents()
        counts, values = allocate(extents, given.points), sorted(theirs.extents())
        exact = []
        for value in values:
            hits, true, shown = (
                area[x].sum()
                for x in ((mapped == value) & (truth == value), truth == value, mapped == value)
            )
            exact.append((true / area.sum(), hits / (shown or 1), hits / true))
        overall, by_class = [], []
        for seed in range(given.samples):
            places, designs = draw(ours, extents, counts, seed)
            design = Design(*np.array([(d.stratum, d.hectares, d.pixels) for d in designs]).T)
            said, seen = (x[*places.astype(int).T[::-1]] for x in (mapped, truth))
            on_map = np.ones(len(said), bool)
            overall.append(
                covers(design.ratio(said == seen, on_map), area[mapped == truth].sum() / area.sum())
            )
            found = (estimate_class(design, said == v, seen == v, on_map) for v in values)
            by_class.append([list(map(covers, *pair)) for pair in zip(found, exact, strict=True)])
        shares = np.ma.masked_invalid(by_class).mean(axis=0).tolist()
        rows = [
            [ours.name(value), f"{true[0]:.1%}", *("" if s is None else f"{s:.1%}" for s in row)]
            for value, true, row in zip(values, exact, shares, strict=True)
        ]
    print(as_markdown(["Class", "Of the area", "Area", "User's", "Producer's"], rows))
    print(f"\nOverall accuracy: {np.mean(overall):.1%}")


if __name__ == "__main__":
    main()
