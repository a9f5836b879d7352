"""The text summary of a store of scenes."""

from collections import Counter
from collections.abc import Sequence

from datasets_ingest.errors import counted
from datasets_ingest.rasters.imagery import MIXED_RESOLUTIONS
from datasets_ingest.schema.manifest import SPLITS, Manifest, Skipped, Split

_SCORED: tuple[Split, ...] = ("labeled", "val", "test")
_SKIPPED_SHOWN = 10


def summarise(manifest: Manifest) -> str:
    bands = manifest.bands
    resolution = f", {manifest.resolution:.3g} m per pixel" if manifest.resolution else ""
    lines = [
        f"{counted(len(manifest.tiles), 'tile')} in the {manifest.layout} layout, "
        f"{bands.dtype}{resolution}; bands: {', '.join(bands.names)}",
        "",
        *_split_table(manifest),
        "",
        *(_class_table(manifest) if manifest.legend.classes else ()),
        *_resampling(manifest),
        *list_skipped(manifest.skipped),
    ]
    return "\n".join(lines)


def _split_table(manifest: Manifest) -> list[str]:
    lines = [f"  {'split':<10}{'tiles':>6}{'megapixels':>12}{'labelled':>10}"]
    for split in SPLITS:
        areas = manifest.split(split)
        pixels = sum(area.box.pixels for area in areas)
        labelled = 0 if split == "unlabeled" else sum(area.labelled_pixels for area in areas)
        regions = sorted({area.region for area in areas} - {""})
        notes = [", ".join(regions[:8]) + (", ..." if regions[8:] else "")]
        if split in manifest.held_out:
            cut = any(area.box != manifest.tiles[area.tile].box for area in areas)
            notes.append(f"(held out as {'strips' if cut else 'whole tiles'})")
        row = f"  {split:<10}{len(areas):>6}{pixels / 1e6:>12.1f}{labelled / max(pixels, 1):>10.1%}"
        lines.append(f"{row}  {' '.join(notes).strip()}".rstrip())
    return lines


def _class_table(manifest: Manifest) -> list[str]:
    counts = [manifest.class_pixels(split) for split in _SCORED]
    lines = [f"  {'value':>5}{''.join(f'{split:>9}' for split in _SCORED)}  class"]
    for index, land_class in enumerate(manifest.legend.classes):
        shares = [f"{c[index] / sum(c):.1%}" if c[index] else "-" for c in counts]
        cells = "".join(f"{share:>9}" for share in shares)
        lines.append(f"  {land_class.value:>5}{cells}  {land_class.name}")
    pixels: Counter[int] = Counter()
    for tile in manifest.tiles:
        pixels.update(tile.labels.counts if tile.labels else {})
    if ignored := [f"{v} ({pixels[v]:,} px)" for v in manifest.legend.ignored if pixels[v]]:
        lines.append(f"  Ignored mask values: {', '.join(ignored)}")
    if merged := [f"{v} into {into}" for v, into in manifest.legend.merged.items() if pixels[v]]:
        lines.append(f"  Merged mask values: {', '.join(merged)}")
    if strays := sum(tile.labels.off_palette for tile in manifest.tiles if tile.labels):
        lines.append(f"  Unlabelled, since they have the colour of no class: {strays:,} px")
    return lines


def list_skipped(skipped: Sequence[Skipped]) -> list[str]:
    lines = [f"Skipped {item.source}: {item.reason}" for item in skipped]
    if hidden := len(lines[_SKIPPED_SHOWN:]):
        lines[_SKIPPED_SHOWN:] = [f"Skipped {hidden} more files, listed in the store's manifest."]
    return lines


def _resampling(manifest: Manifest) -> list[str]:
    resampled = [tile for tile in manifest.tiles if tile.resampled_from]
    if not resampled:
        return []
    sizes = sorted({float(f"{tile.resampled_from:.3g}") for tile in resampled})
    span = f"{sizes[0]:g}" + f" to {sizes[-1]:g}" * (len(sizes) > 1)
    return [
        f"Resampled {counted(len(resampled), 'tile')} of {span} m per pixel to "
        f"{resampled[0].resolution:.3g} m. --resolution chooses another, or native."
    ]


def store_warnings(manifest: Manifest) -> list[str]:
    warnings = []
    trained, *others = (manifest.class_pixels(split) for split in _SCORED)
    names = manifest.legend.names
    unseen = [name for i, name in enumerate(names) if not trained[i] and any(c[i] for c in others)]
    if unseen and any(trained):
        warnings.append(
            f"These classes are scored, but have no training label: {', '.join(unseen)}."
        )
    sizes = [tile.resolution for tile in manifest.tiles if tile.resolution]
    if sizes and max(sizes) > MIXED_RESOLUTIONS * min(sizes):
        warnings.append(
            f"Resolutions range from {min(sizes):.3g} to {max(sizes):.3g} m and are used as they "
            "are. --resolution resamples them to one."
        )
    if sizes and (unknown := len(manifest.tiles) - len(sizes)):
        warnings.append(f"No resolution is known for {counted(unknown, 'tile')} without a CRS.")
    return warnings
