"""The folder of `predict`: which maps are up to date, what may be replaced, and what failed.

A map is replaced only by another of the same input, and never once it has been edited.
"""

import logging
from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any, Protocol, TypeVar

import numpy as np
from torch import nn

import geosemi
from datasets_ingest.errors import GeosemiError, counted, refuse, warn, warn_all
from datasets_ingest.labels.own_files import has_edits, is_own_polygons, stamp_of
from datasets_ingest.rasters.imagery import open_image
from datasets_ingest.rasters.provenance import is_edited, is_ours, tags_of
from datasets_ingest.rasters.sources import ImageSource, files_of
from datasets_ingest.schema.legend import Legend
from datasets_ingest.schema.manifest import digest
from datasets_ingest.storage import uris
from datasets_ingest.storage.documents import Document
from datasets_ingest.storage.retry import OutageError
from geosemi.inference.outputs.cog import Provenance, class_names
from geosemi.settings import Settings
from geosemi.training.checkpoints import checksum

logger = logging.getLogger(__name__)

FAILURES = "geosemi-failures.txt"
_LISTED = ".geosemi-failures"  # a copy, which tells that list from a user's file of its name
_OUR_SIDECAR = b"GDALRasterAttributeTable"
_SHOWN = 5
_COMPANIONS = (".confidence.tif", ".dissimilarity.tif", ".logp.tif", ".probabilities.tif", ".gpkg")
# Settings that leave the map as it is.
_OWN_FILES = {"confidence", "dissimilarity", "mosaic", "polygons", "overwrite"}
_OWN_FILES |= {"allow_mismatch", "allow_overlap", "probabilities"}


class SceneJob(Protocol):
    @property
    def image(self) -> Any: ...

    @property
    def provenance(self) -> Provenance: ...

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
    return digest(
        geosemi.__version__, checksum(card.model_dump_json(exclude={"footprints"}), weights), chosen
    )


def source_of(image: ImageSource, sampled: int) -> tuple[str, ...]:
    """Name an input by its path, and by a checksum of some pixels, which survives a move."""
    return digest(image.uri), *[digest(sampled)] * bool(sampled)


def _with_warnings(job: Any, warnings: Sequence[str]) -> Any:
    warn_all(warnings)
    provenance = job.provenance._replace(warnings=(*job.provenance.warnings, *warnings))
    return job._replace(provenance=provenance)


