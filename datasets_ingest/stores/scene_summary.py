"""The text summary of a store of scenes."""

from collections import Counter
from collections.abc import Sequence

from datasets_ingest.errors import counted
from datasets_ingest.rasters.imagery import MIXED_RESOLUTIONS
from datasets_ingest.schema.manifest import SPLITS, Bands, Manifest, Skipped, Split
from datasets_ingest.schema.sensors import BY_TAGS

_SCORED: tuple[Split, ...] = ("labeled", "val", "test")
_SKIPPED_SHOWN, _MERGED_SHOWN, _CLOUDY_SHOWN = 10, 30, 50
_SKIPPED_FOR_A_REASON = 3


def summarise(manifest: Manifest) -> str:
    bands = manifest.bands
    resolution = f", {manifest.resolution:.3g} m per pixel" if manifest.resolution else ""
    lines = [
        f"{counted(len(manifest.tiles), 'tile')} in the {manifest.layout} layout, "
        f"{bands.radiometry or bands.dtype}{resolution}; bands: {_band_list(bands)}",
        "",
        *_split_table(manifest),
        "",
        *(_class_table(manifest) if manifest.legend.classes else ()),
        *_feature_table(manifest),
        *_class_fields(manifest),
        *_resampling(manifest),
        *_filling(manifest),
        *_cloud_table(manifest),
        *list_skipped(manifest.skipped),
    ]
    return "\n".join(lines)


def _band_list(bands: Bands) -> str:
    if not (how := bands.composition) or not how.steps:
        return ", ".join(bands.names)
    steps = f"{len(how.steps)} steps from {how.steps[0]} to {how.steps[-1]}"
    return ", and ".join(
        filter(None, [f"{', '.join(how.dated_names)} at {steps}", ", ".join(how.undated_names)])
    )


def _filling(manifest: Manifest) -> list[str]:
    pixels, how = dict[str, float](), manifest.bands.composition
    for tile in manifest.tiles:
        for name, share in tile.filled.items():
            pixels[name] = pixels.get(name, 0) + share * tile.valid_pixels / manifest.valid_pixels
    if not how:
        return []
    dated = [pixels.pop(name, 0) for name in how.dated_names] if how.steps else []
    lines = [
        f"Gaps in {share:.1%} of {name} are filled with its mean." for name, share in pixels.items()
    ]
    if sum(dated) > len(dated) / 2000:
        lines.insert(
            0,
            f"{sum(dated) / len(dated):.1%} of the series' values are gaps or clouds, and are "
            "filled from the nearest dates.",
        )
    return lines + [f"Left out, since they are empty: {', '.join(how.empty)}"] * bool(how.empty)


def _class_fields(manifest: Manifest) -> list[str]:
    fields = sorted({layer.field for layer in manifest.vectors if layer.field})
    return [f"  The classes are from the field {' and '.join(fields)}."] * bool(fields)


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
            by_feature = any(area.features is not None for area in areas)
            kind = "features" if by_feature else "strips" if cut else "whole tiles"
            notes.append(f"(held out as {kind})")
        row = f"  {split:<10}{len(areas):>6}{pixels / 1e6:>12.1f}{_share(labelled, pixels):>10}"
        lines.append(f"{row}  {' '.join(notes).strip()}".rstrip())
    return lines


def _share(part: int, whole: int) -> str:
    return f"{part:,} px" if 0 < part < whole / 1000 else f"{part / max(whole, 1):.1%}"


def _feature_keys(manifest: Manifest, split: Split) -> list[set[int]]:
    """Collect the features that label a pixel, for each class."""
    keys: list[set[int]] = [set() for _ in manifest.legend.classes]
    for area in manifest.split(split):
        if area.tile in manifest.features:
            rows = manifest.features[area.tile].table[manifest.features_in(area)]
            for index, pixels, key in rows[:, 4:].tolist():
                keys[index] |= {key} if pixels else set()
    return keys


