"""Composes a data set's scenes, and gives each only the labels of its time."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from itertools import pairwise

from datasets_ingest.errors import GeosemiError, warn
from datasets_ingest.labels.times import Period, Span, label_times, time_fields
from datasets_ingest.labels.vectors import VectorSource
from datasets_ingest.layouts.base import Inventory, Scene
from datasets_ingest.layouts.composing import Composer
from datasets_ingest.layouts.grounds import by_ground
from datasets_ingest.layouts.series import REACH, period_days, planes_of, times_of
from datasets_ingest.rasters.sources import Composed, ImageSource, is_series
from datasets_ingest.schema.dates import date_of_path, iso, years_later
from datasets_ingest.schema.manifest import Bands

_YEAR = 366
_NEAR = 183  # days, by which a label of one day may miss its imagery


def ask_if_series(scenes: Sequence[Scene], need_labels: bool = True) -> None:
    """Raise if files of several dates show one ground, and share their labels."""
    sharing: dict[object, dict[str, ImageSource]] = {}
    for scene in scenes:
        if date_of_path(scene.image.uri) and (scene.mask or not need_labels):
            sharing.setdefault(scene.mask, {})[scene.image.uri] = scene.image
    for images in (own for own in sharing.values() if len({*map(date_of_path, own)}) > 1):
        for group in by_ground(images):
            if len(dated := [*{date_of_path(uri): uri for uri in group}.values()]) > 1:
                raise GeosemiError(
                    f"{dated[0]} and {dated[1]} show one ground on different dates, and share "
                    "their labels. Give --dates series if they are one time series, which gets one "
                    "map, or --dates separate if each is a scene of its own."
                )


def compose(inventory: Inventory, composer: Composer, model: Bands | None) -> Inventory:
    images = [scene.image for scene in inventory.scenes]
    options = composer.options
    is_dated = options.dates or any(is_series(i) or date_of_path(i.uri) for i in images)
    fields, times = _label_times(inventory, options.date_field) if is_dated else ({}, [])
    how = composer.for_model(model) if model else composer.choose(images, _season(times, images))
    made = composer.apply(how, images) if how else [[image] for image in images]
    pairs = zip(inventory.scenes, made, strict=True)
    scenes = [scene._replace(image=image) for scene, own in pairs for image in own]
    if times and any(periods := _periods([scene.image for scene in scenes])):
        _check_some_apply(times, [*filter(None, periods)], next(iter(fields.items())))
        scenes = [
            _of_its_time(s, period, fields) for s, period in zip(scenes, periods, strict=True)
        ]
    return replace(inventory, scenes=scenes, composition=how)


def _label_times(
    inventory: Inventory, wanted: str | None
) -> tuple[dict[VectorSource, tuple[str, ...]], list[Span]]:
    fields, times = {}, list[Span]()
    for source in (source for source in inventory.vector_sources if source.layer):
        from datasets_ingest.labels.vector_files import open_vectors

        with open_vectors(source.files) as file:
            own = time_fields(source.uri, file.layers[source.layer].fields, wanted)
        if own:
            fields[source] = own
            times += filter(None, label_times(source.files, source.layer, own).values())
    return fields, times


def _season(labels: Sequence[Span], images: Sequence[ImageSource]) -> Span | None:
    """Find the time that most labels hold for, if a series is much longer than that."""
    if not labels or not (isinstance(images[0], Composed) and is_series(images[0])):
        return None
    first, *_, last = times_of(planes_of(images[0]))
    inside = [span for span in labels if first - _NEAR < span[0] and span[1] < last + _NEAR]
    if spans := [span for span in inside if 2 * REACH < span[1] - span[0] < last - first - REACH]:
        return Counter(spans).most_common(1)[0][0]
    years = Counter(int(start - first) // _YEAR for start, _ in inside if first <= start <= last)
    are_years = len(years) > 1 and years.most_common(2)[1][1] > len(labels) / 10
    return (int(first), years_later(first, 1)) if are_years and last - first > _YEAR else None


def _span(image: ImageSource) -> tuple[int, int] | None:
    if isinstance(image, Composed) and (days := image.composition.days):
        if image.composition.has_periods:
            return (days[0], days[-1]) if (days := period_days(image)) else None
        return years_later(days[0], image.years), years_later(days[-1], image.years)
    return (int(day), int(day)) if (day := date_of_path(image.uri)) else None


def _periods(images: Sequence[ImageSource]) -> list[Period | None]:
    spans = {image.uri: span for image in images if (span := _span(image))}
    periods = {}
    for group in by_ground({image.uri: image for image in images if image.uri in spans}):
        own = sorted({spans[uri] for uri in group})
        borders = [0, *((one[1] + other[0]) / 2 for one, other in pairwise(own)), 1e9]
        for uri in group:
            (first, last), place = spans[uri], own.index(spans[uri])
            near = max(borders[place], first - _NEAR), min(borders[place + 1], last + _NEAR)
            periods[uri] = Period(first, last, *near)
    return [periods.get(image.uri) for image in images]


def _check_some_apply(
    labels: Sequence[Span], periods: Sequence[Period], example: tuple[VectorSource, tuple[str, ...]]
) -> None:
    distinct, (source, fields) = set(periods), example
    lost = sum(n for span, n in Counter(labels).items() if not any(p.has(span) for p in distinct))
    first, last = min(p.first for p in distinct), max(p.last for p in distinct)
    cause = (
        f"By the field {' and '.join(fields)} of {source.uri}, {lost:,} of {len(labels):,} dated "
        f"labels are of another time than the imagery, which is from {iso(first)} to {iso(last)}."
    )
    if lost == len(labels):
        raise GeosemiError(f"{cause} Add imagery of their time, or give --date-field none.")
    if lost:
        warn(f"{cause} They are left out, unless you give --date-field none.")


def _of_its_time(
    scene: Scene, period: Period | None, fields: dict[VectorSource, tuple[str, ...]]
) -> Scene:
    if not scene.vectors or not period:
        return scene
    sources = tuple(s._replace(time_fields=fields.get(s, ())) for s in scene.vectors.sources)
    return scene.with_vectors(scene.vectors._replace(sources=sources, period=period))
