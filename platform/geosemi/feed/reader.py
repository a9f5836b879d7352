"""Reads samples from the store into compact arrays, window by window."""

import threading
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol

import numpy as np
from numpy.typing import NDArray
from rasterio.io import MemoryFile

from datasets_ingest.rasters.gdal import gdal_env
from datasets_ingest.schema.legend import NODATA
from datasets_ingest.schema.manifest import Area
from datasets_ingest.storage import uris
from datasets_ingest.storage.retry import with_retries
from datasets_ingest.stores.scenes import Store, WindowReader
from geosemi.feed.pseudo_labelled import PseudoLabels, PseudoLabelSampler
from geosemi.feed.sampler import FeedConfig, Sample, Sampler, labelled_areas

_REMOTE_THREADS = 16  # a request to S3 mostly waits
_MASK_CACHE_BYTES = 256 << 20  # in each reader. Further masks are read in ranges, as images are


class Windows(NamedTuple):
    pixels: NDArray[Any]  # (B, C, H, W), in the store's type
    target: NDArray[np.uint8]  # (B, H, W), or (B, 1, 1) for patches: class, UNLABELLED or NODATA
    d4: NDArray[np.uint8]  # (B,)


class RawBatch(NamedTuple):
    step: int
    labelled: int  # how many of the windows, from the first, are labelled
    windows: Windows


ReadSteps = Callable[[Sequence[int], int, int], Windows]  # (steps, rank, workers) -> their samples


def transfer_dtype(stored: str) -> str:
    return "float32" if stored == "float64" else stored


class SampleSource(Protocol):
    """A picklable description of a run's samples, from which a reader is opened."""

    @property
    def batch_size(self) -> int: ...

    @property
    def step_bytes(self) -> int:
        """The size of one step's samples, over all workers."""

    def open(self) -> ReadSteps: ...


@dataclass(frozen=True)
class WindowSource:
    store: Store
    config: FeedConfig
    unlabelled: bool
    pseudo_labels: PseudoLabels | None = None  # the unlabelled windows then come from these

    @property
    def batch_size(self) -> int:
        return self.config.batch_size

    @property
    def step_bytes(self) -> int:
        bands = self.store.manifest.bands
        pixel = len(bands.names) * np.dtype(transfer_dtype(bands.dtype)).itemsize + 1
        return self.batch_size * (1 + self.unlabelled) * self.config.window**2 * pixel

    def open(self) -> ReadSteps:
        pool, classes = self.pseudo_labels, len(self.store.manifest.legend.classes)
        second = pool and PseudoLabelSampler(pool, classes, self.config.class_sampling)
        sampler = Sampler(self.store.manifest, self.config, second or self.unlabelled)
        labelled = labelled_areas(self.store.manifest, self.config)
        reader = SampleReader(self.store, self.config.window, labelled)
        return lambda steps, rank, workers: reader.read(
            [sample for step in steps for sample in sampler.draw(step, rank, workers)]
        )


class _MaskCache:
    """A cache of whole masks from a bucket: they are small, yet would take half of all requests."""

    def __init__(self, store: Store, areas: Sequence[Area]) -> None:
        self._files: dict[str, Any] = {}
        self._locks = {}
        if areas and uris.is_remote(store.uri):
            listed = {
                e.uri: e.size for e in uris.list_files(uris.join(store.uri, "masks")).values()
            }
            room = _MASK_CACHE_BYTES
            for uri in dict.fromkeys(str(store.files(area.tile).mask) for area in areas):
                if (room := room - listed.get(uri, 0)) >= 0:
                    self._locks[uri] = threading.Lock()

    def path(self, uri: str | None) -> str | None:
        if uri not in self._locks:
            return uri
        with self._locks[uri]:
            if uri not in self._files:
                self._files[uri] = MemoryFile(uris.read_bytes(uri), filename=uris.name(uri))
        return str(self._files[uri].name)


class SampleReader:
    def __init__(self, store: Store, window: int, often: Sequence[Area] = ()) -> None:
        """`often` are the areas whose masks will be read again and again."""
        self._store, self._window = store, window
        self._threads = _REMOTE_THREADS if uris.is_remote(store.uri) else 1
        self._pool = ThreadPoolExecutor(self._threads)
        self._local = threading.local()  # GDAL's handles belong to one thread
        self._masks = _MaskCache(store, often)

    @with_retries
    def read(self, samples: Sequence[Sample]) -> Windows:
        bands, side = self._store.manifest.bands, self._window
        windows = Windows(
            np.zeros((len(samples), len(bands.names), side, side), transfer_dtype(bands.dtype)),
            np.full((len(samples), side, side), NODATA, np.uint8),
            np.array([sample.d4 for sample in samples], np.uint8),
        )

        def fill(positions: NDArray[np.int64]) -> None:
            if not hasattr(self._local, "reader"):
                self._local.reader = WindowReader(self._store.manifest.legend)
            with gdal_env(sidecars=False), np.errstate(over="ignore"):  # float64 fill values
                for i in positions:
                    area, box, labelled, _, pseudo_labels = samples[i]
                    files = self._store.files(area)
                    files = files._replace(mask=self._masks.path(files.mask) if labelled else None)
                    pixels, target = self._local.reader.read(files, box)
                    if pseudo_labels is not None:
                        target = np.where(target == NODATA, target, pseudo_labels)
                    windows.pixels[i, :, : box.height, : box.width] = pixels
                    windows.target[i, : box.height, : box.width] = target

        by_tile = np.argsort([sample.area.tile for sample in samples])
        parts = [self._pool.submit(fill, part) for part in np.array_split(by_tile, self._threads)]
        if errors := [error for part in parts if (error := part.exception())]:
            self._local = threading.local()  # a file that failed is opened afresh
            raise errors[0]
        return windows
