"""`geosemi predict` for a classifier: a table for patches, and maps for scenes."""

import logging
from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np

from datasets_ingest.errors import GeosemiError, counted, warn_all
from datasets_ingest.rasters.provenance import SOFTWARE
from datasets_ingest.rasters.sources import ImageSource
from datasets_ingest.schema.file_names import unique_names
from datasets_ingest.schema.manifest import digest
from datasets_ingest.storage import uris
from geosemi.artifacts.guards import check_outputs, uris_of
from geosemi.artifacts.map_dir import MapDir, model_digest, source_of
from geosemi.engine.module_pass import Workers
from geosemi.figures.patches import EXAMPLES, draw_rows, draw_scene
from geosemi.inference.classification.inputs import ImageryConfig, Input, inspect_input, read_patch
from geosemi.inference.classification.model import ClassifierModel
from geosemi.inference.classification.predictor import Predictor
from geosemi.inference.classification.scenes import SceneJob, map_by_patches
from geosemi.inference.outputs.cog import Provenance
from geosemi.runtime.executor import Workload, open_executor
from geosemi.settings import (
    ConfidenceConfig,
    DeviceConfig,
    OverwriteConfig,
    PredictorConfig,
    ProbabilitiesConfig,
    parse_settings,
)
from geosemi.tasks.classification.batch_inference import PredictorPool, predict_patches
from geosemi.tasks.classification.predictions_csv import is_our_table, write_table

logger = logging.getLogger(__name__)


def classify_files(
    model: ClassifierModel,
    images: Sequence[ImageSource],
    out: str,
    settings: Mapping[str, Any],
) -> list[str]:
    parts = (PredictorConfig, ImageryConfig, ConfidenceConfig, ProbabilitiesConfig)
    config, imagery, extra, shares, replacing, devices = parse_settings(
        settings, *parts, OverwriteConfig, DeviceConfig, where=" for a classifier"
    )
    folder = MapDir(out, replacing.overwrite)
    made_by = model_digest(model.card, model.network, config, imagery)
    inspect = partial(inspect_input, card=model.card, config=imagery)
    files = list(folder.inspect(inspect, images).values())
    warn_all([warning for file in files for warning in file.warnings])
    scenes, patches = ([f for f in files if f.is_scene == kind] for kind in (True, False))
    jobs = [
        SceneJob(
            scene,
            uris.join(out, f"{name}.tif"),
            uris.join(out, f"{name}.logp.tif") if model.card.network.has_density else None,
            uris.join(out, f"{name}.confidence.tif") if extra.confidence else None,
            Provenance(
                digest(made_by, scene.source),
                source_of(scene.source, scene.checksum),
                warnings=tuple(scene.warnings),
            ),
            uris.join(out, f"{name}.probabilities.tif") if shares.probabilities else None,
        )
        for scene, name in zip(scenes, unique_names([s.uri for s in scenes]), strict=True)
    ]
    check_outputs(out, uris_of(images), [uri for job in jobs for uri in job.rasters], SOFTWARE)
    table = uris.join(out, "predictions.csv")
    if patches and uris.find_file(table) and not is_our_table(table):
        raise GeosemiError(f"Writing {table} would overwrite another file. Choose another --out.")

    if (pending := folder.pending(jobs, model.card.legend)) or patches:
        folder.remove_stale(pending)
        workload = Workload(uris_of(file.source for file in files), [out] if scenes else [])
        with open_executor(devices, workload) as executor:
            pool = PredictorPool(model, config, Workers(executor, devices))
            if written := pool.map("Scenes", partial(_map_scene, out), pending, folder.on_error):
                logger.info(f"Wrote the maps of {counted(len(written), 'scene')} to {out}")
            if patches:
                _tabulate(pool, patches, table, out)
                logger.info(f"Wrote the classes of {counted(len(patches), 'image')} to {table}")
    folder.finish(len(images))
    return [job.map for job in jobs] + [table] * bool(patches)


def _map_scene(out: str, predictor: Predictor, job: SceneJob) -> str:
    name = uris.name(job.map)
    picture = draw_scene(name, *map_by_patches(job, predictor), predictor.card.legend)
    # With the map's extension, so that a scene named `patches` has a figure of its own.
    uris.write_bytes(uris.join(out, "figures", f"{name}.png"), picture)
    return job.map


def _tabulate(pool: PredictorPool, patches: Sequence[Input], table: str, out: str) -> None:
    card, (kept, found) = pool.model.card, predict_patches(pool, patches)
    names = [file.uri for file in kept]
    empty = sorted({file.uri for file in patches} - set(names))
    warn_all([f"{uri} has no valid pixel, so no class." for uri in empty])
    write_table(table, card, names, found, empty=empty)
    if not kept:
        return
    predicted, rows = found["logits"].argmax(axis=1), []
    for label in np.unique(predicted):
        members = np.flatnonzero(predicted == label)
        shown = members[:: max(1, len(members) // EXAMPLES)][:EXAMPLES]
        pictures = card.bands.picture(np.array([read_patch(kept[i]) for i in shown]))
        rows.append((card.legend.names[label], list(pictures)))
    picture = draw_rows("Some patches of each predicted class", rows, {})
    uris.write_bytes(uris.join(out, "figures", "patches.png"), picture)
