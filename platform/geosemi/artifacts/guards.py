"""Finds a command's input files, and guards against overwriting the user's files."""

import os
from collections.abc import Iterable, Sequence

from datasets_ingest.errors import GeosemiError
from datasets_ingest.layouts.given_labels import find_with_side_files
from datasets_ingest.layouts.products import find_imagery
from datasets_ingest.rasters.sources import ImageSource, files_of
from datasets_ingest.schema.file_names import (
    RUN_MARKER,
    STORE_MARKER,
    SWEEP_MARKER,
    folded,
)
from datasets_ingest.storage import uris
from datasets_ingest.storage.documents import stated_format
from geosemi.artifacts.metrics_file import SCORED_MODEL
from geosemi.inference.outputs.cog import written_by

_OWNERS = {
    RUN_MARKER: "a training run and its scores",
    SWEEP_MARKER: "a sweep and its scores",
    STORE_MARKER: "a store",
}
_OWN_FOLDERS = (
    "model",
    SCORED_MODEL,
    "checkpoints",
    "figures",
    "predictions",
    "trials",
    "images",
    "masks",
    "tiles",
    "shards",
)


def find_images(inputs: Iterable[uris.Location], out: str) -> list[ImageSource]:
    images = [image for given in inputs for image in _expand(uris.resolve(given), out)]
    if not images:
        raise GeosemiError("There is no input. Give rasters, or folders of them.")
    return list(dict.fromkeys(images))


def uris_of(images: Iterable[ImageSource]) -> list[str]:
    """List the files that the images are read from."""
    return [file.uri for image in images for file in files_of(image)]


def _expand(given: str, out: str) -> list[ImageSource]:
    files = uris.list_files(given) or find_with_side_files(given)
    # What an earlier command wrote may lie below the inputs' folder.
    ours = {
        entry.uri for entry in files.values() if out != given and entry.uri.startswith(f"{out}/")
    }
    found = find_imagery(files, ours)
    found.check_not_only_outputs()
    if found.images:
        return list(found.images.values())
    if file := uris.find_file(given):
        return [file]
    raise GeosemiError(f"{given} does not exist, or holds no raster. Check the path.")


def check_outputs(
    folder: str, images: Sequence[str] = (), rasters: Sequence[str] = (), software: str = ""
) -> None:
    """Raise if `rasters` would replace an input, or a file that `software` did not write."""
    uris.check_writable(folder)
    if uris.find_file(folder):
        raise GeosemiError(f"{folder} is a file. Give --out a folder.")
    present = {entry.uri for entry in uris.list_files(folder).values()}
    taken = {folded(os.path.realpath(image)) for image in images}
    replaced = [target for target in rasters if target in present]
    authors = dict(zip(replaced, uris.map_reads(folder, written_by, replaced), strict=True))
    for target in rasters:
        if folded(os.path.realpath(target)) in taken or authors.get(target, software) != software:
            raise GeosemiError(
                f"Writing {target} would overwrite an input, or another file that this command "
                "did not write. Choose another --out."
            )
        taken.add(folded(os.path.realpath(target)))


def check_own_files(folder: str, format_name: str, document: str, *others: str) -> None:
    """Raise if a command's files exist already, unless its JSON `document` has its format."""
    check_outputs(folder)
    present = [name for name in (document, *others) if uris.find_file(folder, name)]
    is_ours = document in present and stated_format(uris.join(folder, document)) == format_name
    if present and not is_ours:
        raise GeosemiError(
            f"Writing {uris.join(folder, present[0])} would overwrite another file. Choose "
            "another --out."
        )


def check_not_ours(folder: str) -> None:
    """Raise if the folder is a run, a sweep or a store, or one of their own subfolders."""
    uris.check_writable(folder)
    parts = folder.split("/")
    for depth in range(len(parts), max(len(parts) - 4, 2 * uris.is_remote(folder)), -1):
        owner, below = "/".join(parts[:depth]), parts[depth:]
        for marker, kind in _OWNERS.items() if not below or below[0] in _OWN_FOLDERS else ():
            if owner and uris.find_file(owner, marker):
                raise GeosemiError(f"{owner} holds {kind}. Choose another --out.")
