"""Ingest of scenes: find the tiles that are missing, write them, and write the manifest last."""

import statistics
from collections import Counter
from dataclasses import dataclass, replace

import numpy as np

from datasets_ingest.batching import MapJobs
from datasets_ingest.errors import GeosemiError, counted, warn_all
from datasets_ingest.ingest.manifest_builder import (
    assemble,
    check_labels,
    find_features,
    with_statistics,
)
from datasets_ingest.ingest.splits import hold_out, with_feature_splits
from datasets_ingest.ingest.tile_writer import Header, TileJob, inspect_scene, write_tile
from datasets_ingest.labels.palettes import Palette, choose_palette
from datasets_ingest.layouts import Inventory, Scene
from datasets_ingest.rasters.ground import crs_name, needs_transform
from datasets_ingest.rasters.imagery import MIXED_RESOLUTIONS, differs, open_image
from datasets_ingest.rasters.sources import ImageSource
from datasets_ingest.schema.bands import align_bands, by_position, find_bands, is_unnamed
from datasets_ingest.schema.file_names import STORE_MARKER, unique_names
from datasets_ingest.schema.legend import Legend
from datasets_ingest.schema.manifest import MANIFEST, SPLIT_RULE, Manifest, Tile
from datasets_ingest.storage import uris
from datasets_ingest.storage.documents import stated_format
from datasets_ingest.stores.scenes import (
    Store,
    check_store_folder,
    own_files,
    remove_leftovers,
    store_files,
    writing_store,
)

Names = tuple[str, ...]

_MAX_OUTLIERS = 20
_BYTES_PER_SECOND, _SECONDS_PER_TILE = 25e6, 0.03  # roughly, on one core


@dataclass(frozen=True)
class IngestPlan:
    store: str
    inventory: Inventory
    jobs: list[TileJob]
    done: dict[str, Tile]  # by name
    by_colour: Legend | None  # the classes, if they were inferred from the masks' colours
    pending_bytes: int  # of decoded pixels
    relatives: tuple[str, ...] = ()  # other stores of this imagery, whose labels keep their splits

    @property
    def pending(self) -> list[TileJob]:
        return [job for job in self.jobs if job.name not in self.done]

    @property
    def estimated_seconds(self) -> float:
        return self.pending_bytes / _BYTES_PER_SECOND + len(self.pending) * _SECONDS_PER_TILE


def plan_ingest(inventory: Inventory, store: str) -> IngestPlan:
    """Plan an ingest without writing anything, and raise for every fault that file headers show."""
    present = check_store_folder(store, inventory.source)
    scenes = inventory.scenes
    names = unique_names([scene.name or scene.image.uri for scene in scenes])
    earlier, is_raw = _earlier_manifest(store), not inventory.reading.scaled
    reading = inventory.reading._replace(
        scaled=not is_raw and (not earlier or earlier.applies_scaling)
    )
    jobs = [
        TileJob(store, name, scene, reading=reading, is_raw=is_raw)
        for name, scene in zip(names, scenes, strict=True)
    ]
    recorded = uris.map_requests(
        Tile.read, [uris.join(store, job.record) for job in jobs if job.record in present]
    )
    written = {
        t.name: t for t in recorded if t.source_bands and all(f in present for f in own_files(t))
    }
    headers = uris.map_requests(
        lambda job: (
            Header.of(written[job.name])
            if job.name in written
            else inspect_scene(job.scene, reading)
        ),
        jobs,
    )
    pairs = list(zip(scenes, headers, strict=True))
    if reading.scaled:
        _refuse_partly_scaled(pairs)
    kinds = {scene.image: (header.bands, header.dtype) for scene, header in pairs}
    orders = _align(kinds, inventory.allow_mismatch)
    _check_label_crs(pairs)
    resolution = _common_resolution(inventory, pairs)
    colours = {s.mask.uri: header.colours for s, header in pairs if s.mask and header.colours}
    palette = choose_palette(colours, inventory.legend) if colours else Palette(None)
    if palette.inferred and inventory.is_mixed:
        raise GeosemiError(
            f"{min(colours)} holds colours, and {inventory.vector_sources[0].uri} values or names. "
            "Give --classes a file that says which is which."
        )
    if palette.inferred:
        _refuse_values([s.mask.uri for s, h in pairs if s.mask and not h.colours], min(colours))
    jobs = [
        job._replace(
            resolution=resolution if differs(header.resolution, resolution) else None,
            palette=palette.values if job.scene.mask else None,
            colours=header.colours,
            source_bands=header.bands,
            radiometry=header.radiometry,
            bands=orders.get(header.bands),
        )
        for job, header in zip(jobs, headers, strict=True)
    ]
    done = {
        job.name: written[job.name]
        for job in jobs
        if job.name in written and written[job.name].treatment == job.treatment
    }
    if inventory.legend:
        for tile in done.values():
            check_labels(inventory.legend, tile)
    pending = (header for job, header in zip(jobs, headers, strict=True) if job.name not in done)
    size = sum(h.pixels * len(h.bands) * np.dtype(h.dtype).itemsize for h in pending)
    return IngestPlan(store, inventory, jobs, done, palette.inferred, size)


