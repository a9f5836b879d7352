"""A worker's batches, read a block of steps at a time, and the feed that does so in threads."""

import threading
from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from datasets_ingest.batching import lookahead
from geosemi.samples import RawBatch, ReadSteps, SampleSource, Windows

_BLOCK_BYTES = 32 << 20
_MAX_BLOCK_STEPS = 64

Block = dict[str, NDArray[Any]]  # `step` and the fields of Windows, with a row for each step


def read_block(read: ReadSteps, steps: Sequence[int], rank: int, workers: int) -> Block:
    columns = read(steps, rank, workers)._asdict()
    return {"step": np.array(steps)} | {
        name: array.reshape(len(steps), -1, *array.shape[1:]) for name, array in columns.items()
    }


@dataclass(frozen=True)
class Feed(ABC):
    source: SampleSource
    workers: int
    readers: int  # blocks that are read at a time, for each worker

    @property
    def step_bytes(self) -> int:
        return self.source.step_bytes // self.workers

    @property
    def block_steps(self) -> int:
        return min(max(1, _BLOCK_BYTES // self.step_bytes), _MAX_BLOCK_STEPS)

    @abstractmethod
    def blocks(self, rank: int, steps: range) -> Iterator[Block]:
        """Yield the blocks of one worker in order, reading ahead."""

    def batches(self, rank: int, steps: range) -> Iterator[RawBatch]:
        labelled = self.source.batch_size // self.workers
        for block in self.blocks(rank, steps):
            for row, step in enumerate(block["step"].tolist()):
                yield RawBatch(step, labelled, Windows(*(block[c][row] for c in Windows._fields)))


class ThreadFeed(Feed):
    def blocks(self, rank: int, steps: range) -> Iterator[Block]:
        thread, size = threading.local(), self.block_steps

        def read(start: int) -> Block:
            if not hasattr(thread, "read"):
                thread.read = self.source.open()
            return read_block(thread.read, steps[start : start + size], rank, self.workers)

        with ThreadPoolExecutor(self.readers) as pool:
            started = (pool.submit(read, start) for start in range(0, len(steps), size))
            yield from (block.result() for block in lookahead(started, self.readers))
