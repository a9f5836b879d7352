"""Finds finished runs below some folders, and writes their comparison."""

import logging
from collections.abc import Iterator, Sequence
from typing import Any

from datasets_ingest.errors import GeosemiError, warn_all
from datasets_ingest.schema.file_names import RUN_MARKER, SWEEP_MARKER
from datasets_ingest.storage import uris
from geosemi.artifacts.metrics_file import METRICS, read_report
from geosemi.artifacts.run_dir import RunRecord
from geosemi.artifacts.sweep_dir import SweepDir
from geosemi.figures.sweeps import draw_grid_curves
from geosemi.reports.comparison import Comparison, Run
from geosemi.reports.tables import write_csv

logger = logging.getLogger(__name__)


def compare_runs(folders: Sequence[str], out: str) -> dict[str, Any]:
    found = {run.uri: run for folder in folders for run in _find(folder)}
    runs = {uri: run for uri, run in found.items() if run.report.splits}
    warn_all([f"{uri} has no score, and is left out." for uri in found if uri not in runs])
    if not runs:
        raise GeosemiError("There is no finished run to compare. Give the folders of some.")
    comparison = Comparison.of(list(runs.values()))
    warn_all(comparison.warnings)
    logger.info(f"\n{(markdown := comparison.markdown())}\n")
    records = comparison.records()
    if out:
        uris.write_bytes(uris.join(out, "comparison.md"), f"{markdown}\n".encode())
        rows = [list(record.values()) for record in records]
        write_csv(uris.join(out, "comparison.csv"), list(records[0]), rows)
        logger.info(f"{'Table':<9}{uris.join(out, 'comparison.md')}, and .csv")
        for key, curves in comparison.curves().items():
            figure = uris.join(out, "figures", f"curve_{key}.png")
            uris.write_bytes(figure, draw_grid_curves(key, curves))
            logger.info(f"{'Curve':<9}{figure}")
    return {"rows": records}


def _find(root: str) -> Iterator[Run]:
    """Yield the finished runs below `root`. Of a search only the winner has final scores."""
    files = {entry.uri for entry in uris.list_files(root).values()}
    runs, sweeps = (
        sorted(file.removesuffix(f"/{marker}") for file in files if uris.name(file) == marker)
        for marker in (RUN_MARKER, SWEEP_MARKER)
    )
    if not (runs or sweeps):
        raise GeosemiError(
            f"{root} does not exist, or holds no run. Give a run's or sweep's --out."
        )
    searches = [s for s in map(SweepDir, sweeps) if s.record and s.record.space.search]
    settings = {s.uri: None if s.published is None else s[s.published].settings for s in searches}
    trials = tuple(search.path("trials/") for search in searches)
    for run in (run for run in runs if not run.startswith(trials)):
        finished = uris.join(run, METRICS) in files
        settings[run] = RunRecord.read(uris.join(run, RUN_MARKER)).settings if finished else None
    warn_all([f"{uri} has not finished, and is left out." for uri in settings if not settings[uri]])
    for uri, of_run in settings.items():
        if of_run:
            yield Run(uri, of_run, read_report(uris.join(uri, METRICS)))
