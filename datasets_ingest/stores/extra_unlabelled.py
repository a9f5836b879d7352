"""Which patches of another data set may join a run as unlabelled ones."""

from pathlib import PurePosixPath

import numpy as np

from datasets_ingest.errors import GeosemiError
from datasets_ingest.schema.legend import class_key
from datasets_ingest.stores.patch_splits import HoldOut, SplitIndices, split_patches
from datasets_ingest.stores.patches import Indices, PatchStore

# UC Merced's names for what AID and NWPU-RESISC45 call otherwise.
_SYNONYMS = {
    "baseballfield": "baseballdiamond",
    "farmland": "agricultural",
    "parking": "parkinglot",
    "port": "harbor",
    "rectangularfarmland": "agricultural",
    "storagetank": "storagetanks",
}


def _concept(name: str) -> str:
    return _SYNONYMS.get(key := class_key(name), key)


def _identities(store: PatchStore, indices: Indices) -> list[tuple[str, str]]:
    """Return the class and the file's name, which a copy in another format or size keeps."""
    classes = dict(enumerate(map(class_key, store.manifest.legend.names)))
    pairs = zip(store.labels[indices].tolist(), store.names(indices), strict=True)
    return [(classes.get(label, ""), PurePosixPath(name).stem) for label, name in pairs]


def select_extra(
    extra_store: PatchStore,
    store: PatchStore,
    split_indices: SplitIndices,
    hold_out: HoldOut,
    matching: bool,
) -> Indices:
    """Select the extra store's training patches, except copies of the run's held-out ones."""
    source, members = extra_store.manifest.source, split_patches(extra_store, hold_out).training
    if matching:
        wanted = set(map(_concept, store.manifest.legend.names))
        names = extra_store.manifest.legend.names
        labels = [label for label, name in enumerate(names) if _concept(name) in wanted]
        if not labels:
            raise GeosemiError(
                f"No class of {source} matches one of {store.manifest.source}. Rename its "
                "folders, or use --extra-classes all."
            )
        members = members[np.isin(extra_store.labels[members], labels)]
    held_out = np.concatenate([split_indices.val, split_indices.test])
    named = set(_identities(store, held_out))
    copies = np.isin(extra_store.checksums[members], store.checksums[held_out])
    copies |= np.array([identity in named for identity in _identities(extra_store, members)], bool)
    if copies.all():
        raise GeosemiError(
            f"{source} has only copies of this run's validation and test patches. Leave it out of "
            "--extra-unlabelled."
        )
    return members[~copies]
