"""The default locations of runs and stores."""

import os
import secrets
from datetime import datetime
from pathlib import Path

import datasets_ingest
import geosemi
from datasets_ingest.layouts import IngestOptions
from datasets_ingest.schema.manifest import digest
from datasets_ingest.storage import uris
from geosemi.settings import DataConfig

STORES = "stores"
PACKAGES = [Path(str(package.__file__)).parent for package in (geosemi, datasets_ingest)]


STORE_GENERATIONS = (5, 4, 3, None)  # the latest first. A new one has raw files ingested anew


def runs_root() -> str:
    return uris.resolve(os.environ.get("GEOSEMI_RUNS") or "runs")


def local_runs_root() -> str:
    """Return the runs' folder if it is local, else ./runs: SQLite cannot live in a bucket."""
    return uris.resolve("runs") if uris.is_remote(runs_root()) else runs_root()


def new_run(recipe: str) -> str:
    return uris.join(runs_root(), f"{recipe}-{datetime.now():%Y%m%d-%H%M%S}-{secrets.token_hex(2)}")


def stores_root(out: str) -> str:
    """Return the stores' folder: beside the runs, and in the bucket if the run is."""
    root = runs_root()
    if uris.is_remote(out) and not uris.is_remote(root):
        root = out.rpartition("/")[0] if out.count("/") > 2 else out
    return uris.join(root, STORES)


def store_for(
    source: str,
    out: str,
    config: DataConfig | None = None,
    generation: int | None = STORE_GENERATIONS[0],
) -> str:
    """Name the store of some raw files. Other ingest options give another store.

    Those of an earlier `generation` are left as they are, for their runs.
    """
    ways = (
        config.model_dump(include=set(IngestOptions._fields), exclude_none=True) if config else {}
    )
    # The hash has the name that the setting had when the first stores were made.
    pairs = (("uncovered" if key == "outside_polygons" else key, way) for key, way in ways.items())
    key = digest(source, *pairs, *filter(None, [generation]))
    return uris.join(stores_root(out), f"{uris.name(source)}-{key[:8]}")
