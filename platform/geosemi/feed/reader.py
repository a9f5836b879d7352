"""Reads samples from the store into compact arrays, window by window."""

import threading
from collections.abc import Callable, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from datasets_ingest.batching import batched
from datasets_ingest.errors import GeosemiError
from datasets_ingest.rasters.gdal import gdal_env
from datasets_ingest.schema.legend import NODATA
from datasets_ingest.storage import uris
from datasets_ingest.storage.disk_cache import DiskCache
from datasets_ingest.storage.retry import TransientReadError, with_retries
from datasets_ingest.stores.scenes import Store, TileFiles, WindowReader
from geosemi.feed.pseudo_labelled import PseudoLabelSampler
from geosemi.feed.sampler import FeedConfig, Sample, Sampler
from geosemi.samples import PseudoLabels, ReadSteps, Windows, transfer_dtype

_REMOTE_THREADS = 16  # a request to S3 mostly waits
_OPEN_IN_A_REMOTE_THREAD = 48  # each file holds a decoder and a block


_TILE_BYTES, _SMALL_TILE = 128 << 20, 4 << 20  # of all tiles in memory; the values of one


@dataclass(frozen=True)
class WindowSource:
    store: Store
    config: FeedConfig
    unlabelled: int | PseudoLabels  # whether there is a second half, or where it comes from
    labelled: PseudoLabels | None = None  # in place of the store's labels

    @property
    def batch_size(self) -> int:
        return self.config.batch_size

    @property
    def step_bytes(self) -> int:
        bands = self.store.manifest.bands
        pixel = len(bands.names) * np.dtype(transfer_dtype(bands.dtype)).itemsize + 1
        return self.batch_size * (1 + bool(self.unlabelled)) * self.config.window**2 * pixel

    def open(self) -> ReadSteps:
        pool, of_pool = (
            self.unlabelled,
            partial(PseudoLabelSampler, class_sampling=self.config.class_sampling),
        )
        second = of_pool(pool) if isinstance(pool, PseudoLabels) else bool(pool)
        first = of_pool(self.labelled) if self.labelled else None
        sampler = Sampler(self.store.manifest, self.config, second, first)
        reader = SampleReader(self.store, self.config.window, cached=True)
        return lambda steps, rank, workers: reader.read(
            [sample for step in steps for sample in sampler.draw(step, rank, workers)]
        )


class _Threads:
    """Threads that each have a WindowReader, since GDAL's handles belong to one thread."""

    def __init__(self, count: int, make_reader: Callable[[], WindowReader]) -> None:
        local = self._local = threading.local()
        self._count = count
        self._pool = ThreadPoolExecutor(
            count, "read", lambda: setattr(local, "reader", make_reader())
        )

    def start(
        self, work: Callable[[WindowReader, int], None], items: Sequence[int]
    ) -> list[Future[None]]:
        """Give each thread a run of consecutive items."""

        def run(part: Sequence[int]) -> None:
            # Float64 fill values overflow.
            with gdal_env(sidecars=False, georeferencing=False), np.errstate(over="ignore"):
                for item in part:
                    work(self._local.reader, item)

        size = max(1, -(-len(items) // self._count))
        return [self._pool.submit(run, part) for part in batched(items, size)]


class SampleReader:
    def __init__(self, store: Store, window: int, cached: bool = False) -> None:
        """With `cached`, remote files are copied to this node's disk as far as there is room.

        Small tiles then also stay in memory: a call to GDAL costs more than a small window's step.
        """
        self._store, self._window = store, window
        self._cache = DiskCache() if cached and uris.is_remote(store.uri) else None
        self._tiles: dict[TileFiles, tuple[NDArray[Any], NDArray[np.uint8]]] = {}
        self._room = _TILE_BYTES * cached
        self._start_threads()

    def _window_of(
        self, reader: WindowReader, files: TileFiles, sample: Sample
    ) -> tuple[NDArray[Any], NDArray[np.uint8]]:
        whole = self._store.manifest.tiles[sample.area.tile].box
        if files not in self._tiles:
            if (
                self._room <= 0
                or whole.pixels * len(self._store.manifest.bands.names) > _SMALL_TILE
            ):
                return reader.read(files, sample.box)
            self._tiles[files] = reader.read(files, whole)
            self._room -= sum(array.nbytes for array in self._tiles[files])
        (pixels, target), place = self._tiles[files], sample.box.within(whole)
        return pixels[:, *place], target[place]

    def _start_threads(self) -> None:
        legend = self._store.manifest.legend
        self._for_disk = _Threads(1, partial(WindowReader, legend))
        self._for_remote = _Threads(
            _REMOTE_THREADS, partial(WindowReader, legend, _OPEN_IN_A_REMOTE_THREAD)
        )

    def _files(self, samples: Sequence[Sample]) -> list[TileFiles]:
        files = [self._store.files(sample.area) for sample in samples]
        files = [
            f if sample.labelled else f._replace(mask=None, features=None)
            for f, sample in zip(files, samples, strict=True)
        ]
        if not self._cache:
            return files
        wanted = list({uri for of_sample in files for uri in of_sample.uris})
        paths = dict(zip(wanted, uris.map_requests(self._cache.path, wanted), strict=True))
        return [of_sample.at(paths) for of_sample in files]

    @with_retries
    def read(self, samples: Sequence[Sample]) -> Windows:
        bands, side = self._store.manifest.bands, self._window
        windows = Windows(
            np.zeros((len(samples), len(bands.names), side, side), transfer_dtype(bands.dtype)),
            np.full((len(samples), side, side), NODATA, np.uint8),
            np.array([sample.d4 for sample in samples], np.uint8),
        )
        files = self._files(samples)

        def fill(reader: WindowReader, i: int) -> None:
            box = samples[i].box
            try:
                pixels, target = self._window_of(reader, files[i], samples[i])
            except GeosemiError as error:
                if self._cache and sum(map(self._cache.discard, files[i].uris)):
                    raise TransientReadError(f"{self._store.uri}: {error}") from error
                raise
            windows.pixels[i, :, : box.height, : box.width] = pixels
            windows.target[i, : box.height, : box.width] = samples[i].relabelled(target)

        by_tile = sorted(range(len(samples)), key=lambda i: samples[i].area.tile)
        remote = {i for i in by_tile if any(map(uris.is_remote, files[i].uris))}
        parts = self._for_remote.start(fill, [i for i in by_tile if i in remote])
        parts += self._for_disk.start(fill, [i for i in by_tile if i not in remote])
        if errors := [error for part in parts if (error := part.exception())]:
            self._start_threads()  # so that a file that failed is opened afresh
            raise errors[0]
        return windows
