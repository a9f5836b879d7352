import pytest

from datasets_ingest.errors import GeosemiError
from datasets_ingest.storage import retry
from datasets_ingest.storage.retry import (
    RETRY_SECONDS,
    TransientReadError,
    UnreachableError,
    with_retries,
)
from geosemi.runtime.nodes import is_on_the_network


@pytest.mark.parametrize(
    ("seconds", "error", "tries"),
    [
        ("", UnreachableError, 1),
        ("9999", UnreachableError, 10),
        ("9999", TransientReadError, 3),
        ("9999", GeosemiError, 1),
    ],
)
def test_an_outage_is_waited_for_but_not_a_damaged_file(monkeypatch, seconds, error, tries):
    monkeypatch.setenv(RETRY_SECONDS, seconds)
    monkeypatch.setattr(retry, "_LONGEST_PAUSE", 0)
    calls = []

    @with_retries
    @with_retries
    def read():
        calls.append(None)
        if len(calls) < 10:
            raise error("away")
        raise GeosemiError("back")

    with pytest.raises(GeosemiError, match="back" if tries == 10 else "away"):
        read()
    assert len(calls) == tries


def test_a_bad_patience_is_refused(monkeypatch):
    monkeypatch.setenv(RETRY_SECONDS, "5 min")
    with pytest.raises(GeosemiError, match="whole number of seconds"):
        retry.retry_seconds()


def test_a_local_folder_is_not_taken_for_a_shared_one():
    assert not is_on_the_network("/dev/shm/not/yet/made")
