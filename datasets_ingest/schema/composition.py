"""How a model's bands are made from a user's files. Stores and models keep this."""

from datetime import date
from typing import Literal

from datasets_ingest.storage.documents import Record

SLOPE = "slope"


class CloudMask(Record):
    band: str | None = None  # None: it is in files of its own
    values: tuple[int, ...] = ()  # that are masked. None listed: all but 0


class Composition(Record):
    """The bands are each step's variables and indices, then the static bands, layers and slope."""

    dates: Literal["series", "separate"] | None = None
    bands: tuple[str, ...] = ()  # of the imagery, at one date
    dtype: str = ""  # of those
    empty: tuple[str, ...] = ()  # bands that are left out
    steps: tuple[str, ...] = ()  # the dates of a series, or `period N`
    middles: tuple[str, ...] = ()  # the dates of those periods, where the files say
    static: tuple[str, ...] = ()  # bands of a series that have no date
    indices: tuple[str, ...] = ()
    layers: tuple[tuple[str, int], ...] = ()  # each one's name, and its number of bands
    cloud_mask: CloudMask | None = None
    fills: tuple[tuple[str, float], ...] = ()  # the bands whose gaps get a value, and that value

    @property
    def variables(self) -> tuple[str, ...]:
        left_out = (*self.empty, self.cloud_mask and self.cloud_mask.band)
        return tuple(name for name in self.bands if name not in left_out)

    @property
    def spectral_indices(self) -> tuple[str, ...]:
        return tuple(name for name in self.indices if name != SLOPE)

    @property
    def dated_names(self) -> tuple[str, ...]:
        return (*self.variables, *self.spectral_indices)

    @property
    def layer_bands(self) -> tuple[str, ...]:
        return tuple(
            f"{name} {band + 1}" if count > 1 else name
            for name, count in self.layers
            for band in range(count)
        )

    @property
    def undated_names(self) -> tuple[str, ...]:
        return (*self.static, *self.layer_bands, *[SLOPE] * (SLOPE in self.indices))

    @property
    def names(self) -> tuple[str, ...]:
        steps = self.steps or ("",)
        dated = (f"{name} {step}".strip() for step in steps for name in self.dated_names)
        return (*dated, *self.undated_names)

    @property
    def has_periods(self) -> bool:
        return bool(self.steps) and self.steps[0].startswith("period")

    @property
    def days(self) -> list[int]:
        """The steps, as `date.toordinal` counts them, or their numbers from 0."""
        if self.has_periods:
            return list(range(len(self.steps)))
        return [date.fromisoformat(step).toordinal() for step in self.steps]

    @property
    def is_plain(self) -> bool:
        """Whether an image is read just as it is."""
        return not any(
            (self.empty, self.steps, self.indices, self.layers, self.cloud_mask, self.fills)
        )
