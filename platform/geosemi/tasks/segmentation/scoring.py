"""Maps and scores whole tiles of a store, and draws their figures."""

from collections.abc import Collection, Mapping, Sequence

import numpy as np

from datasets_ingest.errors import kept_warnings
from datasets_ingest.ingest.site_split import find_sites
from datasets_ingest.rasters.gdal import gdal_env, open_dataset
from datasets_ingest.rasters.ground import Grid
from datasets_ingest.rasters.neighbours import Context, Image, Placed, find_contexts
from datasets_ingest.schema.geometry import Box
from datasets_ingest.schema.legend import NODATA, index_table, to_indices
from datasets_ingest.schema.manifest import Area, Manifest
from datasets_ingest.schema.sensors import Scaling
from datasets_ingest.storage import uris
from datasets_ingest.storage.retry import with_retries
from datasets_ingest.stores.scenes import Store, WindowReader
from geosemi.artifacts.metrics_file import METRICS, Metrics
from geosemi.engine.module_pass import Workers
from geosemi.figures.charts import draw_confusion
from geosemi.figures.panels import Panel, draw_layers, draw_panels, viewer_picture
from geosemi.inference.image_input import ImageInput
from geosemi.inference.outputs.cog import Provenance
from geosemi.inference.segmentation.footprints import Seen
from geosemi.inference.segmentation.model import Model, ModelCard
from geosemi.inference.segmentation.scenes import Block, MapJob
from geosemi.inference.segmentation.sliding_window import PredictConfig
from geosemi.methods.base import View
from geosemi.metrics.intervals import FEWEST_BLOCKS
from geosemi.metrics.segmentation import Scores, score
from geosemi.tasks.segmentation.batch_inference import map_scenes

_ENOUGH_SITES, _BLOCKS, _LEAST_BLOCK = 10, 30, 32
_PANELS = 4
_PANEL_SIDE = 768


def publish_scores(
    out: str,
    card: ModelCard,
    store: Store,
    scores: Mapping[str, Scores],
    generated: bool,
    fold_miou: Sequence[float] = (),
    baselines: Mapping[str, Mapping[str, Scores]] = {},
    refit: bool = False,
) -> Metrics:
    metrics = Metrics(
        model_step=card.step,
        data_fingerprint=store.manifest.fingerprint(),
        generated_data=generated,
        val=scores.get("val"),
        test=scores.get("test"),
        fold_miou=tuple(fold_miou),
        refit=refit,
        warnings=kept_warnings(),
        baselines={method: dict(of_method) for method, of_method in baselines.items()},
    )
    metrics.write(uris.join(out, METRICS))
    return metrics


def areas_to_map(splits: Mapping[str, Sequence[Area]]) -> list[Area]:
    """List the test areas, and the validation areas where only they have labels."""
    return [*splits["test"], *splits[_shown_split(splits)]]


def _shown_split(splits: Mapping[str, Sequence[Area]]) -> str:
    return "test" if any(area.labelled_pixels for area in splits["test"]) else "val"


def score_areas(
    model: Model,
    store: Store,
    splits: Mapping[str, Sequence[Area]],
    out: str,
    config: PredictConfig,
    workers: Workers,
    views: Mapping[str, View] = {},
    indices: dict[int, int] | None = None,
    scaling: Scaling | None = None,
    seen: Mapping[int, Seen] = {},
) -> dict[str, Scores]:
    """Score the splits, and write the maps of `areas_to_map`.

    `indices` are the model's classes of the mask values, if they are not as in its legend.
    """
    indices = indices or model.card.legend.indices()
    shown, mapped = _shown_split(splits), {area.tile for area in areas_to_map(splits)}
    jobs = plan_maps(model, store, splits, mapped, out, config, seen)
    for tile, job in jobs.items():
        jobs[tile] = job._replace(indices=indices, input=job.input._replace(scaling=scaling))
    confusions = map_scenes(model, list(jobs.values()), config, workers)
    scores = {split: score(c, model.card.legend) for split, c in confusions.items() if c.any()}
    labelled = [area for area in splits[shown] if area.labelled_pixels]
    draw_confusions(scores, out)
    picture = uris.join(out, "figures", f"panels_{shown}.png")
    draw_examples(model.card, indices, store, labelled, jobs, picture, views)
    return scores


