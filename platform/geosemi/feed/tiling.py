"""Chooses windows that do not overlap, for passes that see each pixel once within a budget."""

from collections.abc import Iterator, Sequence

from datasets_ingest.schema.geometry import Box, intersecting
from datasets_ingest.schema.manifest import Area, Manifest
from geosemi.feed.sampler import AreaSampler, FeedConfig, Sample, class_aware
from geosemi.samples import WINDOW

_DRAWS_A_WINDOW = 20


def choose_windows(
    manifest: Manifest,
    areas: Sequence[Area],
    labelled: bool,
    megapixels: float,
    seed: int = 0,
    class_sampling: float = 0,
    side: int = WINDOW,
) -> list[Sample]:
    """Return all windows with labels, or with valid pixels; or a random part within the budget.

    Scattered points and polygons get smaller windows if that lets more of them in.
    """
    budget, sides = megapixels * 1e6, (side, side // 2, side // 4)
    for side in sides if labelled and manifest.features else sides[:1]:
        if (every := _within(budget, _all_windows(manifest, areas, labelled, side))) is not None:
            return every
    sampler = (
        class_aware(manifest, areas, class_sampling)
        if labelled
        else AreaSampler(manifest, areas, labelled=False)
    )
    config, chosen = FeedConfig.model_construct(seed=seed, window=1), dict[tuple[int, Box], Area]()
    for draw in range(_DRAWS_A_WINDOW * (1 + int(budget / side**2))):
        area, point, *_ = sampler.draw(config, -1, draw)
        box = next(_cut(area.box, side, point))
        if (area.tile, box) not in chosen:
            if chosen and (budget < box.pixels):
                break
            chosen[area.tile, box], budget = area, budget - box.pixels
    return [Sample(area, box, labelled, 0) for (_, box), area in sorted(chosen.items())]


def _within(budget: float, samples: Iterator[Sample]) -> list[Sample] | None:
    taken = []
    for sample in samples:
        if (budget := budget - sample.box.pixels) < 0:
            return None
        taken.append(sample)
    return taken


def _all_windows(
    manifest: Manifest, areas: Sequence[Area], labelled: bool, side: int
) -> Iterator[Sample]:
    for area in areas:
        tile = manifest.tiles[area.tile]
        wanted = manifest.labelled_boxes(area) if labelled else tile.valid_cells(area.box)
        boxes = (box for box in _cut(area.box, side) if intersecting(wanted, box).any())
        yield from (Sample(area, box, labelled, 0) for box in boxes)


def _cut(area: Box, side: int, around: Box | None = None) -> Iterator[Box]:
    """Cut into equal windows of at most `side`, so that none is a sliver without context."""
    height, width = (-(-length // -(-length // side)) for length in (area.height, area.width))
    if around:
        top = around.top - (around.top - area.top) % height
        left = around.left - (around.left - area.left) % width
        area = area._replace(top=top, left=left)
    return area.cut(height, width)
