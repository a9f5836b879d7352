"""The nodes of a cluster, and the check that each reaches the data and the results."""

import math
import os
import secrets
from collections.abc import Callable, Sequence
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import psutil
import ray
from ray.exceptions import RayError
from ray.util.scheduling_strategies import NodeAffinitySchedulingStrategy

from datasets_ingest.errors import GeosemiError
from datasets_ingest.storage import uris
from geosemi.runtime.resources import SCALES_TO, Capacity, NodeGroup, declared_groups

_SAMPLED_INPUTS = 8
_NETWORK_FILE_SYSTEMS = ("nfs", "cifs", "smb", "lustre", "ceph", "gpfs", "beegfs", "weka", "fuse")
_FIX = "Use an s3:// URI, or a folder that every node mounts at the same path."


def live_nodes() -> list[Any]:
    return [node for node in ray.nodes() if node["Alive"]]


def this_node() -> Any:
    here = ray.get_runtime_context().get_node_id()
    return next(node for node in ray.nodes() if node["NodeID"] == here)


def cluster_capacity() -> Capacity:
    """Count the nodes that are up, and those that the autoscaler may add."""
    sizes = [node["Resources"] for node in live_nodes()]
    live = [NodeGroup(int(size.get("CPU", 0)), int(size.get("GPU", 0))) for size in sizes]
    most = declared_groups(os.environ.get(SCALES_TO, ""))
    kinds = {group._replace(nodes=1) for group in most}
    most += [node for node in live if node not in kinds]  # such as the head
    return Capacity(live, most, this_node()["Resources"].get("memory", math.inf))


def on_node(node: Any, work: Callable[..., Any], *arguments: Any) -> Any:
    """Start a task on a node without waiting for a free CPU. Its process ends with it."""
    there: Any = NodeAffinitySchedulingStrategy(node["NodeID"], soft=False)
    return ray.remote(num_cpus=0, max_calls=1, scheduling_strategy=there)(work).remote(*arguments)


def prepare_nodes(inputs: Sequence[str], outputs: Sequence[str]) -> None:
    """Raise if a node that could get work cannot read `inputs` or write to `outputs`."""
    here, capacity = this_node()["NodeID"], cluster_capacity()
    others = [n for n in live_nodes() if n["NodeID"] != here and n["Resources"].get("CPU")]
    if not others and sum(group.nodes for group in capacity.most) == 1:
        return
    sampled = inputs[:: -(-len(inputs) // _SAMPLED_INPUTS)] if inputs else ()
    files = [uris.split_archive(uri)[0] for uri in sampled]
    if others:
        _ask(others, files, outputs)
    else:
        for path in (uri for uri in (*files, *outputs) if not uris.is_remote(uri)):
            if not is_on_the_network(path):
                raise GeosemiError(
                    f"{path} is on this node's own disk, which the nodes that the autoscaler "
                    f"starts cannot see. {_FIX}"
                )
    _keep_ray_data_here()


def is_on_the_network(path: str) -> bool:
    mounts = [
        mount
        for mount in psutil.disk_partitions(all=True)
        if Path(path).resolve().is_relative_to(mount.mountpoint)
    ]
    innermost = max(reversed(mounts), key=lambda mount: len(mount.mountpoint))
    return innermost.fstype.startswith(_NETWORK_FILE_SYSTEMS)


def _ask(nodes: Sequence[Any], inputs: Sequence[str], outputs: Sequence[str]) -> None:
    with ExitStack() as stack:
        # A folder of that name may be on every node, and yet be another one.
        probe_files = {uri: uri for uri in inputs} | {
            uri: _write_probe_file(uri, stack) for uri in outputs
        }
        answers = [on_node(node, _first_problem, probe_files) for node in nodes]
        for node, answer in zip(nodes, answers, strict=True):
            name = node["NodeManagerHostname"]
            try:
                problem = ray.get(answer)
            except RayError as error:
                if not any(other["NodeID"] == node["NodeID"] for other in live_nodes()):
                    continue
                problem = "geosemi does not run there. `geosemi doctor` says why."
                raise GeosemiError(f"On the node {name}, {problem}") from error
            if problem:
                raise GeosemiError(f"On the node {name}, {problem}")


def _write_probe_file(output: str, stack: ExitStack) -> str:
    if uris.is_remote(output):
        return output
    folder = next(path for path in (Path(output), *Path(output).parents) if path.is_dir())
    probe_file = str(folder / f".geosemi-{secrets.token_hex(4)}")
    uris.write_bytes(probe_file, b"")
    stack.callback(uris.remove, probe_file)
    return probe_file


def _first_problem(probe_files: dict[str, str]) -> str | None:
    for uri, probe_file in probe_files.items():
        if not uris.is_remote(uri):
            if not os.path.exists(probe_file):
                return f"{uri} is not there: it is on the driver's own disk. {_FIX}"
            continue
        try:
            uris.check_access(uri)
        except GeosemiError as error:
            return f"{error} Set the credentials on every node: a job does not pass keys on."
    return None


def _keep_ray_data_here() -> None:
    """Start Ray Data's helper actors on this node: it fails if their node is lost."""
    import ray.data

    first = ray.data.from_items([0])
    first.context.enable_progress_bars = False
    list(first.iter_rows())
