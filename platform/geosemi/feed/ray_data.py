"""One training worker's batches, read in parallel by Ray Data tasks.

Each worker runs a pipeline of its own for its slots. Ray Train's splitting of one dataset deals
out whole blocks, which would tie a worker's samples to the block size.
"""

import warnings
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import ray
import ray.data
from numpy.typing import NDArray
from rasterio.errors import NotGeoreferencedWarning

from geosemi.feed.blocks import Block, Feed, read_block
from geosemi.samples import ReadSteps

# Ray Data plans every block before it yields the first, so a long run is a chain of datasets.
_BLOCKS_A_DATASET = 512


@dataclass(frozen=True)
class RayDataFeed(Feed):
    reader_cpus: float
    callbacks: Sequence[type] = ()  # for Ray Data's executor

    def blocks(self, rank: int, steps: range) -> Iterator[Block]:
        shared, block_steps = ray.put((self.source, self.workers)), self.block_steps
        span = block_steps * _BLOCKS_A_DATASET
        for start in range(0, len(steps), span):
            dataset = self._dataset(shared, rank, steps[start : start + span], block_steps)
            yield from dataset.iter_batches(batch_size=None, prefetch_batches=1)

    def _dataset(self, shared: Any, rank: int, steps: range, block_steps: int) -> ray.data.Dataset:
        blocks = -(-len(steps) // block_steps)
        # Not range(): its own tasks would ask for a whole CPU, which a laptop cannot spare.
        numbers = ray.data.from_items(list(range(blocks)), override_num_blocks=blocks)
        dataset = numbers.map_batches(
            _read_block,  # type: ignore[arg-type]  # Ray's annotation forgets fn_args
            batch_size=None,
            fn_args=([shared], rank, steps, block_steps),
            compute=ray.data.TaskPoolStrategy(size=self.readers),
            num_cpus=self.reader_cpus,
        )
        dataset.context.enable_progress_bars = False
        dataset.context.custom_execution_callback_classes = list(self.callbacks)
        options = dataset.context.execution_options
        options.preserve_order = True
        # Left alone, readers run ahead until the object store is full.
        ahead = 3 * (self.readers + 2) * block_steps * self.step_bytes
        options.resource_limits = options.resource_limits.copy(object_store_memory=ahead)
        return dataset


@lru_cache(maxsize=4)
def _open_feed(shared: Any) -> tuple[ReadSteps, int]:
    """Open the source once in each reader process, which keeps its files open between tasks."""
    source, workers = ray.get(shared)
    warnings.simplefilter("ignore", NotGeoreferencedWarning)  # readers do not ask for it
    return source.open(), workers


def _read_block(
    numbers: dict[str, NDArray[Any]], shared: list[Any], rank: int, steps: range, block_steps: int
) -> Block:
    read, workers = _open_feed(shared[0])
    mine = [
        step for n in numbers["item"] for step in steps[n * block_steps : (n + 1) * block_steps]
    ]
    return read_block(read, mine, rank, workers)
