"""Builds the manifest from finished tiles: the classes, splits and statistics of the data set."""

import statistics
from collections.abc import Sequence

import numpy as np

from datasets_ingest.errors import GeosemiError
from datasets_ingest.ingest.spatial_split import TilePart, class_pixels, hold_out
from datasets_ingest.layouts import Inventory
from datasets_ingest.rasters.band_statistics import pool_bands
from datasets_ingest.rasters.gdal import BLOCK, gdal_env
from datasets_ingest.schema.geometry import Box
from datasets_ingest.schema.legend import Legend, infer_legend
from datasets_ingest.schema.manifest import Area, Manifest, Skipped, Split, Tile
from datasets_ingest.stores.scenes import TileFiles, WindowReader


def assemble(
    store: str, inventory: Inventory, written: Sequence[Tile], by_colour: Legend | None
) -> Manifest:
    """Build the manifest. `written` has one tile for each of the inventory's scenes."""
    kept = [
        (s, tile) for s, tile in zip(inventory.scenes, written, strict=True) if tile.valid_pixels
    ]
    scenes, tiles = [scene for scene, _ in kept], [tile for _, tile in kept]
    legend = by_colour or _choose_legend(inventory, tiles)
    labelled = [any(class_pixels(tile, legend)) for tile in tiles]
    if not tiles:
        raise GeosemiError(f"No image of {inventory.source} has a valid pixel. Check their nodata.")
    if not any(labelled) and any(scene.split != "unlabeled" for scene in scenes):
        example = next((tile.labels.source for tile in tiles if tile.labels), None)
        cause = (
            f"masks such as {example} hold only ignored values, or lie on other ground"
            if example
            else "no image has a mask"
        )
        raise GeosemiError(
            f"{inventory.source} has no labelled pixel: {cause}. Add masks named like their "
            "images, or make the values classes with --classes. Imagery without labels "
            "goes in unlabeled/."
        )

    splits: list[Split] = [
        "unlabeled" if scene.split == "labeled" and not has_labels else scene.split
        for scene, has_labels in zip(scenes, labelled, strict=True)
    ]
    pool = [i for i, split in enumerate(splits) if split == "labeled"]
    has_val = any(s == "val" and has for s, has in zip(splits, labelled, strict=True))
    is_cut = any(scene.window for scene in scenes)  # from a store, whose splits stay
    wanted: tuple[Split, ...] = ("val",) if "test" in splits else ("val", "test")
    held_out = wanted if pool and not has_val and not is_cut else ()
    pieces: list[TilePart] = [
        (i, tiles[i].box, split)
        for i, split in enumerate(splits)
        if split != "labeled" or not held_out
    ]
    if held_out:
        parts = hold_out([tiles[i] for i in pool], legend, held_out)
        pieces += [(pool[position], box, split) for position, box, split in parts]
    areas = [
        Area(
            tile=i,
            box=box,
            split=split,
            region=scenes[i].region,
            class_pixels=_count_classes(store, tiles[i], box, legend),
        )
        for i, box, split in sorted(pieces)
    ]

    training = sorted({area.tile for area in areas if area.split in ("labeled", "unlabeled")})
    resolutions = [tile.resolution for tile in tiles if tile.resolution]
    empty = [
        Skipped(source=t.source, reason="no valid pixel") for t in written if not t.valid_pixels
    ]
    return Manifest(
        layout=inventory.layout,
        source=inventory.source,
        source_stamp=inventory.stamp,
        held_out=held_out,
        legend=legend,
        bands=pool_bands(tiles[0], [tiles[i] for i in training] or tiles),
        resolution=statistics.median(resolutions) if resolutions else None,
        skipped=(*inventory.skipped, *empty),
        areas=tuple(areas),
        tiles=tuple(tiles),
        known_by="colour" if by_colour else inventory.known_by,
    )


def check_labels(legend: Legend, tile: Tile) -> None:
    if tile.labels:
        values = tile.labels.counts.keys() - {tile.labels.nodata}
        legend.check_covers(tile.labels.source, values)


def _choose_legend(inventory: Inventory, tiles: Sequence[Tile]) -> Legend:
    masks = [tile.labels for tile in tiles if tile.labels]
    nodata = {mask.nodata for mask in masks if mask.nodata is not None}
    if inventory.legend:
        return inventory.legend.ignoring(nodata)
    for mask in masks:
        if disputed := (mask.counts.keys() & nodata) - {mask.nodata, 255}:
            raise GeosemiError(
                f"{mask.source} holds {min(disputed)}, which other masks tag as nodata. Say with "
                "--classes whether that value is a class or is ignored."
            )
    return infer_legend(inventory.source, {v for mask in masks for v in mask.counts}, nodata)


def _count_classes(store: str, tile: Tile, box: Box, legend: Legend) -> tuple[int, ...]:
    mask = TileFiles.of(store, tile).mask
    if box == tile.box or not mask:
        return class_pixels(tile, legend)
    reader, counts = WindowReader(legend), np.zeros(256, np.int64)
    with gdal_env(sidecars=False):
        for chunk in box.cut(BLOCK, 32 * BLOCK):
            counts += np.bincount(reader.labels(mask, chunk).ravel(), minlength=256)
    return tuple(counts[: len(legend.classes)].tolist())
