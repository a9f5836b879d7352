"""The labels that --labels names: vector files or rasters, which replace the data's own."""

from collections.abc import Sequence
from typing import NamedTuple

from datasets_ingest.errors import GeosemiError
from datasets_ingest.labels.own_files import has_edits, is_own_polygons
from datasets_ingest.labels.vectors import (
    SIDE_FILES,
    VECTOR_EXTENSIONS,
    Files,
    VectorLabels,
    VectorSource,
    find_vectors,
)
from datasets_ingest.layouts.base import Scene
from datasets_ingest.layouts.pairing import pair_by_ground, pair_by_name
from datasets_ingest.layouts.roles import File
from datasets_ingest.rasters.provenance import is_edited, is_ours, tags_of
from datasets_ingest.rasters.sidecars import SIDECARS, with_sidecars
from datasets_ingest.schema.file_names import find_rasters
from datasets_ingest.storage import uris


class GivenLabels(NamedTuple):
    vectors: list[Files]
    rasters: list[uris.Entry]

    @property
    def uris(self) -> set[str]:
        return {raster.uri for raster in self.rasters}

    def attach(self, scenes: Sequence[Scene], keep_masks: bool | None = None) -> list[Scene]:
        """Label the scenes. With `keep_masks`, their own labels stay, below these."""
        own = scenes if keep_masks else [scene._replace(mask=None) for scene in scenes]
        if self.rasters:
            masked = zip(own, self._with_rasters(scenes), strict=True)
            own = [_with_mask(old, new) for old, new in masked]
        if not self.vectors:
            return list(own)
        given = tuple(VectorSource(files, True) for files in self.vectors)
        labelled = []
        for scene in own:
            earlier = scene.vectors.sources if scene.vectors else ()
            scene = scene.with_vectors(
                VectorLabels((*(s for s in earlier if s not in given), *given))
            )
            # One that turns out to have no feature on it is unlabelled again.
            labelled.append(
                scene._replace(split="labeled") if scene.split == "unlabeled" else scene
            )
        return labelled

    def _with_rasters(self, scenes: Sequence[Scene]) -> list[Scene]:
        bare = [scene._replace(mask=None) for scene in scenes]
        if len(self.rasters) == len(scenes) == 1:
            return [scenes[0]._replace(mask=self.rasters[0])]
        images = [File(uris.name(scene.image.uri), "image", "", ()) for scene in scenes]
        masks = {File(uris.name(raster.uri), "mask", "", ()): raster for raster in self.rasters}
        if len(masks) == len(self.rasters) > 1 and (pairs := pair_by_name(images, list(masks))):
            found = (masks[pairs[image]] if image in pairs else None for image in images)
            return [scene._replace(mask=mask) for scene, mask in zip(scenes, found, strict=True)]
        labelled = pair_by_ground(bare, self.rasters)
        if not any(scene.mask for scene in labelled):
            raise GeosemiError(
                f"{self.rasters[0].uri} overlaps none of the images, such as "
                f"{scenes[0].image.uri}. Check that both are georeferenced, in the right CRS."
            )
        return labelled


def _with_mask(old: Scene, new: Scene) -> Scene:
    if old.raster_mask and new.mask and old.raster_mask != new.mask:
        raise GeosemiError(
            f"{old.image.uri} has the masks {old.raster_mask.uri} and {new.mask.uri}. Merge them, "
            "or leave --keep-masks out."
        )
    return (new.with_vectors(old.vectors) if old.vectors else new) if new.mask else old


def find_with_side_files(uri: str) -> dict[str, uris.Entry]:
    """Look up one file and those that go with it, by name. Empty if it does not exist."""
    if not (file := uris.find_file(uri)):
        return {}
    endings = {
        case for low in (*SIDE_FILES, *(f".{s}" for s in SIDECARS)) for case in (low, low.upper())
    }
    sides = [base + ending for base in (uri, uri.rpartition(".")[0]) for ending in sorted(endings)]
    found = [file, *uris.map_requests(uris.find_file, sides)]
    return {uris.name(entry.uri): entry for entry in found if entry}


def find_labels(locations: str) -> GivenLabels:
    """Find the labels in one location, or in several that have a line each."""
    found = [find_label_files(location) for location in locations.split("\n")]
    vectors = [f for each in found for f in each.vectors]
    rasters = [f for each in found for f in each.rasters]
    for raster in rasters:
        if is_ours(tags_of(raster.uri)) and not is_edited(raster.uri):
            raise _own_map(raster.uri)
    for files in vectors:
        if is_own_polygons(files[0].uri) and not has_edits(files[0].uri):
            raise _own_map(files[0].uri)
    return GivenLabels(vectors, rasters)


def _own_map(uri: str) -> GeosemiError:
    return GeosemiError(
        f"{uri} is a map that geosemi made, and scores against it would mean nothing. Give "
        "labels of your own; --teacher learns from a model."
    )


def find_label_files(location: str, may_be_empty: bool = False) -> GivenLabels:
    is_folder = uris.is_archive(location) or not uris.find_file(location)
    files = uris.list_files(location) if is_folder else find_with_side_files(location)
    vectors = list(find_vectors(files, sniff=is_folder).values())
    rasters = (
        [] if vectors else list(with_sidecars(find_rasters(uris.told_apart(files)), files).values())
    )
    if not (vectors or rasters) and not may_be_empty:
        raise GeosemiError(
            f"{location} {'holds no labels' if files else 'does not exist'}. Give --labels a "
            f"raster or a .{', .'.join(VECTOR_EXTENSIONS)} file, or a folder or zip of them. "
            "Save a spreadsheet as CSV."
        )
    return GivenLabels(vectors, rasters)