class MapDir:
    def __init__(self, uri: str, overwrite: bool = False) -> None:
        self.uri, self._overwrite = uri, overwrite
        self.failed: set[object] = set()  # the images that could not be mapped
        self._failures: list[GeosemiError] = []

    @cached_property
    def _present(self) -> set[str]:
        return {e.uri for path, e in uris.list_files(self.uri).items() if "/" not in path}

    @cached_property
    def _ours(self) -> dict[str, dict[str, str]]:
        """The tags of the rasters that geosemi had written when the command began."""
        rasters = sorted(uri for uri in self._present if uri.endswith(".tif"))
        found = zip(rasters, uris.map_reads(self.uri, tags_of, rasters), strict=True)
        return {uri: tags for uri, tags in found if is_ours(tags)}

    @cached_property
    def maps(self) -> dict[str, dict[int, str]]:
        """The class names of each earlier map."""
        return {uri: names for uri, tags in self._ours.items() if (names := class_names(tags))}

    def _origin_of(self, uri: str) -> str | None:
        if uri.endswith(".gpkg"):
            return next(iter(stamp_of(uri)), None) if uri in self._present else None
        return Provenance.of(self._ours[uri]).origin if uri in self._ours else None

    def pending(self, jobs: Sequence[Job], legend: Legend) -> list[Job]:
        """Select the jobs that are not up to date, and that would destroy nothing."""

        def is_done(job: Job) -> bool:
            origins = {*map(self._origin_of, (*job.rasters, *job.others))}
            return (
                origins == {job.provenance.origin} and f"{job.rasters[0]}.aux.xml" in self._present
            )

        waiting = [job for job in jobs if not is_done(job)]
        if done := len(jobs) - len(waiting):
            logger.info(f"Up to date already: {done} of {counted(len(jobs), 'map')}.")
        by_image = {job.image: job for job in waiting}
        claimed = self.inspect(lambda image: self._claim(by_image[image]), [*by_image])
        free = [_with_warnings(by_image[image], insisted) for image, insisted in claimed.items()]
        replaced = {job.rasters[0] for job in free}
        classes = {c.value: c.name for c in legend.classes}
        for uri, names in self.maps.items() if free else ():
            if uri not in replaced and (other := sorted(names.items() - classes.items())):
                raise GeosemiError(
                    f"{uri} has other classes than this model: its {other[0][0]} is {other[0][1]}. "
                    "Map that image again too, or choose another --out."
                )
        return free

    def _claim(self, job: SceneJob) -> list[str]:
        """Raise unless all that a job would replace is an untouched earlier result of its input."""
        own, sidecar = job.rasters[0], f"{job.rasters[0]}.aux.xml"
        causes = []
        for uri in (*job.rasters, *job.others):
            if uri in self._present and uri.endswith(".gpkg") and not is_own_polygons(uri):
                raise GeosemiError(
                    f"Writing {uri} would overwrite another file. Choose another --out."
                )
            if uri in self._present and self._is_edited(uri):
                causes.append(f"{uri} may hold your edits.")
        if own in self._ours:
            theirs = Provenance.of(self._ours[own]).source
            if theirs and not {*theirs} & {*job.provenance.source}:
                causes.append(f"{own} is the map of another image than {job.image.uri}.")
            if not theirs and not self._is_on_grid_of(job):
                causes.append(f"{own} is the map of other ground than {job.image.uri}.")
        elif sidecar in self._present and _OUR_SIDECAR not in uris.read_bytes(sidecar):
            causes.append(f"{sidecar} is not geosemi's.")
        fix = "Move it, or choose another --out."
        return [refuse(cause, fix, "--overwrite", self._overwrite) for cause in causes]

    @staticmethod
    def _is_edited(uri: str) -> bool:
        return has_edits(uri) if uri.endswith(".gpkg") else is_edited(uri)

    @staticmethod
    def _is_on_grid_of(job: SceneJob) -> bool:
        """Judge a map that does not name its input by where it lies."""
        with open_image(job.image) as image, open_image(job.rasters[0]) as earlier:
            return bool(np.allclose(image.dataset.bounds, earlier.dataset.bounds, rtol=1e-9))

    def remove_stale(self, jobs: Sequence[SceneJob]) -> None:
        """Remove the layers of the maps that are about to change, unless they have been edited."""
        for job in jobs:
            for uri in (job.rasters[0].removesuffix(".tif") + ending for ending in _COMPANIONS):
                is_polygons = uri in self._present and is_own_polygons(uri)
                is_layer = is_polygons or (uri in self._ours and uri not in self.maps)
                if is_layer and self._origin_of(uri) != job.provenance.origin:
                    if self._is_edited(uri) and uri not in (*job.rasters, *job.others):
                        warn(f"{uri} is of an earlier map. It stays, since it may hold your edits.")
                    else:
                        uris.remove(uri)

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
        self.failed |= {
            image for image, error in results.items() if isinstance(error, GeosemiError)
        }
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
        copy = uris.join(self.uri, _LISTED)
        is_free = not uris.find_file(listing) or (
            uris.find_file(copy) and uris.read_bytes(copy) == uris.read_bytes(listing)
        )
        for uri in (listing, copy) if is_free else ():
            uris.remove(uri)
        if not failures:
            return
        if inputs == 1:
            raise failures[0]
        lines = [str(error) for error in failures]
        for uri in (copy, listing) if is_free and len(failures) < inputs else ():
            uris.write_bytes(uri, "".join(f"{line}\n" for line in lines).encode(errors="replace"))
        rest = (
            "The others are done, so run the command again once these are mended."
            + f" See {listing}" * bool(is_free)
            if len(failures) < inputs
            else "Nothing was written."
        )
        shown = "".join(f"\n  {line}" for line in lines[: _SHOWN if is_free else None])
        raise GeosemiError(f"{len(failures)} of {inputs} inputs failed. {rest}{shown}")