def _blocks(manifest: Manifest, areas: Sequence[Area]) -> list[tuple[Area, Box, int]]:
    """Cut areas into the units of the intervals: sites, or blocks of them if there are very few.

    Points and polygons that are held out one by one are a sample of their own few scenes.
    """
    sites = find_sites([manifest.tiles[area.tile] for area in areas]) if areas else []
    by_feature = any(area.features is not None for area in areas)
    if not sites or len(sites) >= (_ENOUGH_SITES if by_feature else FEWEST_BLOCKS):
        return [(areas[i], areas[i].box, unit) for unit, site in enumerate(sites) for i in site]
    ground = sum(max(areas[i].box.pixels for i in site) for site in sites)
    side, blocks = max(_LEAST_BLOCK, round((ground / _BLOCKS) ** 0.5)), []
    units: dict[tuple[int, Box], int] = {}  # a site's dates share theirs
    for number, site in enumerate(sites):
        for area in (areas[i] for i in site):
            sides = (-(-n // max(1, round(n / side))) for n in (area.box.height, area.box.width))
            for box in area.box.cut(*sides):
                blocks.append((area, box, units.setdefault((number, box), len(units))))
    return blocks


def _contexts(store: Store, reach: int) -> dict[Image, Context]:
    """Place each tile among its neighbours, as `predict` does for their folder."""
    return find_contexts(
        [
            Placed(store.files(number).image, Grid.of(tile), tile.source.rpartition("/")[0])
            for number, tile in enumerate(store.manifest.tiles)
        ],
        reach,
    )


def plan_maps(
    model: Model,
    store: Store,
    splits: Mapping[str, Sequence[Area]],
    mapped: Collection[int],
    out: str,
    config: PredictConfig,
    seen: Mapping[int, Seen] = {},
) -> dict[int, MapJob]:
    """Make a job for each tile that is `mapped` to OUT/predictions, or has labels to score."""
    scored: dict[int, list[Block]] = {tile: [] for tile in mapped}
    for split, areas in splits.items():
        for area, box, unit in _blocks(store.manifest, [a for a in areas if a.labelled_pixels]):
            scored.setdefault(area.tile, []).append(Block(split, box, store.files(area), unit))
    jobs, contexts = {}, _contexts(store, config.predict_window or model.card.window)
    located = model.location or uris.join(out, "model")
    provenance = Provenance(
        model=(located, model.card.identity()), samples=model.card.samples, warnings=kept_warnings()
    )
    for tile, boxes in sorted(scored.items()):
        image = store.files(tile).image
        stem = uris.join(out, "predictions", store.manifest.tiles[tile].name)
        jobs[tile] = MapJob(
            ImageInput(image, store.bands),
            map=f"{stem}.tif" if tile in mapped else None,
            confidence=f"{stem}.confidence.tif" if tile in mapped and config.confidence else None,
            scored=tuple(boxes),
            seen=seen.get(tile),
            context=contexts.get(image),
            provenance=provenance,
        )
    return jobs


def draw_confusions(scores: Mapping[str, Scores], out: str) -> None:

    for split, of_split in scores.items():
        uris.write_bytes(
            uris.join(out, "figures", f"confusion_{split}.png"), draw_confusion(of_split, split)
        )


def draw_examples(
    card: ModelCard,
    indices: dict[int, int],
    store: Store,
    labelled: Sequence[Area],
    jobs: Mapping[int, MapJob],
    uri: str,
    views: Mapping[str, View],
) -> None:
    """Draw some labelled areas beside their finished maps."""
    spread = np.unique(np.linspace(0, len(labelled) - 1, _PANELS).round().astype(int))
    panels = [
        _panel(card, indices, store, labelled[i], str(jobs[labelled[i].tile].map)) for i in spread
    ]
    panels = [
        panel._replace(
            extra={k: view(panel.pixels, panel.truth != NODATA) for k, view in views.items()}
        )
        for panel in panels
    ]
    uris.write_bytes(uri, draw_panels(panels, card.legend, store.manifest.bands))
    for number, panel in enumerate(panels):
        for layer, png in draw_layers(panel, card.legend, store.manifest.bands).items():
            uris.write_bytes(uris.join(uri.rpartition("/")[0], viewer_picture(number, layer)), png)


@with_retries
def _panel(
    card: ModelCard, indices: dict[int, int], store: Store, area: Area, map_uri: str
) -> Panel:
    """Read a crop around labelled ground, with the prediction read back from the finished map."""
    tile = store.manifest.tiles[area.tile]
    cells = store.manifest.labelled_boxes(area)
    top, left = cells[len(cells) // 2, :2].tolist()
    box = area.box.square_around(top, left, _PANEL_SIDE)
    with gdal_env(sidecars=False), open_dataset(map_uri) as finished:
        pixels, truth = WindowReader(indices).read(store.files(area), box)
        values = finished.read(1, window=box.window).astype(np.int32)
    return Panel(tile.name, pixels, truth, to_indices(values, index_table(card.legend.indices())))
