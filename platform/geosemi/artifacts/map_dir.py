"""The folder of `predict`: which maps are up to date, and which inputs failed."""

import logging
from collections.abc import Callable, Sequence
from typing import Any, Protocol, TypeVar

from torch import nn

import geosemi
from datasets_ingest.errors import GeosemiError, counted
from datasets_ingest.rasters.imagery import ImageSource, files_of
from datasets_ingest.schema.manifest import digest
from datasets_ingest.storage import uris
from datasets_ingest.storage.documents import Document
from datasets_ingest.storage.retry import OutageError
from geosemi.inference.outputs.cog import origin_of
from geosemi.settings import Settings
from geosemi.training.checkpoints import checksum

logger = logging.getLogger(__name__)

FAILURES = "geosemi-failures.txt"
_SHOWN = 5
_OWN_FILES = {"confidence", "dissimilarity", "mosaic"}  # settings that leave the map as it is


class SceneJob(Protocol):
    @property
    def origin(self) -> str: ...

    @property
    def rasters(self) -> Sequence[str]:
        """What it writes, the map first."""

    @property
    def others(self) -> Sequence[str]:
        """What it writes beside rasters."""


Job = TypeVar("Job", bound=SceneJob)
T = TypeVar("T")


def model_digest(card: Document, network: nn.Module, *settings: Settings) -> str:
    """Hash all that a map depends on, but for its input."""
    weights = {name: tensor.contiguous() for name, tensor in network.state_dict().items()}
    chosen = [part.model_dump(mode="json", exclude=_OWN_FILES) for part in settings]
    return digest(geosemi.__version__, checksum(card.model_dump_json(), weights), chosen)


def origin(model: str, *images: ImageSource) -> str:
    """Hash a `model_digest` with the paths and stamps of the images that a map depends on."""
    return digest(model, *images)


class MapDir:
    def __init__(self, uri: str) -> None:
        self.uri = uri
        self.failed: set[object] = set()  # the images that could not be mapped
        self._failures: list[GeosemiError] = []

    def pending(self, jobs: Sequence[Job]) -> list[Job]:
        """Leave out the jobs whose files are all there, from the same model and input."""
        present = {entry.uri for entry in uris.list_files(self.uri).values()}

        def is_done(job: Job) -> bool:
            files = {*job.rasters, *job.others, f"{job.rasters[0]}.aux.xml"}
            return files <= present and {*map(origin_of, job.rasters)} == {job.origin}

        done = uris.map_reads(self.uri, is_done, jobs)
        if any(done):
            logger.info(f"Up to date already: {sum(done)} of {counted(len(jobs), 'map')}.")
        return [job for job, skipped in zip(jobs, done, strict=True) if not skipped]

    def inspect(
        self, check: Callable[[ImageSource], T], images: Sequence[ImageSource]
    ) -> dict[ImageSource, T]:
        """Check the inputs side by side, and set aside those that fail."""

        def attempt(image: ImageSource) -> T | GeosemiError:
            try:
                return check(image)
            except OutageError:
                raise
            except GeosemiError as error:
                return error

        results = dict(zip(images, uris.map_requests(attempt, images), strict=True))
        self._failures += [error for error in results.values() if isinstance(error, GeosemiError)]
        return {k: v for k, v in results.items() if not isinstance(v, GeosemiError)}

    def on_error(self, job: Any, error: GeosemiError) -> None:
        """Set a scene aside, unless the error is one that the others would meet too."""
        own = (job.image.uri, *(file.uri for file in files_of(job.image)))
        is_own = any(uri in str(error) for uri in own)
        if isinstance(error, OutageError) or not is_own:
            raise error
        logger.warning(f"Skipping {job.image.uri}: it failed.")
        self.failed.add(job.image)
        self._failures.append(error)

    def finish(self, inputs: int) -> None:
        """Raise if any of the inputs failed, and list those."""
        listing, failures = uris.join(self.uri, FAILURES), self._failures
        if not failures:
            return uris.remove(listing)
        if inputs == 1:
            raise failures[0]
        lines = [str(error) for error in failures]
        if len(failures) < inputs:
            uris.write_bytes(listing, "".join(f"{line}\n" for line in lines).encode())
        rest = (
            f"The others are done, so run the command again once these are mended. See {listing}"
            if len(failures) < inputs
            else "Nothing was written."
        )
        shown = "".join(f"\n  {line}" for line in lines[:_SHOWN])
        raise GeosemiError(f"{len(failures)} of {inputs} inputs failed. {rest}{shown}")
