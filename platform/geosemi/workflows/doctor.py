"""`geosemi doctor`: the same check-up on every node of the cluster."""

import os
import secrets
from collections.abc import Iterator
from contextlib import ExitStack, suppress
from typing import Any

import ray
from ray.exceptions import GetTimeoutError, RayError

from datasets_ingest.errors import GeosemiError, counted
from datasets_ingest.storage import uris
from geosemi.artifacts import paths
from geosemi.console import Terminal
from geosemi.runtime.health_checks import CheckResult, Expected, check_node, versions
from geosemi.runtime.nodes import live_nodes, on_node
from geosemi.runtime.resources import Capacity, NodeGroup
from geosemi.runtime.session import ray_session
from geosemi.tracking.server import TrackingServer

_SECONDS_FOR_A_NODE = 900  # a new one may have to pull the image


def doctor(data: str | None, wake: bool) -> None:
    """Raises if any node has a problem."""
    terminal, runs = Terminal(), paths.runs_root()
    data = data or os.environ.get("GEOSEMI_DATA")
    server, problems = TrackingServer(paths.local_runs_root()), 0
    with ExitStack() as stack:
        expected = Expected(versions(), data and uris.resolve(data), runs, None, server)
        if not uris.is_remote(runs):
            with suppress(GeosemiError):  # the check-up will tell
                uris.write_bytes(
                    probe_file := uris.join(runs, f".doctor-{secrets.token_hex(4)}"), b""
                )
                stack.callback(uris.remove, probe_file)
                expected = expected._replace(probe_file=probe_file)
        stack.enter_context(ray_session(terminal))
        for title, answer in list(_ask_nodes(expected, wake, terminal)):
            name, findings = _findings(answer)
            terminal.say(f"\n{title}{f', {name}' if name else ''}")
            for topic, ok, text in findings:
                terminal.say(f"  {'ok' if ok else 'FIX':<5}{topic:<10}{text}")
                problems += not ok
    if problems:
        raise GeosemiError(f"Found {counted(problems, 'problem')}, marked FIX above.")
    terminal.say("\nNo problem was found.")


def _ask_nodes(expected: Expected, wake: bool, terminal: Terminal) -> Iterator[tuple[str, Any]]:
    capacity = Capacity.of_cluster()
    for node in live_nodes():
        group = NodeGroup(*(int(node["Resources"].get(kind, 0)) for kind in ("CPU", "GPU")))
        title = f"Node {node['NodeManagerAddress']} with {_size(group)}"
        yield title, on_node(node, check_node, expected, group.gpus)
    for group in capacity.most:
        if group.cpus and group._replace(nodes=1) not in capacity.live:
            if wake:
                task = ray.remote(num_cpus=group.cpus, num_gpus=group.gpus, max_calls=1)(check_node)
                yield f"A new node with {_size(group)}", task.remote(expected, group.gpus)
            else:
                terminal.say(f"No node with {_size(group)} is up. --wake starts and checks one.")


def _size(group: NodeGroup) -> str:
    return f"{counted(group.cpus, 'CPU')} and {counted(group.gpus, 'GPU')}"


def _findings(answer: Any) -> tuple[str, list[CheckResult]]:
    try:
        found: tuple[str, list[CheckResult]] = ray.get(answer, timeout=_SECONDS_FOR_A_NODE)
    except GetTimeoutError:
        text = f"It did not answer in {_SECONDS_FOR_A_NODE} s. See `ray status`."
    except RayError as error:
        cause = str(getattr(error, "cause", error)).strip().splitlines()[-1:]
        text = f"geosemi does not run there ({''.join(cause)}). Use the driver's image."
    else:
        return found
    return "", [CheckResult("node", False, text)]
