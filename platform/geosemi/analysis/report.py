"""Renders an analysis as one HTML file, with inline pictures and no script."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from geosemi.analysis.appearance import EXTENT, FEWEST_WINDOWS
from geosemi.analysis.findings import LEAST_COVER, MOST_UNFAMILIAR, is_uncovered
from geosemi.analysis.result import MOST_REGIONS, AnalysisResult
from geosemi.figures.appearance import draw_group, draw_mosaic, draw_shares
from geosemi.figures.patches import draw_grid
from geosemi.reports.pages import inline, render


def render_analysis(
    result: AnalysisResult, analysis: Any, unit: str, colours: Sequence[str]
) -> bytes:
    samples, points = result.samples, result.points

    def maps(groups: dict[str, Any], surfaces: dict[str, Any]) -> list[tuple[str, int, str]]:
        return [
            (name, members.sum(), inline(draw_group(points, members, surfaces.get(name), EXTENT)))
            for name, members in groups.items()
        ]

    present = np.flatnonzero(samples.class_shares.any(axis=0))[:MOST_REGIONS]
    return render(
        "analysis.html",
        analysis=analysis,
        unit=unit,
        result=result,
        limits=(LEAST_COVER, MOST_UNFAMILIAR, FEWEST_WINDOWS),
        is_uncovered=is_uncovered,
        regions_left_out=len(np.unique(samples.region)) - len(result.regions),
        classes=list(zip(samples.classes, colours, strict=True)),
        counts={by: result.class_counts(by) for by in ("split", "region")},
        mosaic=inline(draw_mosaic(points, samples.thumbnails)),
        split_maps=maps(result.splits, result.split_maps),
        region_maps=maps(result.regions, result.region_maps),
        class_maps=[
            (samples.classes[i], inline(draw_shares(points, samples.class_shares[:, i], EXTENT)))
            for i in present
        ],
        suggestions=[
            (samples.units[n], gain, inline(draw_grid(samples.thumbnails[samples.unit == n][:16])))
            for n, gain in result.suggestions
        ],
    )
