"""How workers tell the driver about their progress."""

from collections.abc import Iterator
from contextlib import contextmanager

import ray
from ray.util.queue import Queue
from ray.util.scheduling_strategies import NodeAffinitySchedulingStrategy


@contextmanager
def event_queue() -> Iterator[Queue]:
    """On the driver's node, so that it outlives any worker's. Put only plain types in it: its
    process would import the module of anything else, and with that torch."""
    here = NodeAffinitySchedulingStrategy(ray.get_runtime_context().get_node_id(), soft=False)
    events = Queue(actor_options={"num_cpus": 0, "scheduling_strategy": here})
    try:
        yield events
    finally:
        events.shutdown(force=True)
