"""So2Sat LCZ42: three HDF5 files, read a slab at a time. Only Sentinel-2's bands are taken."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple

import numpy as np

from datasets_ingest.errors import GeosemiError
from datasets_ingest.layouts.patch_inventory import SHARD_BYTES, Patch, PatchInventory
from datasets_ingest.rasters.pixels import fill_gaps
from datasets_ingest.rasters.validity import valid_in_array
from datasets_ingest.schema.legend import Legend, class_key, number_classes
from datasets_ingest.schema.manifest import Skipped, Split
from datasets_ingest.storage import uris
from datasets_ingest.stores.patches import PatchSpec

EXPECTED = "So2Sat's training.h5, validation.h5 and testing.h5"
CLASSES = (
    *("compact high rise", "compact mid rise", "compact low rise"),
    *("open high rise", "open mid rise", "open low rise"),
    *("lightweight low rise", "large low rise", "sparsely built", "heavy industry"),
    *("dense trees", "scattered trees", "bush and scrub", "low plants"),
    *("bare rock or paved", "bare soil or sand", "water"),
)
_BANDS = ("B02", "B03", "B04", "B05", "B06", "B07", "B08", "B8A", "B11", "B12")
_FORM = PatchSpec(bands=_BANDS, dtype="float32", side=32, resolution=10)
_FILES: dict[str, Split] = {"training.h5": "labeled", "validation.h5": "val", "testing.h5": "test"}
_LARGEST_IN_A_ZIP = 1 << 30  # each seek backwards unpacks the member again


class Slab(NamedTuple):
    file: uris.Entry
    start: int
    stop: int

    def read(self, form: PatchSpec) -> Iterator[Patch | Skipped]:
        file = uris.name(self.file.uri).lower()
        with _opened(self.file.uri) as data:
            images, one_hot = (data[key][self.start : self.stop] for key in ("sen2", "label"))
        for row, (image, votes) in enumerate(zip(images, one_hot, strict=True), self.start):
            pixels, place = np.moveaxis(image, -1, 0).astype(form.dtype), f"{self.file.uri}#{row}"
            if np.count_nonzero(votes) != 1:
                yield Skipped(source=place, reason="its label is not one class")
            elif not (valid := valid_in_array(pixels)).any():
                yield Skipped(source=place, reason="no valid pixel")
            else:
                label = CLASSES[votes.argmax()]
                yield Patch(f"{file}#{row}", label, _FILES[file], fill_gaps(pixels, valid))


@contextmanager
def _opened(uri: str) -> Iterator[Any]:
    import h5py

    with uris.storage_errors(uri), uris.open_file(uri) as file:
        try:
            with h5py.File(file) as data:
                count = len(data["sen2"])
                shapes = data["sen2"].shape, data["label"].shape
                if shapes != ((count, 32, 32, len(_BANDS)), (count, len(CLASSES))):
                    raise KeyError(shapes)
                yield data
        except (OSError, KeyError) as error:
            raise GeosemiError(
                f"{uri} is truncated or damaged, or lacks So2Sat's sen2 (N x 32 x 32 x 10) and "
                "label (N x 17). Copy it again."
            ) from error


def find_files(files: dict[str, uris.Entry]) -> list[uris.Entry]:
    return [entry for path, entry in files.items() if uris.name(path).lower() in _FILES]


def scan(source: str, files: dict[str, uris.Entry], legend: Legend | None) -> PatchInventory:
    entries = find_files(files)
    names = [uris.name(entry.uri).lower() for entry in entries]
    if not names or len(set(names)) < len(names):
        raise GeosemiError(f"{source} must hold {EXPECTED} once each. Give their folder.")
    legend = legend or number_classes(source, CLASSES)
    for name in CLASSES:
        if class_key(name) not in map(class_key, legend.names):
            raise GeosemiError(f"The class list lacks So2Sat's class {name}. Add it.")
    slabs, step = [], SHARD_BYTES // _FORM.bytes
    for entry in entries:
        if uris.split_archive(entry.uri)[1] and entry.size > _LARGEST_IN_A_ZIP:
            raise GeosemiError(f"{entry.uri} is too large to read inside a zip. Unpack it.")
        with _opened(entry.uri) as data:
            slabs += [Slab(entry, row, row + step) for row in range(0, len(data["sen2"]), step)]
    return PatchInventory(source, "so2sat", _FORM, legend, slabs, [])
