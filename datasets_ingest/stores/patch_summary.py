"""The text summary of a store of patches."""

import numpy as np

from datasets_ingest.schema.manifest import Split
from datasets_ingest.stores.patches import PatchStore
from datasets_ingest.stores.scene_summary import list_skipped

_LABELLED: tuple[Split, ...] = ("labeled", "val", "test")


def summarise_patches(store: PatchStore) -> str:
    manifest, form = store.manifest, store.manifest.form
    resolution = f", {form.resolution:.3g} m per pixel" if form.resolution else ""
    counts = {
        split: np.bincount(store.labels[members], minlength=len(manifest.legend.classes))
        for split in _LABELLED
        if len(members := store.given(split))
    }
    lines = [
        f"{len(store.labels):,} patches of {form.side} x {form.side} px in the {manifest.layout} "
        f"layout, {form.radiometry or form.dtype}{resolution}; bands: {', '.join(form.bands)}",
        "",
    ]
    if counts:
        lines.append(f"  value{''.join(f'{split:>9}' for split in counts)}  class")
    for index, land_class in enumerate(manifest.legend.classes):
        cells = "".join(f"{count[index]:>9,}" for count in counts.values())
        lines.append(f"  {land_class.value:>5}{cells}  {land_class.name}")
    if unlabelled := len(store.given("unlabeled")):
        lines.append(f"  Without a class: {unlabelled:,}")
    return "\n".join([*lines, *list_skipped(manifest.skipped)])
