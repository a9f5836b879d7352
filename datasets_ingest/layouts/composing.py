"""Decides how images become a model's bands, and gives each image its layers."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from datasets_ingest.errors import GeosemiError, warn
from datasets_ingest.labels.times import Span
from datasets_ingest.layouts.base import IngestOptions
from datasets_ingest.layouts.dfc2022 import ELEVATION, heights_beside
from datasets_ingest.layouts.grounds import header_of
from datasets_ingest.layouts.layer_files import Files, LayerFiles, clouds_by_time, under_each
from datasets_ingest.layouts.series import (
    choose_steps,
    has_times,
    period_days,
    planes_of,
    seasons_of,
    times_of,
    with_times,
)
from datasets_ingest.rasters.composed import ComposedReader
from datasets_ingest.rasters.imagery import open_image
from datasets_ingest.rasters.sources import Composed, ImageSource, Part, band_parts, is_series
from datasets_ingest.rasters.time_gaps import Values
from datasets_ingest.schema.bands import choose_bands
from datasets_ingest.schema.composition import Composition
from datasets_ingest.schema.dates import date_of_path, iso
from datasets_ingest.schema.file_names import stem
from datasets_ingest.schema.manifest import Bands, digest
from datasets_ingest.schema.sensors import Product

_SURVEYED, _ACROSS, _SIDE = 4, 4, 48  # images, and the windows that are read of each
_SLIVER = 0.05  # of the ground: bands end in slightly different places at a swath's edge
_LEAST_BANDS = 4  # with fewer, one that is missing leaves too little


class Composer(NamedTuple):
    options: IngestOptions
    files: LayerFiles
    allow_mismatch: bool | None = None

    def choose(self, images: Sequence[ImageSource], season: Span | None) -> Composition | None:
        """Decide from the flags and from a sample of the pixels. None: the images as they are."""
        options, first = self.options, images[0]
        how = Composition(
            dates=options.dates,
            layers=tuple(
                (name, len(header_of(files[0][0])[1]))
                for name, files in self._layer_files([first], self._layer_names).items()
            ),
        )
        if is_series(first) or (options.dates and has_times(first)):
            planes = planes_of(_as_composed(first))
            bands, static = (
                tuple(dict.fromkeys(p.variable for p in planes if (p.time is None) == is_static))
                for is_static in (False, True)
            )
            how = how.model_copy(update={"bands": bands, "static": static})
        elif how.is_plain and not (options.index or self.files.cloud_mask or _may_have_gaps(first)):
            return how if how.dates else None
        else:
            how = how.model_copy(update={"bands": header_of(first)[1]})
        if is_series(first):
            every = {each: planes_of(each) for each in map(_as_composed, images)}
            how = how.model_copy(update={"dates": "series", "steps": choose_steps(every, season)})
            if how.has_periods:
                middles = map(iso, period_days(_as_composed(first)))
                how = how.model_copy(update={"middles": tuple(middles)})
        if (mask := self.files.cloud_mask) and mask.band:
            (position, *_) = choose_bands(first.uri, how.bands, mask.band, "--cloud-mask")
            mask = mask.model_copy(update={"band": how.bands[position]})
        how = how.model_copy(update={"cloud_mask": mask, "indices": self._indices(how)})
        for name in (n for n in how.names if how.names.count(n) > 1 and not how.is_plain):
            raise GeosemiError(
                f"{first.uri} would have the band {name} twice. Give the --layer another name."
            )
        how = self._surveyed(how, images)
        return how if how.dates or not how.is_plain else None

    def _indices(self, how: Composition) -> tuple[str, ...]:
        """List those to compute. The imagery may have one as a band already."""
        wanted = dict.fromkeys((self.options.index or "").lower().replace(",", " ").split())
        present = {name.lower() for name in (*how.bands, *how.static, *dict(how.layers))}
        return tuple(name for name in wanted if name not in present)

    @property
    def _layer_names(self) -> list[str]:
        return [*dict.fromkeys([*self.files.layers, *[ELEVATION] * bool(self.options.elevation)])]

    def _layer_files(
        self, images: Sequence[ImageSource], names: Sequence[str]
    ) -> dict[str, list[Files]]:
        found = {}
        for name in names:
            if files := self.files.layers.get(name):
                found[name] = [*map(tuple, under_each(images, files))]
            elif name == ELEVATION and (beside := heights_beside(images)):
                found[name] = [(file,) for file in beside]
            else:
                raise GeosemiError(f"The model takes the layer {name}. Give --layer {name}=FILE.")
            for image, own in zip(images, found[name], strict=True):
                if not own:
                    raise GeosemiError(
                        f"The layer {name}, such as {self.files.layers[name][0].uri}, does not "
                        f"reach {image.uri}. Give one that covers it, and check both CRSs."
                    )
        return found

    def apply(
        self, how: Composition, images: Sequence[ImageSource]
    ) -> Sequence[Sequence[ImageSource]]:
        """Return what each image becomes: one for each year of a series, or each separate date."""
        if not how.is_plain:
            return self._composed(how, images)
        return [self._composed(how, [i])[0] if _is_stack(how, i) else [i] for i in images]

    def _composed(self, how: Composition, images: Sequence[ImageSource]) -> list[list[Composed]]:
        named = self._layer_files(images, [name for name, _ in how.layers])
        has_clouds = how.cloud_mask and not how.cloud_mask.band
        clouds = under_each(images, self.files.clouds) if has_clouds else None
        found: list[list[Composed]] = []
        for number, image in enumerate(images):
            layers = tuple(files[number] for files in named.values())
            whole = _as_composed(image)._replace(composition=how, layers=layers)
            found.append([])
            for part in self._in_time(whole, _is_stack(how, image)):
                if clouds:
                    times = part.times or [date_of_path(image.uri) or 0]
                    masks = clouds_by_time(image.uri, times, clouds[number])
                    part = part._replace(clouds=masks)
                found[-1].append(part._replace(stamp=digest(part)))
        return found

    def _in_time(self, image: Composed, is_stack: bool) -> Iterator[Composed]:
        if image.composition.steps:
            yield from seasons_of(image, planes_of(image), image.composition, self.allow_mismatch)
        elif is_stack:
            planes, base = planes_of(image), f"{image.uri.rpartition('/')[0]}/{stem(image.uri)}"
            for time in times_of(planes):
                name = f"period_{time + 1:g}" if planes[0].is_period else iso(time)
                yield with_times(image, planes, [time])._replace(uri=f"{base}_{name}.bands")
        else:
            yield image

    def _surveyed(self, how: Composition, images: Sequence[ImageSource]) -> Composition:
        """Find the empty bands, those with gaps of their own, and what to fill gaps with."""
        some = images[:: -(-len(images) // _SURVEYED)]
        samples = []
        for image in (own[0] for own in self._composed(how, some)):
            try:
                samples.append(self._sample(image))
            except GeosemiError:
                if not how.is_plain:  # else ingest reports it, with all that it knows
                    raise
        if not samples:
            return how
        dated, undated = (np.concatenate([s[i] for s in samples], axis=1) for i in (0, 1))
        gaps, count = np.isnan(dated), len(how.variables)
        shown = 2 * gaps[:count].sum(axis=0) <= count
        empty = [
            n for n, own in zip(how.variables, gaps, strict=False) if own.all() and shown.any()
        ]
        if empty:
            warn(f"{images[0].uri} has no value in {', '.join(empty)}, so these are left out.")
        lost = gaps[:, shown][~np.isin(how.dated_names, empty)]
        is_patchy = not how.steps and lost.size and lost.any(axis=0).mean() > _SLIVER
        means = {
            name: float(f"{np.nanmean(values):.3g}")  # rounded, so that few new tiles change it
            for name, values in zip(
                (*how.dated_names, *how.undated_names), [*dated, *undated], strict=True
            )
            if not np.isnan(values).all()
        }
        for name in (name for name in how.undated_names if name not in means):
            raise GeosemiError(f"{name} has no value on {images[0].uri}. Check that layer's file.")
        patchy = [n for n, own in zip(how.dated_names, gaps, strict=True) if own[shown].any()]
        filled = [*(n for n in patchy if is_patchy and n in means), *how.undated_names]
        fills = tuple((name, means[name]) for name in filled)
        return how.model_copy(
            update={"empty": tuple(empty), "fills": fills, "dtype": samples[0][2]}
        )

    def _sample(self, image: ImageSource) -> tuple[Values, Values, str]:
        """Read (bands, N) of the dated and of the undated bands, and the imagery's type."""
        with open_image(image, reading=self.options.reading._replace(masks_border=False)) as reader:
            assert isinstance(reader, ComposedReader)
            windows = reader.box.spread_squares(_ACROSS, _SIDE)
            dated = [reader.observed(window).swapaxes(0, 1) for window in windows]
            undated = [reader.undated(window) for window in windows]
            return _in_rows(dated), _in_rows(undated), reader.image_dtype.name

    def for_model(self, bands: Bands) -> Composition | None:
        """Check the flags against what a model remembers. A cloud mask may replace its own."""
        options, how = self.options, bands.composition
        known = how or Composition()
        known = known if known.bands else known.model_copy(update={"bands": bands.names})
        given: Mapping[str, Sequence[str]] = {
            "--layer": [*self.files.layers.keys() - dict(known.layers)],
            "--index": [*{*self._indices(known)} - {*known.indices}],
            "--dates": ["series"] * (options.dates == "series" and not known.steps)
            + ["separate"] * (options.dates == "separate" and bool(known.steps)),
        }
        for flag, extra in given.items():
            if extra:
                raise GeosemiError(
                    f"The model was not trained with {flag} {extra[0]}. Leave it out."
                )
        own, mask = known.cloud_mask, self.files.cloud_mask
        if own and not own.band and not mask and not options.keep_clouds:
            raise GeosemiError(
                "The model was trained with cloud masks in files of their own. Give --cloud-mask "
                "those of this imagery, or --keep-clouds if it has none."
            )
        if not (mask or (own and options.keep_clouds) or options.dates):
            return how
        mask = mask or (None if options.keep_clouds else own)
        if mask and own and not mask.values and bool(mask.band) == bool(own.band):
            mask = mask.model_copy(update={"values": own.values})
        unused = (own.band,) if own and own.band and own.band != (mask and mask.band) else ()
        changes = {"cloud_mask": mask, "empty": (*known.empty, *unused)}
        return known.model_copy(update=changes | {"dates": known.dates or options.dates})


def _is_stack(how: Composition, image: ImageSource) -> bool:
    return how.dates == "separate" and has_times(image)


def _as_composed(image: ImageSource) -> Composed:
    if isinstance(image, Composed) and not band_parts(image):
        return image
    return Composed(image.uri, image.stamp, (Part(image),))


def _in_rows(windows: Sequence[Values]) -> Values:
    return np.concatenate([w.reshape(len(w), np.prod(w.shape[1:])) for w in windows], axis=1)


def _may_have_gaps(image: ImageSource) -> bool:
    """Tell whether one band can lack what the others have. In 8 bits, nodata needs them all."""
    with suppress(GeosemiError):  # ingest reports it
        if not isinstance(image, Product):
            with open_image(image) as reader:
                return len(reader.band_names) >= _LEAST_BANDS and reader.dtype != np.uint8
    return False
