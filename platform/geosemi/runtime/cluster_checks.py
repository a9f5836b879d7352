"""Runs the health checks on every node of a Ray cluster."""

import logging
from collections.abc import Iterator
from typing import Any

import ray
from ray.exceptions import GetTimeoutError, RayError

from geosemi.runtime.health_checks import CheckResult, Expected, attempt, check_node
from geosemi.runtime.nodes import cluster_capacity, live_nodes, on_node
from geosemi.runtime.ray_executor import last_line
from geosemi.runtime.resources import NodeGroup, TrainPlan

logger = logging.getLogger(__name__)

_SECONDS_FOR_A_NODE = 900  # a new one may have to pull the image


def check_nodes(expected: Expected, wake: bool) -> Iterator[tuple[str, list[CheckResult]]]:
    """Yield each node's title and results. `wake` also starts a node of each absent kind."""
    for title, answer in list(_ask_nodes(expected, wake)):
        name, results = _findings(answer)
        yield f"{title}, {name}" if name else title, results


def check_network() -> Iterator[tuple[str, list[CheckResult]]]:
    """Run an all-reduce over the free GPUs, or without any over the nodes with CPUs."""
    capacity, free = cluster_capacity(), ray.available_resources()
    gpu = any(group.gpus for group in capacity.live)
    nodes = sum(group.cpus > 0 for group in capacity.live)
    workers = int(free.get("GPU", 0) if gpu else min(nodes, free.get("CPU", 0)))
    if workers < 2:
        if nodes > 1 or sum(group.gpus for group in capacity.live) > 1:
            logger.info(
                f"\nAn all-reduce needs two free {'GPUs' if gpu else 'nodes'}: not checked."
            )
        return
    from geosemi.runtime.collectives import all_reduce_bandwidth

    def measure() -> str:
        plan = TrainPlan(workers, gpu, threads=1, worker_cpus=0.25, readers=0, reader_cpus=0)
        return f"all-reduce at {all_reduce_bandwidth(plan):.3g} Gbit/s"

    yield f"Between {workers} {'GPUs' if gpu else 'nodes'}", [attempt("network", measure)]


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
        text = f"geosemi does not run there ({last_line(error)}). Use the driver's image."
    else:
        return found
    return "", [CheckResult("node", False, text)]
