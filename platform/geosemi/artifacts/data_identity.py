"""What a run or a sweep records of the data that it began with."""

from typing import NamedTuple


class DataIdentity(NamedTuple):
    """What a run's data must keep for the run to resume."""

    fingerprint: str
    valid_pixels: int | None = None  # a new nodata tag changes only this, and the band statistics
    weak_labels: str | None = None  # the stamp of that map and its legend
