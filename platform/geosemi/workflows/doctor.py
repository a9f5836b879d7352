"""`geosemi doctor`: the same health checks on this machine, or on every node of the cluster."""

import logging
import os
import secrets
from collections.abc import Iterable
from contextlib import ExitStack, suppress
from itertools import chain
from typing import Any

from datasets_ingest.errors import GeosemiError, counted
from datasets_ingest.storage import uris
from geosemi.artifacts import paths
from geosemi.runtime.executor import Executor, LocalExecutor, Workload, open_executor
from geosemi.runtime.health_checks import CheckResult, Expected, check_node, versions
from geosemi.runtime.resources import Capacity
from geosemi.runtime.scope import command_scope
from geosemi.settings import EngineConfig, parse_settings
from geosemi.tracking.server import TrackingServer

logger = logging.getLogger(__name__)


@command_scope()
def doctor(data: str | None, wake: bool, **settings: Any) -> None:
    """Run the health checks, and raise if any node has a problem."""
    (config,), runs = parse_settings(settings, EngineConfig), paths.runs_root()
    if wake and config.engine == "local":
        raise GeosemiError("--wake asks Ray's autoscaler. Leave --engine local out.")
    data = data or os.environ.get("GEOSEMI_DATA")
    server, problems = TrackingServer(paths.local_runs_root()), 0
    with ExitStack() as stack:
        expected = Expected(versions(), data and uris.resolve(data), runs, None, server)
        if not uris.is_remote(runs):
            with suppress(GeosemiError):  # the checks will tell
                uris.write_bytes(
                    probe_file := uris.join(runs, f".doctor-{secrets.token_hex(4)}"), b""
                )
                stack.callback(uris.remove, probe_file)
                expected = expected._replace(probe_file=probe_file)
        executor = stack.enter_context(open_executor(config, Workload(needs_scheduler=wake)))
        for title, findings in _check(executor, expected, wake):
            logger.info(f"\n{title}")
            for topic, ok, text in findings:
                logger.info(f"  {'ok' if ok else 'FIX':<5}{topic:<10}{text}")
                problems += not ok
    if problems:
        raise GeosemiError(f"Found {counted(problems, 'problem')}, marked FIX above.")
    logger.info("\nNo problem was found.")


def _check(
    executor: Executor, expected: Expected, wake: bool
) -> Iterable[tuple[str, list[CheckResult]]]:
    if isinstance(executor, LocalExecutor):
        (machine,) = Capacity.of_this_machine().live
        name, results = check_node(expected, machine.gpus)
        return [(f"This machine with {machine}, {name}", results)]
    from geosemi.runtime.cluster_checks import check_network, check_nodes

    return chain(check_nodes(expected, wake), check_network())
