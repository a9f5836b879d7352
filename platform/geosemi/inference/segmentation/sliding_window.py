"""Sliding windows with blending, in memory that does not grow with the scene.

Windows lie on one grid over the whole scene. The scene is worked through in vertical panels, each
from top to bottom. A window that straddles two panels is run for both, so panels leave no seam.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from hashlib import sha256
from typing import Annotated, Any, NamedTuple

import numpy as np
import torch
from cachetools import LRUCache
from numpy.typing import NDArray
from pydantic import Field
from torch import Tensor, nn

from datasets_ingest.batching import batched, lookahead
from datasets_ingest.schema.geometry import Box
from datasets_ingest.schema.legend import NO_CONFIDENCE, NODATA
from geosemi.nets.inputs import Normaliser, to_tensor
from geosemi.nets.precision import autocast, choose_dtype
from geosemi.nets.prediction import for_prediction
from geosemi.settings import ConfidenceConfig, Precision, PredictorConfig

PANEL_BYTES = 256 << 20
_SHARED_BYTES = 128 << 20
BATCH_PIXELS = {"cpu": 1 << 16, "cuda": 1 << 21}


Read = Callable[[Box], tuple[NDArray[Any], NDArray[np.bool_]]]


class PredictConfig(ConfidenceConfig, PredictorConfig):
    HELP_GROUP = "Prediction"

    predict_window: Annotated[int, Field(ge=32, le=16_384)] | None = None
    """Size of a sliding window, in pixels. Default: the one that the model was validated with."""
    overlap: Annotated[float, Field(ge=0, le=0.9)] | None = None
    """Overlap of neighbouring sliding windows, as a fraction. A model keeps its choice."""


class Piece(NamedTuple):
    """A finished part of a map. The pieces of a scene cover each pixel exactly once."""

    box: Box
    indices: NDArray[np.uint8]  # a class index, or NODATA
    confidence: NDArray[np.uint8] | None  # per cent, or NO_CONFIDENCE
    probabilities: NDArray[np.float32] | None = None  # (K, H, W), or NaN


class _Running(NamedTuple):
    columns: list[slice]
    outcome: Future[Tensor]
    keys: Sequence[object]  # of those windows that reach beyond the part


class _StripEnd(NamedTuple):
    finished: Box  # no later window reaches it
    strip: Box
    valid: NDArray[np.bool_]


def array_reader(pixels: NDArray[Any], valid: NDArray[np.bool_]) -> Read:
    whole = Box(0, 0, *valid.shape)
    return lambda box: (pixels[:, *box.within(whole)], valid[box.within(whole)])


def window_starts(length: int, window: int, overlap: float) -> list[int]:
    """List the windows' offsets. The last window ends at the edge, so that none needs padding."""
    last = max(0, length - window)
    return [*range(0, last, max(1, round(window * (1 - overlap)))), last]


def _tent(length: int) -> Tensor:
    """Return triangular blending weights: a window is least reliable at its edges."""
    position = torch.arange(length) + 0.5
    return torch.minimum(position, length - position) / length


