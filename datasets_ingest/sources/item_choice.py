"""Which of the items that a search found go into the composites."""

from collections.abc import Callable, Sequence
from datetime import timedelta
from functools import partial
from itertools import groupby
from typing import Any

import pystac
import shapely

from datasets_ingest.batching import thread_pool
from datasets_ingest.errors import GeosemiError, counted, refuse, suggest, warn, warn_all
from datasets_ingest.sources.areas import AreaOfInterest, Dates, describe_dates, ground_of
from datasets_ingest.sources.offsets import CheckedOffset, with_checked_offset
from datasets_ingest.sources.stac import acquired
from datasets_ingest.sources.stac_assets import (
    IncompleteItemError,
    Observation,
    baseline_of,
    platform_of,
)

_UNCOVERED = 0.001  # of an item's ground: the slivers between footprints
_SAME_GROUND, _SAME_TIME = 0.9, timedelta(minutes=5)
_PROCESSED = ("s2:generation_time", "processing:datetime", "created", "updated")


def threads_for(items: Sequence[pystac.Item]) -> int:
    """Copernicus allows a user four connections."""
    hrefs = (asset.href for item in items for asset in item.assets.values())
    return 4 if any(href.startswith("s3://eodata/") for href in hrefs) else 8


def of_platforms(items: Sequence[pystac.Item], wanted: str | None) -> list[pystac.Item]:
    known = {platform_of(item) for item in items}
    names = (
        [name.strip().lower().replace("_", "-") for name in wanted.split(",")] if wanted else known
    )
    if not (kept := [item for item in items if platform_of(item) in names]):
        raise GeosemiError(f"No item is of --platform {wanted}. {suggest(str(wanted), known)}")
    return kept


def without_cloudy(items: Sequence[pystac.Item], most: float) -> list[pystac.Item]:
    covers = [item.properties.get("eo:cloud_cover") or 0 for item in items]
    if min(covers) > most:
        raise GeosemiError(
            f"The area is cloudy on every date: the clearest of {len(items)} items has "
            f"{min(covers):.0f} % cloud. Widen --datetime, or raise --max-cloud-cover."
        )
    return [item for item, cover in zip(items, covers, strict=True) if cover <= most]


def complete(
    items: Sequence[pystac.Item], prepare: Callable[[pystac.Item], Observation], may_skip: bool
) -> list[Observation]:
    """Prepare each item. Those that lack a band or a file are left out, unless all do."""

    def attempt(item: pystac.Item) -> Observation | IncompleteItemError:
        try:
            return prepare(item)
        except IncompleteItemError as error:
            if not may_skip:
                raise
            return error

    with thread_pool(threads_for(items)) as pool:
        outcomes = list(pool.map(attempt, items))
    kept = [each for each in outcomes if isinstance(each, Observation)]
    failed = {i.id: e for i, e in zip(items, outcomes, strict=True) if isinstance(e, Exception)}
    for error in list(failed.values())[:1]:
        if not kept:
            raise error
        cause = str(error).partition(". ")[0]
        warn(
            f"Left out {len(failed)} of {counted(len(items), 'item')}, for lack of a band or a "
            f"readable file: {', '.join(list(failed)[:5])}{' and more' * (len(failed) > 5)}. "
            f"In the first, {cause}. --exclude and --platform leave items out quietly."
        )
    return kept


def _footprint(observation: Observation, otherwise: Any) -> Any:
    return shapely.make_valid(shapely.geometry.shape(observation.item.geometry or otherwise))


def newest(observations: Sequence[Observation]) -> list[Observation]:
    """Keep the last processing of each acquisition, since an earlier one would fill its clouds."""

    def age(observation: Observation) -> tuple[Any, ...]:
        item = observation.item
        times = (str(item.properties.get(key, "")) for key in _PROCESSED)
        return observation.overpass, baseline_of(item), *times, item.id

    def repeats(one: Observation, other: Observation) -> bool:
        ours, theirs = (_footprint(each, shapely.Point()) for each in (one, other))
        is_then = abs(acquired(one.item) - acquired(other.item)) < _SAME_TIME
        return is_then and (ours & theirs).area > _SAME_GROUND * (ours | theirs).area

    kept: list[Observation] = []
    for _, group in groupby(sorted(observations, key=age), lambda each: each.overpass):
        later = list(group)[::-1]
        kept += [o for n, o in enumerate(later) if not any(map(partial(repeats, o), later[:n]))]
    return kept


def by_period(
    observations: Sequence[Observation], periods: Sequence[Dates]
) -> list[list[Observation]]:
    grouped = [[o for o in observations if a <= acquired(o.item) < b] for a, b in periods]
    for group, dates in zip(grouped, periods, strict=True):
        if not group:
            raise GeosemiError(
                f"No item is left {describe_dates(dates)}. Widen --datetime, take fewer periods, "
                "or raise --max-cloud-cover."
            )
    return grouped


def trusted(
    observations: list[Observation],
    area: AreaOfInterest,
    keep_clouds: bool,
    allow_mismatch: bool,
    keep_tier_2: bool = False,
) -> list[Observation]:
    """Check one period's items, and leave out a doubtful one where others cover its ground."""
    whole = ground_of(area.grid)
    with thread_pool(threads_for([each.item for each in observations])) as pool:
        checked = list(pool.map(partial(with_checked_offset, area=whole), observations))

    def doubt(found: CheckedOffset) -> str:
        item = found.observation.item
        if item.properties.get("landsat:collection_category") == "T2" and not keep_tier_2:
            return f"{item.id} is of Tier 2, and may be misplaced by pixels (see --keep-tier-2)."
        is_unmasked = not (found.observation.quality or keep_clouds)
        return found.doubt or f"{item.id} has no cloud mask." * is_unmasked

    grounds = [whole & _footprint(found.observation, whole) for found in checked]
    covered = shapely.union_all([g for g, c in zip(grounds, checked, strict=True) if not doubt(c)])
    kept, notes = [], [found.correction for found in checked if found.correction]
    for found, own in zip(checked, grounds, strict=True):
        if doubt(found) and own.difference(covered).area <= _UNCOVERED * own.area:
            notes.append(f"{doubt(found)} It is left out, since other items cover its ground.")
            continue
        if found.doubt:
            fix = "Leave it out with --exclude, or widen --datetime."
            notes.append(refuse(found.doubt, fix, "--allow-mismatch", allow_mismatch))
        elif doubt(found):
            notes.append(f"{doubt(found)} No other item covers its ground, so it is used.")
        kept.append(found.observation)
    warn_all(notes)
    return kept