def _feature_table(manifest: Manifest) -> list[str]:
    if not any(area.features is not None for area in manifest.areas):
        return []
    keys = [_feature_keys(manifest, split) for split in _SCORED]
    lines = ["", f"  {'':>5}{''.join(f'{split:>9}' for split in _SCORED)}  features of"]
    for index, name in enumerate(manifest.legend.names):
        lines.append(f"  {'':>5}{''.join(f'{len(k[index]):>9}' for k in keys)}  {name}")
    used = len({key for by_class in keys for of_class in by_class for key in of_class})
    if (drawn := manifest.drawn_features or 0) > used and manifest.held_out == _SCORED[1:]:
        lines.append(
            f"  {drawn - used:,} of the {drawn:,} features label nothing: they have no class, or "
            "lie off the images, on nodata or under another."
        )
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
        more = f", and {len(merged[_MERGED_SHOWN:])} more" * (len(merged) > _MERGED_SHOWN)
        lines.append(f"  Merged mask values: {', '.join(merged[:_MERGED_SHOWN])}{more}")
    if strays := sum(tile.labels.off_palette for tile in manifest.tiles if tile.labels):
        lines.append(f"  Unlabelled, since they have the colour of no class: {strays:,} px")
    return lines


def list_skipped(skipped: Sequence[Skipped]) -> list[str]:
    """Name a few files for each reason, so that a common reason does not hide the others."""
    lines, shown = list[str](), Counter[str]()
    for item in skipped:
        shown[item.reason] += 1
        if shown[item.reason] <= _SKIPPED_FOR_A_REASON and len(lines) < _SKIPPED_SHOWN:
            lines.append(f"Skipped {item.source}: {item.reason}")
    if hidden := len(skipped) - len(lines):
        lines.append(f"Skipped {counted(hidden, 'more file')}, listed in the store's manifest.")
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


def _cloud_table(manifest: Manifest) -> list[str]:
    shares = [
        (tile.masked_pixels / (tile.masked_pixels + tile.valid_pixels), tile.name)
        for tile in manifest.tiles
        if tile.masked_pixels is not None
    ]
    lines = [f"  {share:>6.1%}  {name}" for share, name in sorted(shares, reverse=True)]
    if hidden := len(lines[_CLOUDY_SHOWN:]):
        lines[_CLOUDY_SHOWN:] = [f"  and {hidden} clearer scenes, listed in the store's manifest"]
    title = "Masked as cloud, shadow or saturated, unless you give --keep-clouds:"
    return ["", title, *lines] if lines else []


def store_warnings(manifest: Manifest) -> list[str]:
    warnings = []
    trained, *others = (manifest.class_pixels(split) for split in _SCORED)
    names = manifest.legend.names
    unseen = [name for i, name in enumerate(names) if not trained[i] and any(c[i] for c in others)]
    if unseen and any(trained):
        warnings.append(
            f"These classes are scored, but have no training label: {', '.join(unseen)}."
        )
    for split, counts in zip(_SCORED[1:], others, strict=True):
        absent = [name for i, name in enumerate(names) if trained[i] and not counts[i]]
        if absent and split in manifest.held_out:
            warnings.append(
                f"These classes have too few separate labels to be in {split}: {', '.join(absent)}."
            )
    if len(kinds := sorted({t.bands.radiometry for t in manifest.tiles} - {"", BY_TAGS})) > 1:
        warnings.append(f"The data mixes {' and '.join(kinds)}, whose values differ somewhat.")
    sizes = [tile.resolution for tile in manifest.tiles if tile.resolution]
    if sizes and max(sizes) > MIXED_RESOLUTIONS * min(sizes):
        warnings.append(
            f"Resolutions range from {min(sizes):.3g} to {max(sizes):.3g} m and are used as they "
            "are. --resolution resamples them to one."
        )
    if sizes and (unknown := len(manifest.tiles) - len(sizes)):
        warnings.append(f"No resolution is known for {counted(unknown, 'tile')} without a CRS.")
    return warnings + [warning for tile in manifest.tiles for warning in tile.warnings]
