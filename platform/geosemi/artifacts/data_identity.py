"""The check that a run or a sweep resumes on the data that it began with."""

from typing import NamedTuple

from datasets_ingest.errors import GeosemiError


class DataIdentity(NamedTuple):
    """What a run's data must keep for the run to resume."""

    fingerprint: str
    valid_pixels: int | None = None  # a new nodata tag changes only this, and the band statistics


def check_same_data(out: str, source: str, data: DataIdentity, recorded: DataIdentity) -> None:
    if data.fingerprint != recorded.fingerprint:
        raise GeosemiError(
            f"{out} holds a run on other data: the pixels, labels or splits of {source} differ. "
            "Choose another --out."
        )
    if recorded.valid_pixels not in (None, data.valid_pixels):
        raise GeosemiError(
            f"{out} holds a run on other data: the nodata of {source} has changed, and with it "
            "the band statistics. Choose another --out."
        )