def _refuse_partly_scaled(scenes: list[tuple[Scene, Header]]) -> None:
    scaled = next((scene.image for scene, header in scenes if header.radiometry), None)
    plain = next((s.image for s, header in scenes if np.dtype(header.dtype).kind != "f"), None)
    if scaled and plain:
        raise GeosemiError(
            f"{scaled.uri} has a scale, but {plain.uri} has none to convert it by. Tag it "
            "(gdal_edit -scale S -offset O) or remove it, or use --raw-values for all."
        )


def _common_resolution(inventory: Inventory, scenes: list[tuple[Scene, Header]]) -> float | None:
    sizes = [header.resolution for _, header in scenes if header.resolution]
    if inventory.resolution == "auto":
        is_mixed = sizes and max(sizes) > MIXED_RESOLUTIONS * min(sizes)
        labelled = [
            header.resolution for scene, header in scenes if scene.mask and header.resolution
        ]
        return float(f"{statistics.median_high(labelled or sizes):.4g}") if is_mixed else None
    if inventory.resolution == "native":
        return None
    if not sizes:
        raise GeosemiError(
            f"No image of {inventory.source} has a CRS, so none can be resampled to "
            f"{inventory.resolution:g} m. Georeference them, or leave --resolution out."
        )
    return float(inventory.resolution)


def _refuse_values(masks: list[str], coloured: str) -> None:
    """Refuse masks of values among masks of colours. A grey PNG counts as colours."""
    for uri in masks:
        if not uri.lower().endswith(".png"):
            raise GeosemiError(
                f"{uri} holds class values, and {coloured} colours. Give --classes a file that "
                "says which is which."
            )


def _is_empty(imagery: ImageSource) -> bool:
    with open_image(imagery) as image:
        return not any(image.read(box)[1].any() for box in image.chunks())


