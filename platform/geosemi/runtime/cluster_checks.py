"""Runs the health checks on every node of a Ray cluster."""

import logging
from collections.abc import Iterator
from typing import Any

import ray
from ray.exceptions import GetTimeoutError, RayError

from geosemi.runtime.health_checks import CheckResult, Expected, check_node
from geosemi.runtime.nodes import cluster_capacity, live_nodes, on_node
from geosemi.runtime.resources import NodeGroup

logger = logging.getLogger(__name__)

_SECONDS_FOR_A_NODE = 900  # a new one may have to pull the image


def check_nodes(expected: Expected, wake: bool) -> Iterator[tuple[str, list[CheckResult]]]:
    """Yield each node's title and results. `wake` also starts a node of each absent kind."""
    for title, answer in list(_ask_nodes(expected, wake)):
        name, results = _findings(answer)
        yield f"{title}, {name}" if name else title, results


def _ask_nodes(expected: Expected, wake: bool) -> Iterator[tuple[str, Any]]:
    capacity = cluster_capacity()
    for node in live_nodes():
        group = NodeGroup(*(int(node["Resources"].get(kind, 0)) for kind in ("CPU", "GPU")))
        title = f"Node {node['NodeManagerAddress']} with {group}"
        yield title, on_node(node, check_node, expected, group.gpus)
    for group in capacity.most:
        if group.cpus and group._replace(nodes=1) not in capacity.live:
            if wake:
                task = ray.remote(num_cpus=group.cpus, num_gpus=group.gpus, max_calls=1)(check_node)
                yield f"A new node with {group}", task.remote(expected, group.gpus)
            else:
                logger.info(f"No node with {group} is up. --wake starts and checks one.")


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
