"""`geosemi compare`: tabulate the means and standard deviations of finished runs over seeds."""

from datasets_ingest.storage import uris
from geosemi.artifacts.guards import check_outputs
from geosemi.artifacts.result import Result
from geosemi.reports.compare_runs import compare_runs
from geosemi.runtime.scope import command_scope


@command_scope()
def compare(*runs: uris.Location, out: uris.Location | None = None) -> Result:
    """Tabulate finished runs, with the mean and standard deviation over seeds.

    Args:
        *runs: Runs, sweeps, or folders that hold them.
        out: A folder for `comparison.md` and `comparison.csv`. Default: the table is only logged.

    Returns:
        The table, under `rows`.
    """
    folder = uris.resolve(out) if out else ""
    if folder:
        check_outputs(folder)
    return Result(folder, compare_runs([uris.resolve(run) for run in runs], folder))
