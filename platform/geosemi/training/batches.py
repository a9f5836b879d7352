"""Turns raw batches into normalised, augmented batches on the device, ahead of the loop."""

import queue
import threading
from collections.abc import Generator, Iterable, Iterator
from contextlib import suppress

import torch
from torch import Tensor

from datasets_ingest.schema.legend import NODATA
from geosemi.feed.reader import RawBatch, Windows
from geosemi.methods.augment import apply_d4
from geosemi.methods.base import Batch
from geosemi.nets.inputs import Normaliser, to_tensor

_AHEAD = 4

_Upload = tuple[RawBatch, list[Tensor], torch.cuda.Event | None]


def upload(windows: Windows, device: torch.device) -> list[Tensor]:
    # Ray's arrays are read-only views of shared memory, so they are copied in any case.
    return [to_tensor(array.copy(), device) for array in windows]


def device_batches(
    raw_batches: Iterable[RawBatch], normalise: Normaliser, device: torch.device
) -> Generator[Batch, None, None]:
    for raw, tensors, copied in _prefetch(raw_batches, device):
        if copied:
            stream = torch.cuda.current_stream(device)
            stream.wait_event(copied)
            for tensor in tensors:
                tensor.record_stream(stream)
        pixels, target, d4 = tensors
        image = apply_d4(normalise(pixels, target != NODATA), d4)
        image = image.contiguous(memory_format=torch.channels_last)
        yield Batch(raw.step, raw.labelled, image, apply_d4(target, d4).contiguous())


def _prefetch(raw_batches: Iterable[RawBatch], device: torch.device) -> Iterator[_Upload]:
    """Fetch in a thread, and on a GPU copy on a stream of its own, while the loop computes."""
    ready: queue.Queue[_Upload | BaseException | None] = queue.Queue(_AHEAD)
    abandoned = threading.Event()

    def fetch() -> None:
        try:
            stream = torch.cuda.Stream(device) if device.type == "cuda" else None
            if stream:
                torch.cuda.set_stream(stream)  # for this thread
            for raw in raw_batches:
                ready.put(
                    (raw, upload(raw.windows, device), stream.record_event() if stream else None)
                )
                if abandoned.is_set():
                    return
            ready.put(None)
        except BaseException as error:
            ready.put(error)

    threading.Thread(target=fetch, daemon=True).start()
    try:
        while item := ready.get():
            if isinstance(item, BaseException):
                raise item
            yield item
    finally:
        abandoned.set()
        with suppress(queue.Empty):
            ready.get_nowait()  # frees a thread that waits for room
