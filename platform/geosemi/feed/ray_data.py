"""One training worker's batches, read in parallel by Ray Data tasks.

Each worker runs a pipeline of its own for its slots. Ray Train's splitting of one dataset deals
out whole blocks, which would tie a worker's samples to the block size.
"""

import time
from collections.abc import Iterator
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import numpy as np
import ray
import ray.data
from numpy.typing import NDArray
from ray.data._internal.execution import streaming_executor_state
from ray.data._internal.execution.execution_callback import ExecutionCallback

from geosemi.feed.reader import RawBatch, ReadSteps, SampleSource, Windows

_BLOCK_BYTES = 32 << 20
_MAX_BLOCK_STEPS = 64
# Ray Data plans every block before it yields the first, so a long run is a chain of datasets.
_BLOCKS_A_DATASET = 512
_SECONDS_A_ROUND, _LONGEST_ROUND = 0.02, 0.25


class _SchedulerPacing(ExecutionCallback):
    """Ray Data's scheduler gets quick rounds while we wait for it, and slow ones once it is ahead.

    Left alone, it lets a finished reader idle for up to 0.1 s, and spins when none is running. It
    lives in the training process, where that takes a whole core and the interpreter lock.
    """

    _last_round = 0.0

    def before_execution_starts(self, executor: object) -> None:
        streaming_executor_state.WAIT_FOR_TASK_COMPLETION_TIMEOUT_S = _SECONDS_A_ROUND

    def on_execution_step(self, executor: Any) -> None:
        ready = len(executor._output_node[1].output_queue)
        length = min(_LONGEST_ROUND, _SECONDS_A_ROUND * ready**2 + 0.002)
        time.sleep(max(0.0, self._last_round + length - time.monotonic()))
        self._last_round = time.monotonic()


@dataclass(frozen=True)
class Feed:
    source: SampleSource
    workers: int
    readers: int  # tasks at a time, for each worker
    reader_cpus: float

    @property
    def labelled_share(self) -> int:
        return self.source.batch_size // self.workers

    @property
    def step_bytes(self) -> int:
        return self.source.step_bytes // self.workers

    def batches(self, rank: int, steps: range) -> Iterator[RawBatch]:
        shared = ray.put(self)
        block_steps = min(max(1, _BLOCK_BYTES // self.step_bytes), _MAX_BLOCK_STEPS)
        span = block_steps * _BLOCKS_A_DATASET
        for start in range(0, len(steps), span):
            dataset = self._dataset(shared, rank, steps[start : start + span], block_steps)
            for block in dataset.iter_batches(batch_size=None, prefetch_batches=1):
                for row, step in enumerate(block["step"].tolist()):
                    windows = Windows(*(block[column][row] for column in Windows._fields))
                    yield RawBatch(step, self.labelled_share, windows)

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
        dataset.context.custom_execution_callback_classes = [_SchedulerPacing]
        options = dataset.context.execution_options
        options.preserve_order = True
        # Left alone, readers run ahead until the object store is full.
        ahead = 3 * (self.readers + 2) * block_steps * self.step_bytes
        options.resource_limits = options.resource_limits.copy(object_store_memory=ahead)
        return dataset


@lru_cache(maxsize=4)
def _open_feed(shared: Any) -> tuple[ReadSteps, int]:
    """Once in each reader process, which then keeps its files open between tasks."""
    feed: Feed = ray.get(shared)
    return feed.source.open(), feed.workers


def _read_block(
    numbers: dict[str, NDArray[Any]], shared: list[Any], rank: int, steps: range, block_steps: int
) -> dict[str, NDArray[Any]]:
    """One row a step."""
    read, workers = _open_feed(shared[0])
    mine = [
        step for n in numbers["item"] for step in steps[n * block_steps : (n + 1) * block_steps]
    ]
    windows = read(mine, rank, workers)
    columns = {
        name: a.reshape(len(mine), -1, *a.shape[1:]) for name, a in windows._asdict().items()
    }
    return {"step": np.array(mine), **columns}
