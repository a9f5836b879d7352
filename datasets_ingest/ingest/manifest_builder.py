"""Builds the manifest from finished tiles: the classes, splits and statistics of the data set."""

import statistics
from collections.abc import Mapping, Sequence

from datasets_ingest.batching import MapJobs
from datasets_ingest.errors import GeosemiError, counted, warn
from datasets_ingest.ingest.feature_writer import FeatureJob, write_features
from datasets_ingest.ingest.site_split import SITES_FOR_WHOLE_TILES, class_pixels
from datasets_ingest.labels.categories import with_category_names
from datasets_ingest.labels.soft_edges import find_blends
from datasets_ingest.labels.vectors import VectorLabels
from datasets_ingest.layouts import Inventory
from datasets_ingest.rasters.band_statistics import pool_bands
from datasets_ingest.rasters.ground import crs_name
from datasets_ingest.schema.legend import NO_VALUE, Legend, infer_legend
from datasets_ingest.schema.manifest import Area, Features, Labels, Manifest, Skipped, Split, Tile
from datasets_ingest.storage import uris

# Labels are sparse if they cover less than this share of their tiles.
_SPARSE_MASKS, _SPARSE_VECTORS = 0.2, 0.5
_ANCHORS, _LEAST_ANCHORS_A_TILE, _MOST_ANCHORS_A_TILE = 1 << 20, 1 << 8, 1 << 14


def assemble(inventory: Inventory, written: Sequence[Tile], by_colour: Legend | None) -> Manifest:
    """Build the manifest, with nothing held out yet. `written` has a tile for each scene."""
    kept = [
        (s, tile) for s, tile in zip(inventory.scenes, written, strict=True) if tile.valid_pixels
    ]
    scenes, tiles = [scene for scene, _ in kept], [tile for _, tile in kept]
    legend = by_colour or _choose_legend(inventory, tiles)
    if not inventory.legend and (inventory.drawn_features is None or inventory.is_mixed):
        legend = _with_zero_settled(inventory, tiles, legend, is_coloured=bool(by_colour))
    labelled = [any(class_pixels(tile, legend)) for tile in tiles]
    if not tiles and any(tile.masked_pixels for tile in written):
        raise GeosemiError(
            f"Every image of {inventory.source} is wholly cloudy. Add other dates, or give "
            "--keep-clouds if their masks are wrong."
        )
    if not tiles:
        raise GeosemiError(f"No image of {inventory.source} has a valid pixel. Check their nodata.")
    if not any(labelled) and any(scene.split != "unlabeled" for scene in scenes):
        raise _no_labels(inventory, tiles)

    splits: list[Split] = [
        "unlabeled" if scene.split == "labeled" and not has_labels else scene.split
        for scene, has_labels in zip(scenes, labelled, strict=True)
    ]

    has_val = any(s == "val" and has for s, has in zip(splits, labelled, strict=True))
    is_cut = any(scene.window for scene in scenes)  # from a store, whose splits stay
    wanted: tuple[Split, ...] = ("val",) if "test" in splits else ("val", "test")
    held_out = wanted if "labeled" in splits and not has_val and not is_cut else ()
    areas = [
        Area(
            tile=i,
            box=tile.box,
            split=split,
            region=scene.region,
            class_pixels=class_pixels(tile, legend),
        )
        for i, (scene, tile, split) in enumerate(zip(scenes, tiles, splits, strict=True))
    ]

    resolutions = [tile.resolution for tile in tiles if tile.resolution]
    empty = [
        Skipped(source=t.source, reason="all cloud" if t.masked_pixels else "no valid pixel")
        for t in written
        if not t.valid_pixels
    ]
    return Manifest(
        layout=inventory.layout,
        source=inventory.source,
        source_stamp=inventory.stamp,
        held_out=held_out,
        legend=legend,
        bands=tiles[0].bands.model_copy(update={"composition": inventory.composition}),
        resolution=statistics.median(resolutions) if resolutions else None,
        skipped=(*inventory.skipped, *empty),
        areas=tuple(areas),
        tiles=tuple(tiles),
        known_by="colour" if by_colour else inventory.known_by,
        drawn_features=inventory.drawn_features,
        samples=inventory.samples,
        vectors=tuple(source.record() for source in inventory.vector_sources if source.layer),
    )


def _with_zero_settled(
    inventory: Inventory, tiles: Sequence[Tile], legend: Legend, is_coloured: bool
) -> Legend:
    """Ask what 0, or black, is where it fills most of the masks beside several classes."""
    zero = next(
        (c for c in legend.classes if (c.colour == "#000000" if is_coloured else not c.value)), None
    )
    if not zero or inventory.zero == "background":
        return legend
    pixels = [sum(n) for n in zip(*(class_pixels(tile, legend) for tile in tiles), strict=True)]
    share = pixels[legend.classes.index(zero)] / max(1, sum(pixels))
    is_unclear = len(pixels) > 2 and share > 0.5
    # Beside polygons, the answer may have been meant for those alone.
    if inventory.zero == "unlabelled" and (is_unclear or not inventory.is_mixed):
        changes = {
            "classes": tuple(c for c in legend.classes if c is not zero),
            "merged": {v: into for v, into in legend.merged.items() if into != zero.value},
            "other_colours": legend.other_colours
            | ({zero.colour: zero.value} if is_coloured else {}),
        }
        return legend.model_copy(update=changes).ignoring([zero.value, *legend.merged])
    if is_unclear:
        raise GeosemiError(
            f"{share:.0%} of the masks in {inventory.source} is {'black' if is_coloured else 0}. "
            "Say what that is: --outside-polygons background if it is a class, or "
            "--outside-polygons unlabelled if you drew samples. A class list can say it too."
        )
    return legend


