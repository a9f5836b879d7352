"""Maps and scores whole tiles of a store, and draws their figures."""

from collections.abc import Collection, Mapping, Sequence

import numpy as np

from datasets_ingest.errors import GeosemiError
from datasets_ingest.rasters.gdal import gdal_env, open_dataset
from datasets_ingest.rasters.pixels import Rescale
from datasets_ingest.schema.geometry import Box
from datasets_ingest.schema.legend import NODATA, index_table, to_indices
from datasets_ingest.schema.manifest import Area
from datasets_ingest.storage import uris
from datasets_ingest.storage.retry import with_retries
from datasets_ingest.stores.scenes import Store, TileFiles, WindowReader
from geosemi.artifacts.metrics_file import METRICS, Metrics
from geosemi.figures.charts import draw_confusion
from geosemi.figures.panels import Panel, draw_layers, draw_panels, viewer_picture
from geosemi.inference.segmentation.footprints import Seen
from geosemi.inference.segmentation.model import Model, ModelCard
from geosemi.inference.segmentation.scenes import MapJob
from geosemi.inference.segmentation.sliding_window import PredictConfig
from geosemi.metrics.segmentation import Scores, score
from geosemi.runtime.executor import Executor
from geosemi.settings import DeviceConfig
from geosemi.tasks.segmentation.auxiliary_panel import AuxiliaryPanel
from geosemi.tasks.segmentation.batch_inference import map_scenes

_ENOUGH_AREAS, _BLOCKS, _LEAST_BLOCK = 10, 30, 32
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
    devices: DeviceConfig,
    executor: Executor,
    auxiliary_panel: AuxiliaryPanel | None = None,
    indices: dict[int, int] | None = None,
    rescale: Rescale | None = None,
    seen: Mapping[int, Seen] = {},
) -> dict[str, Scores]:
    """Score the splits, and write the maps of `areas_to_map`.

    `indices` are the model's classes of the mask values, if they are not as in its legend.
    """
    indices = indices or model.card.legend.indices()
    shown, mapped = _shown_split(splits), {area.tile for area in areas_to_map(splits)}
    jobs = plan_maps(store, splits, mapped, out, config)
    jobs = {
        tile: job._replace(indices=indices, rescale=rescale, seen=seen.get(tile))
        for tile, job in jobs.items()
    }
    confusions = map_scenes(model, list(jobs.values()), config, devices, executor)
    scores = {split: score(c, model.card.legend) for split, c in confusions.items() if c.any()}
    if not scores:
        raise GeosemiError(
            f"{store.manifest.source} has no pixel of the model's classes to score. Check that "
            "its mask values are the model's, and that it is not all training data."
        )
    labelled = [area for area in splits[shown] if area.labelled_pixels]
    draw_confusions(scores, out)
    draw_examples(
        model.card,
        indices,
        store,
        labelled,
        jobs,
        f"{out}/figures/panels_{shown}.png",
        auxiliary_panel,
    )
    return scores


def _blocks(areas: Sequence[Area]) -> list[tuple[Area, Box]]:
    """Choose what the intervals resample: whole areas, or blocks of them if there are few."""
    if len(areas) >= _ENOUGH_AREAS or not areas:
        return [(area, area.box) for area in areas]
    side = max(_LEAST_BLOCK, round((sum(area.box.pixels for area in areas) / _BLOCKS) ** 0.5))
    return [
        (area, box)
        for area in areas
        for box in area.box.cut(
            *(-(-n // max(1, round(n / side))) for n in (area.box.height, area.box.width))
        )
    ]


def plan_maps(
    store: Store,
    splits: Mapping[str, Sequence[Area]],
    mapped: Collection[int],
    out: str,
    config: PredictConfig,
) -> dict[int, MapJob]:
    """Make a job for each tile that is `mapped` to OUT/predictions, or has labels to score."""
    scored: dict[int, list[tuple[str, Box, TileFiles]]] = {tile: [] for tile in mapped}
    for split, areas in splits.items():
        for area, box in _blocks([area for area in areas if area.labelled_pixels]):
            scored.setdefault(area.tile, []).append((split, box, store.files(area)))
    jobs = {}
    for tile, boxes in sorted(scored.items()):
        image = store.files(tile).image
        stem = uris.join(out, "predictions", store.manifest.tiles[tile].name)
        job = MapJob.writing(image, stem, config) if tile in mapped else MapJob(image, None)
        jobs[tile] = job._replace(scored=tuple(boxes), bands=store.bands)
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
    auxiliary_panel: AuxiliaryPanel | None,
) -> None:
    """Draw some labelled areas beside their finished maps."""
    spread = np.unique(np.linspace(0, len(labelled) - 1, _PANELS).round().astype(int))
    panels = [
        _panel(card, indices, store, labelled[i], str(jobs[labelled[i].tile].map)) for i in spread
    ]
    if auxiliary_panel:
        panels = [
            panel._replace(
                extra={auxiliary_panel.title: auxiliary_panel(panel.pixels, panel.truth != NODATA)}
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
