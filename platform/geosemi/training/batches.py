"""Turns raw batches into normalised, augmented batches on the device, ahead of the loop."""

from collections.abc import Generator, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from functools import lru_cache, partial
from itertools import count

import torch
from torch import Tensor

from datasets_ingest.batching import lookahead
from datasets_ingest.schema.legend import NODATA
from geosemi.methods.augment import apply_d4
from geosemi.methods.base import Batch
from geosemi.nets.inputs import Normaliser, to_tensor
from geosemi.samples import RawBatch, Windows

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
        image, target = _transform(normalise(pixels, target != NODATA), target, d4)
        yield Batch(raw.step, raw.labelled, image, target)


def _transform(image: Tensor, target: Tensor, d4: Tensor) -> tuple[Tensor, Tensor]:
    """Do what `apply_d4` does with a gather, in a third of the time on a CPU."""
    sources = _d4_sources(image.shape[-1], image.device)[d4.long()]
    pixels = image.flatten(2).gather(2, sources[:, None].expand(-1, image.shape[1], -1))
    if target.shape[-2:] == image.shape[-2:]:  # a patch has one label
        target = target.flatten(1).gather(1, sources).view_as(target)
    return pixels.view_as(image).contiguous(memory_format=torch.channels_last), target


@lru_cache(4)
def _d4_sources(side: int, device: torch.device) -> Tensor:
    """Return (8, side * side): the source pixel of each pixel, for each flip and rotation."""
    grid = torch.arange(side**2, device=device).view(1, side, side).expand(8, -1, -1)
    return apply_d4(grid, torch.arange(8, device=device)).flatten(1)


def _prefetch(raw_batches: Iterable[RawBatch], device: torch.device) -> Iterator[_Upload]:
    """Fetch in a thread, and on a GPU copy on a stream of its own, while the loop computes."""
    raws, stream = iter(raw_batches), torch.cuda.Stream(device) if device.type == "cuda" else None

    def fetch() -> _Upload | None:
        raw = next(raws, None)
        return raw and (raw, upload(raw.windows, device), stream.record_event() if stream else None)

    pool = ThreadPoolExecutor(
        1, "upload", partial(torch.cuda.set_stream, stream) if stream else None
    )
    try:
        for future in lookahead((pool.submit(fetch) for _ in count()), _AHEAD):
            if not (item := future.result()):
                return
            yield item
    finally:
        pool.shutdown(wait=False, cancel_futures=True)