def with_statistics(manifest: Manifest) -> Manifest:
    """Pool the band statistics of the tiles that are trained on."""
    training = sorted({a.tile for a in manifest.areas if a.split in ("labeled", "unlabeled")})
    tiles = [manifest.tiles[i] for i in training] or manifest.tiles
    kept = {"composition": manifest.bands.composition}
    bands = pool_bands(manifest.tiles[0], tiles).model_copy(update=kept)
    return manifest.model_copy(update={"bands": bands})


def find_features(
    store: str,
    manifest: Manifest,
    labels: Mapping[str, object],
    map_jobs: MapJobs,
    has_splits: bool,
) -> dict[int, Features]:
    """Write the features of the labelled tiles, if they are sparse. `labels` go by tile name."""
    areas = manifest.split("labeled")
    tiles = {manifest.tiles[area.tile].name: area.tile for area in areas}
    vectors = {
        n: v for n in tiles if isinstance(v := labels[n], VectorLabels) and v.uncovered == NO_VALUE
    }
    share = sum(area.labelled_pixels for area in areas) / max(
        1, sum(manifest.tiles[i].valid_pixels for i in tiles.values())
    )
    are_samples = len(vectors) == len(tiles) and (
        has_splits or share < _SPARSE_VECTORS or len(tiles) < SITES_FOR_WHOLE_TILES
    )
    if not tiles or not (are_samples or share < _SPARSE_MASKS):
        return {}
    anchors = min(max(_ANCHORS // len(tiles), _LEAST_ANCHORS_A_TILE), _MOST_ANCHORS_A_TILE)
    jobs = [
        FeatureJob(store, manifest.tiles[tile], manifest.legend, vectors.get(name), anchors)
        for name, tile in tiles.items()
    ]
    return dict(sorted((tiles[name], found) for name, found in map_jobs(write_features, jobs)))


def _no_labels(inventory: Inventory, tiles: Sequence[Tile]) -> GeosemiError:
    labels = next(scene.mask for scene in inventory.scenes if scene.mask)
    if isinstance(labels, VectorLabels) and not any(t.labels and t.labels.counts for t in tiles):
        return GeosemiError(
            f"{inventory.source} has no labelled pixel: no feature of {labels.uri} "
            f"({crs_name(labels.sources[0].crs)}) lies on valid pixels of an image such as "
            f"{tiles[0].source} ({crs_name(tiles[0].crs)}). Check that x and y are not swapped, "
            "and give --labels-crs if the CRS is another."
        )
    return GeosemiError(
        f"{inventory.source} has no labelled pixel: masks such as {labels.uri} hold only ignored "
        "values, or lie on other ground. Make the values classes with --classes. Imagery without "
        "labels goes in unlabeled/."
    )


def check_labels(legend: Legend, tile: Tile, final: bool = False) -> None:
    """Raise for a value that the legend lacks. Until it is `final`, a soft edge may explain it."""
    if (labels := tile.labels) and (final or not find_blends([labels])):
        values = labels.counts.keys() - {labels.nodata, *(() if final else labels.thin)}
        legend.check_covers(labels.source, values)


def _choose_legend(inventory: Inventory, tiles: Sequence[Tile]) -> Legend:
    masks = [tile.labels for tile in tiles if tile.labels]
    nodata = {mask.nodata for mask in masks if mask.nodata is not None}
    blends = find_blends(masks)
    if inventory.legend:
        legend = _with_blends(inventory.legend.ignoring(nodata), blends, masks)
        for tile in tiles:
            check_labels(legend, tile, final=True)
        return legend
    for mask in masks:
        if disputed := (mask.counts.keys() & nodata) - {mask.nodata, 255}:
            raise GeosemiError(
                f"{mask.source} holds {min(disputed)}, which other masks tag as nodata. Say with "
                "--classes whether that value is a class or is ignored."
            )
    values = {value for mask in masks for value in mask.counts} - blends.keys()
    # Beside other greys, white is a class like them.
    legend = infer_legend(inventory.source, values, nodata, ignore_255=not blends)
    files = {s.raster_mask.uri for s in inventory.scenes if isinstance(s.raster_mask, uris.Entry)}
    return _with_blends(with_category_names(legend, sorted(files)), blends, masks)


def _with_blends(
    legend: Legend, blends: Mapping[int, int | None], masks: Sequence[Labels]
) -> Legend:
    """Merge the greys of soft edges into their classes, unless the class list has them."""
    if not (unlisted := {v: into for v, into in blends.items() if v not in legend.known_values}):
        return legend
    example = next(mask.source for mask in masks if mask.counts.keys() & unlisted.keys())
    warn(
        f"Masks such as {example} have smoothed edges or JPEG noise. Their "
        f"{counted(len(unlisted), 'stray grey')} count as the nearest class, or as unlabelled "
        "where that is unclear. If they are classes, list them with --classes."
    )
    targets = {value: value for value in legend.values} | legend.merged
    merged = {v: targets[into] for v, into in unlisted.items() if into in targets}
    return legend.model_copy(update={"merged": legend.merged | merged}).ignoring(unlisted)