def _align(
    images: dict[ImageSource, tuple[Names, str]], allow_mismatch: bool
) -> dict[Names, tuple[int, ...]]:
    """Return the positions of the usual bands, for each list of names that has them otherwise.

    Raises for an image that lacks them, or has another type. An empty one is skipped later.
    """
    if len(counts := Counter(images.values())) == 1:
        return {}
    kinds = {i: k for i, k in images.items() if counts[k] > _MAX_OUTLIERS or not _is_empty(i)}
    if not kinds:
        return {}
    usual_names, usual_dtype = usual = max(
        (counts := Counter(kinds.values())), key=lambda k: (counts[k], -sum(map(is_unnamed, k[0])))
    )
    example, orders, notes = next(i.uri for i, kind in kinds.items() if kind == usual), {}, []
    for (names, dtype), uri in {kind: i.uri for i, kind in reversed(kinds.items())}.items():
        order = align_bands(names, usual_names, usual_names)
        ours, theirs = (f"({', '.join(listed)})" for listed in (names, usual_names))
        if not order or dtype != usual_dtype:
            raise GeosemiError(
                f"{uri} has {counted(len(names), 'band')} of {dtype} {ours}, but {example} has "
                f"{len(usual_names)} of {usual_dtype} {theirs}. Convert or remove it. A further "
                "layer of the same ground, such as elevation, goes in --layer NAME=FILE."
            )
        if order != list(range(len(names))):
            orders[names] = tuple(order)
            notes.append(
                f"{uri} has the bands {ours}. Those of {example} {theirs} are taken from it."
            )
        elif (
            names != usual_names
            and not find_bands(names, usual_names)
            and not any(map(is_unnamed, names + usual_names))
        ):
            cause = f"{uri} has the bands {ours}, and {example} {theirs}."
            notes.append(by_position(cause, "Name them alike.", names, usual_names, allow_mismatch))
    warn_all(notes)
    return orders


def _check_label_crs(scenes: list[tuple[Scene, Header]]) -> None:
    """Refuse shared features without a CRS, if the images have several."""
    crs: dict[str, str | None] = {}
    for scene, header in scenes:
        for source in scene.vectors.sources if scene.vectors else ():
            if not source.crs and needs_transform(
                first := crs.setdefault(source.uri, header.crs), header.crs
            ):
                raise GeosemiError(
                    f"{source.uri} has no CRS, and the images have several ({crs_name(first)} and "
                    f"{crs_name(header.crs)}). Give --labels-crs."
                )


def ingest_scenes(plan: IngestPlan, map_jobs: MapJobs = map) -> Store:
    """Write the pending tiles with `map_jobs`, hold data out, and write the manifest."""
    with writing_store(plan.store) as waited:
        if waited:
            plan = replace(plan_ingest(plan.inventory, plan.store), relatives=plan.relatives)
        tiles, earlier = _write_tiles(plan, map_jobs), _earlier_manifest(plan.store)
        rule = 1 if earlier and earlier.split_rule == 1 else SPLIT_RULE
        manifest = assemble(plan.inventory, [tiles[job.name] for job in plan.jobs], plan.by_colour)
        manifest = manifest.model_copy(update={"applies_scaling": plan.jobs[0].reading.scaled})
        splits = plan.inventory.feature_splits
        if rule > 1:
            labels = {job.name: job.scene.mask for job in plan.jobs}
            features = find_features(plan.store, manifest, labels, map_jobs, bool(splits))
            manifest = manifest.model_copy(update={"features": features})
        manifest = with_feature_splits(manifest, splits, rule)
        before = map(_earlier_manifest, (plan.store, *plan.relatives))
        manifest = with_statistics(hold_out(Store(plan.store, manifest), rule, before).manifest)
        manifest.write(uris.join(plan.store, MANIFEST))
        files = {file for tile in tiles.values() for file in own_files(tile)}
        remove_leftovers(
            plan.store, {*files, *store_files(manifest), *(j.record for j in plan.jobs)}
        )
    return Store(plan.store, manifest)


def _write_tiles(plan: IngestPlan, map_jobs: MapJobs) -> dict[str, Tile]:
    tiles = dict(plan.done)
    if plan.pending:
        uris.write_bytes(uris.join(plan.store, STORE_MARKER), b"")
        for tile in map_jobs(write_tile, plan.pending):
            if plan.inventory.legend:
                check_labels(plan.inventory.legend, tile)
            tiles[tile.name] = tile
    return tiles


def _earlier_manifest(store: str) -> Manifest | None:
    uri = uris.join(store, MANIFEST)
    is_update = uris.find_file(uri) and stated_format(uri) == Manifest.FORMAT
    return Manifest.read(uri) if is_update else None
