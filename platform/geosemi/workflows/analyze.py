"""`geosemi analyze`: from one or two data sets to a report, and the tiles to label next."""

import logging
import os
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np
import shapely

from datasets_ingest.errors import GeosemiError, warn_all
from datasets_ingest.storage import uris
from datasets_ingest.storage.documents import Document
from datasets_ingest.stores.patches import PatchStore
from geosemi.analysis.appearance import FEWEST_WINDOWS
from geosemi.analysis.config import AnalysisConfig
from geosemi.analysis.embedding import Encoded, check_fits, encode, load_encoder
from geosemi.analysis.findings import Finding, list_findings
from geosemi.analysis.report import render_analysis
from geosemi.analysis.result import AnalysisResult, agreements
from geosemi.analysis.samples import OTHER, Samples
from geosemi.analysis.sampling import SamplingPlan, plan_patch_sampling, plan_scene_sampling
from geosemi.artifacts import paths
from geosemi.artifacts.guards import check_own_files
from geosemi.artifacts.result import Result
from geosemi.engine.data import AnyStore, ensure_store, plan_beside, workload_of
from geosemi.engine.mlflow_sync import local_copy
from geosemi.engine.module_pass import Workers
from geosemi.engine.preflight import check_tracking_server
from geosemi.reports.pages import REPORT
from geosemi.runtime.executor import open_executor
from geosemi.runtime.scope import command_scope
from geosemi.settings import DataConfig, DeviceConfig, parse_settings
from geosemi.tracking.client import open_tracker

logger = logging.getLogger(__name__)


if TYPE_CHECKING:
    from geosemi.tracking.tracker import Tracker

NUMBERS, NEXT = "analysis.json", "label_next.geojson"

Table = dict[str, dict[str, dict[str, float]]]  # first, second, then iou or iot


class Analysis(Document):
    FORMAT: ClassVar[str] = "geosemi-analysis"
    VERSION: ClassVar[int] = 1

    data: str
    other: str | None
    encoder: str
    window: int
    windows: int
    findings: list[Finding]
    regions: Table
    splits: Table
    leaks: list[dict[str, str]]


@command_scope()
def analyze(*, out: uris.Location | None = None, **settings: Any) -> Result:
    """Check a data set's splits for leaks and gaps, and rank its unlabelled tiles.

    Args:
        out: The folder for `report.html`, `analysis.json` and `label_next.geojson`. Default: a new
            run folder.
        **settings: The flags of `geosemi analyze`, such as `data="my-data"`.

    Returns:
        The content of `analysis.json`, with the `findings`.
    """
    folder = uris.resolve(out) if out else paths.new_run("analysis")
    settings["data"] = settings.get("data") or os.environ.get("GEOSEMI_DATA")
    if not settings["data"]:
        raise GeosemiError("There is nothing to analyse. Give --data, or set GEOSEMI_DATA.")
    source, config, devices = parse_settings(settings, DataConfig, AnalysisConfig, DeviceConfig)
    check_own_files(folder, Analysis.FORMAT, NUMBERS, REPORT, NEXT)
    server = check_tracking_server()
    sources = [source, *([DataConfig(data=config.other)] if config.other else [])]
    checked = [plan_beside(s, folder) for s in sources]
    encoder_name, encoder = load_encoder(config)

    with open_executor(devices, workload_of(checked)) as executor:
        stores, samplings = [ensure_store(each, executor) for each in checked], list[SamplingPlan]()
        for store in stores:
            samplings.append(_plan_sampling(store, config, samplings[0] if samplings else None))
            warn_all(check_fits(encoder, store.manifest.source, samplings[-1]))
        samples = gather(stores, samplings, encode(encoder, samplings, Workers(executor, devices)))
    result = AnalysisResult.of(samples, config.suggestions, config.seed)
    unit = "patch" if isinstance(stores[0], PatchStore) else "tile"
    analysis = Analysis(
        data=stores[0].manifest.source,
        other=stores[1].manifest.source if config.other else None,
        encoder=encoder_name,
        window=samplings[0].side,
        windows=len(samples.unit),
        findings=list_findings(result, unit),
        regions=agreement_table(result.region_maps),
        splits=agreement_table(result.split_maps),
        leaks=[{"kind": k, "first": a.source, "second": b.source} for k, a, b in result.leaks],
    )
    colours = [land_class.colour for land_class in stores[0].manifest.legend.classes]
    analysis.write(uris.join(folder, NUMBERS))
    uris.write_json(uris.join(folder, NEXT), label_next(result))
    uris.write_bytes(uris.join(folder, REPORT), render_analysis(result, analysis, unit, colours))
    logger.info("\n" + "\n".join(f"{f.level.capitalize():<9}{f.text}" for f in analysis.findings))
    logger.info(
        f"\n{'Report':<9}{uris.join(folder, REPORT)}\n{'To label':<9}{uris.join(folder, NEXT)}"
    )
    try:
        with open_tracker(server, "analyze") as tracker:
            _track(tracker, analysis, folder)
        logger.info(f"{'MLflow':<9}{tracker.location}")
    except GeosemiError as outage:
        logger.warning(f"MLflow does not have the report. {outage}")
    return Result(folder, analysis.model_dump(mode="json"))