class SlidingWindows:
    def __init__(
        self,
        network: nn.Module,
        normalise: Normaliser,
        *,
        classes: int,
        window: int,
        overlap: float,
        tta: bool,
        precision: Precision,
        device: torch.device,
        threads: int,
        temperature: float = 1,
    ) -> None:
        """`threads` run whole batches side by side, so their number cannot change a result."""
        self._network = for_prediction(network, precision, device)
        self._normalise, self._classes, self._window = normalise, classes, window
        self._overlap, self._device, self._threads = overlap, device, threads
        self._temperature = temperature
        # In a Ray worker, each new thread would take another arena, which then keeps its memory.
        self._pool = ThreadPoolExecutor(threads)
        self._d4s = range(1, 8 if tta else 1)
        self._dtype = choose_dtype(precision, device)

        # Windows that straddle two tiles, by their pixels, so that they are run once.
        self._shared = LRUCache[object, Tensor](_SHARED_BYTES, lambda tensor: tensor.nbytes)

    def pieces(
        self,
        scene: Box,
        read: Read,
        *,
        confidence: bool = False,
        probabilities: bool = False,
        part: Box | None = None,
    ) -> Iterator[Piece]:
        """Yield the map of `scene`, which starts at (0, 0), or of a `part` of it, in pieces."""
        part = part or scene
        # Pixels are held up to five times: the last strip, this one before and after its bands are
        # selected or scaled, and the decoders' buffers, which the allocator keeps.
        column_bytes = 4 * self._window * (self._classes + 5 * self._normalise.bands)
        panel_width = max(2 * self._window, PANEL_BYTES // column_bytes)
        for panel in part.cut(part.height, panel_width):
            for box, votes_khw, valid in self._votes(scene, part, panel, read):
                indices = _winners(votes_khw)
                indices[~valid] = NODATA
                piece = Piece(box, indices, None)
                if confidence or probabilities:
                    piece = _calibrated(piece, votes_khw, self._temperature, probabilities)
                yield piece

    def classes(self, pixels: NDArray[Any], valid: NDArray[np.bool_]) -> NDArray[np.uint8]:
        """Map an array (C, H, W) to class indices, or NODATA."""
        whole, indices = Box(0, 0, *valid.shape), np.empty(valid.shape, np.uint8)
        for piece in self.pieces(whole, array_reader(pixels, valid)):
            indices[piece.box.within(whole)] = piece.indices
        return indices

    def count(self, scene: Box) -> int:
        """Count a scene's windows."""
        sides = (scene.height, scene.width)
        return math.prod(len(window_starts(n, self._window, self._overlap)) for n in sides)

    def busy_strip(self) -> Box:
        """Return a small scene whose windows keep all threads, or a GPU, at work."""
        batch = max(1, BATCH_PIXELS[self._device.type] // self._window**2)
        step = max(1, round(self._window * (1 - self._overlap)))
        return Box(0, 0, self._window, self._window + (2 * batch * self._threads - 1) * step)

    def _votes(
        self, scene: Box, part: Box, panel: Box, read: Read
    ) -> Iterator[tuple[Box, Tensor, NDArray[np.bool_]]]:
        """Yield each finished strip of a panel. Its votes are overwritten by the next one's."""
        height, width = min(self._window, scene.height), min(self._window, scene.width)
        tops = window_starts(scene.height, height, self._overlap)
        tops = [top for top in tops if panel.top - height < top < panel.bottom]
        lefts = window_starts(scene.width, width, self._overlap)
        lefts = [left for left in lefts if panel.left - width < left < panel.right]
        weight = torch.outer(_tent(height), _tent(width)).to(self._device)
        batch_size = max(1, BATCH_PIXELS[self._device.type] // (height * width))
        votes_khw = weight.new_zeros(self._classes, height, lefts[-1] + width - lefts[0])

        def run(pixels: Any, valid: Any, columns: list[slice], keys: Any) -> Iterator[_Running]:
            for batch in batched(columns, batch_size):
                outcome = self._pool.submit(self._probabilities, pixels, valid, batch)
                yield _Running(batch, outcome, [keys.get(column.start) for column in batch])

        def submit() -> Iterator[_Running | _StripEnd]:
            for top, next_top in zip(tops, [*tops[1:], panel.bottom], strict=True):
                strip = Box(top, lefts[0], top + height, lefts[-1] + width)
                pixels, valid = read(strip)
                columns = [slice(left - strip.left, left - strip.left + width) for left in lefts]
                columns = [column for column in columns if valid[:, column].any()]
                fresh, keys = [], {}
                for column in columns:
                    window = strip._replace(
                        left=strip.left + column.start, right=strip.left + column.stop
                    )
                    if window.clip(part) != window:
                        keys[column.start] = _key_of(pixels[..., column], valid[:, column])
                    if (known := self._shared.get(keys.get(column.start))) is None:
                        fresh.append(column)
                        continue
                    yield from run(pixels, valid, fresh, keys)  # votes add up from left to right
                    fresh, found = [], Future[Tensor]()
                    found.set_result(known[None])
                    yield _Running([column], found, [None])
                yield from run(pixels, valid, fresh, keys)
                yield _StripEnd(Box(top, panel.left, next_top, panel.right), strip, valid)

        # The network has work while a strip is read or written, and results do not pile up.
        for item in lookahead(submit(), 2 * self._threads + 1):
            if isinstance(item, _Running):
                for column, key, shares in zip(
                    item.columns, item.keys, item.outcome.result(), strict=True
                ):
                    votes_khw[..., column].addcmul_(shares, weight)
                    if key and shares.nbytes < _SHARED_BYTES:
                        self._shared[key] = shares.clone()
                continue
            finished, wanted = item.finished, item.finished.clip(panel)
            if wanted.pixels:
                place = wanted.within(item.strip)
                yield wanted, votes_khw[:, *place], item.valid[place]
            kept = height - finished.height
            votes_khw[:, :kept] = votes_khw[:, finished.height :].clone()
            votes_khw[:, kept:] = 0

    @torch.no_grad()
    def _probabilities(
        self, pixels: NDArray[Any], valid: NDArray[np.bool_], columns: Sequence[slice]
    ) -> Tensor:
        """Return (B, K, H, W) for some windows of a strip, summed over flips and rotations."""
        arrays = (np.stack([array[..., column] for column in columns]) for array in (pixels, valid))
        image = self.normalised(*arrays)
        total = _softmax(self.logits(image))
        for d4 in self._d4s:
            flipped = [axis for bit, axis in ((1, -1), (2, -2)) if d4 & bit]
            transformed = image.flip(flipped)
            found = self.logits(transformed.mT).mT if d4 & 4 else self.logits(transformed)
            total += _softmax(found).flip(flipped)
        return total

    def normalised(self, pixels: NDArray[Any], valid: NDArray[np.bool_]) -> Tensor:
        return self._normalise(to_tensor(pixels, self._device), to_tensor(valid, self._device))

    def logits(self, image: Tensor) -> Tensor:
        with autocast(self._dtype, self._device):
            logits: Tensor = self._network(image.contiguous(memory_format=torch.channels_last))
        return logits


def _key_of(pixels: NDArray[Any], valid: NDArray[np.bool_]) -> object:
    return pixels.shape, pixels.dtype, sha256(pixels.tobytes() + valid.tobytes()).digest()


def _softmax(logits: Tensor) -> Tensor:
    """Return the softmax over classes, in float32. On a CPU, torch's own is slower by half."""
    # With classes last, a CPU's vector units would be nearly empty in every later pass.
    powers = logits.to(torch.float32, memory_format=torch.contiguous_format, copy=True)
    powers.sub_(powers.amax(dim=1, keepdim=True)).mul_(math.log2(math.e)).exp2_()
    return powers.div_(powers.sum(dim=1, keepdim=True))


def _winners(votes_khw: Tensor) -> NDArray[np.uint8]:
    """Return the argmax over classes. On a CPU, torch's own takes several times as long."""
    if votes_khw.is_cuda:
        return votes_khw.argmax(dim=0).byte().cpu().numpy()
    most = votes_khw.amax(dim=0).numpy()
    winner, undecided = np.zeros(most.shape, np.uint8), np.ones(most.shape, bool)
    for votes in votes_khw[:-1].numpy():
        undecided &= votes < most
        winner += undecided.view(np.uint8)
    return winner


def _calibrated(piece: Piece, votes_khw: Tensor, temperature: float, of_all: bool) -> Piece:
    """Add the confidence, and with `of_all` every class's probability."""
    relative = (votes_khw / votes_khw.amax(dim=0).clamp(min=1e-30)).pow_(1 / temperature)
    total, valid = relative.sum(dim=0).clamp(min=1), piece.indices != NODATA
    percent = np.where(valid, (100 / total).round().byte().cpu().numpy(), np.uint8(NO_CONFIDENCE))
    shares = (
        np.where(valid, relative.div_(total).cpu().numpy(), np.float32("nan")) if of_all else None
    )
    return piece._replace(confidence=percent, probabilities=shares)