def _plan_sampling(
    store: AnyStore, config: AnalysisConfig, like: SamplingPlan | None
) -> SamplingPlan:
    if like:  # the expression is for the first one's names
        config = config.model_copy(update={"regions": None})
    if isinstance(store, PatchStore):
        return plan_patch_sampling(store, config)
    return plan_scene_sampling(store, config, like)


def gather(
    stores: list[AnyStore], samplings: list[SamplingPlan], encoded: list[list[Encoded]]
) -> Samples:
    """Join the encoded windows into samples.

    A second data set becomes one more split, and one more region.
    """
    names, units, rows = stores[0].manifest.legend.names, list(samplings[0].units), list(encoded[0])
    if len(stores) > 1:
        region = f"{OTHER}: {uris.name(stores[1].manifest.source)}"
        nothing = np.zeros(len(names), int)
        rows += [
            row._replace(unit=row.unit + len(units), class_counts=nothing) for row in encoded[1]
        ]
        units += [
            u._replace(split=OTHER, region=region, class_counts=(0,) * len(names))
            for u in samplings[1].units
        ]
    if len(rows) < FEWEST_WINDOWS:
        raise GeosemiError(
            f"{stores[0].manifest.source} gives {len(rows)} windows, and an analysis needs "
            f"{FEWEST_WINDOWS}. Lower --window, or add imagery."
        )
    owners, features, thumbnails, counts = map(np.array, zip(*rows, strict=True))
    is_labelled = np.array([any(unit.class_counts) for unit in units])[owners, None]
    shares = counts / counts.sum(axis=1, keepdims=True).clip(1) * is_labelled
    return Samples(units, names, owners, features, thumbnails, shares)


def agreement_table(maps: dict[str, Any]) -> Table:
    return {
        a: {b: each._asdict() for b, each in row.items()} for a, row in agreements(maps).items()
    }


def label_next(result: AnalysisResult) -> dict[str, Any]:
    """Return the suggested tiles as GeoJSON. A tile without a CRS has no geometry."""
    features = []
    for rank, (number, gain) in enumerate(result.suggestions, 1):
        unit = result.samples.units[number]
        properties = {
            "rank": rank,
            "name": unit.name,
            "region": unit.region,
            "gain": round(gain, 5),
            "source": unit.source,
        }
        geometry = shapely.geometry.mapping(unit.outline) if unit.outline else None
        features.append({"type": "Feature", "properties": properties, "geometry": geometry})
    return {"type": "FeatureCollection", "features": features}


def _track(tracker: "Tracker", analysis: Analysis, folder: str) -> None:
    params = analysis.model_dump(
        include={"data", "other", "encoder", "window", "windows"}, exclude_none=True
    )
    tracker.create(uris.name(analysis.data), params)
    tracker.set_tags({"mlflow.source.name": "geosemi analyze", "out": folder})
    values = {"problems": float(sum(finding.level == "problem" for finding in analysis.findings))}
    for first, row in analysis.splits.items():
        for second in ("val", "test", OTHER):
            if "labeled" in first:
                name = f"{first.replace(' + ', '_and_')}_over_{second}"
                values |= {f"{kind}/{name}": value for kind, value in row.get(second, {}).items()}
    tracker.log_history([(0, values)])
    with local_copy(folder, (REPORT, NUMBERS, NEXT)) as copy:
        tracker.log_folder(copy)
    tracker.set_status("FINISHED")
