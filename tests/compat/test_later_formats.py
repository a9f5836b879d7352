"""Files of the later format versions. Never write these fixtures again."""

import json
import shutil

import numpy as np
import pytest
import torch
from safetensors import safe_open

import geosemi
from datasets_ingest.schema.manifest import Manifest
from datasets_ingest.sources.fetching import FetchRecord
from datasets_ingest.stores.patches import PatchManifest, PatchStore
from datasets_ingest.stores.scenes import open_store
from geosemi.artifacts.metrics_file import Metrics, PatchMetrics, read_report
from geosemi.artifacts.run_dir import RunDir, RunRecord
from geosemi.artifacts.sweep_dir import SweepDir, SweepRecord, Trial
from geosemi.assessment.result import Assessment
from geosemi.inference.classification.card import ClassifierCard
from geosemi.inference.segmentation.footprints import Footprints
from geosemi.inference.segmentation.model import ModelCard
from geosemi.methods.classification.degan.config import DeganConfig
from geosemi.recipes import find_recipe
from geosemi.training import checkpoints
from patch_support import PatchTraining
from support import PROJECT, make_scene, read_classes, read_raster, read_tile

FIXTURES = PROJECT / "tests/compat/fixtures"


@pytest.mark.parametrize(
    ("folder", "model", "side", "limit"),
    [
        ("merged-v3", "model", 16, 2),
        ("ensemble-v5", "model", 16, 2),
        ("degan-v2", "run", 8, 1),
        ("std-pooling-v3", "model", 8, 1),
        ("preconditioned-v3", "model", 8, 1),
    ],
)
def test_the_model_computes_what_it_did(folder, model, side, limit):
    image = torch.linspace(-limit, limit, 3 * side**2).view(1, 3, side, side)
    with torch.no_grad():
        logits = geosemi.load_model(FIXTURES / folder / model).network(image)
    assert logits.numpy() == pytest.approx(np.load(FIXTURES / folder / "logits.npy"), abs=1e-3)


def test_every_version_of_every_lasting_format_has_a_fixture():
    stated = [json.loads(path.read_text()) for path in FIXTURES.rglob("*.json")]
    for path in FIXTURES.rglob("step-*.safetensors"):
        with safe_open(path, "pt") as file:
            stated.append(file.metadata())
    kept = {(fields["format"], int(fields["version"])) for fields in stated}
    kinds = (
        Manifest,
        PatchManifest,
        ModelCard,
        ClassifierCard,
        RunRecord,
        SweepRecord,
        Trial,
        checkpoints,
        Metrics,
        PatchMetrics,
        Assessment,
        FetchRecord,
        Footprints,
    )
    assert kept >= {
        (k.FORMAT, version) for k in kinds for version in range(k.OLDEST, k.VERSION + 1)
    }


def test_a_resampled_store_with_merged_classes_opens_whole():
    store = open_store(str(FIXTURES / "merged-v3/store"))
    mask = make_scene(shape=(32, 96), values=(1, 2, 9))[1]
    assert np.array_equal(read_classes(store), mask[::2, ::2].clip(max=2))
    assert store.manifest.tiles[0].resampled_from == 0.5
    assert geosemi.load_model(FIXTURES / "merged-v3").card.legend == store.manifest.legend


def test_degans_checkpoint_resumes(tmp_path):
    shutil.copytree(FIXTURES / "degan-v2/run/checkpoints", tmp_path / "checkpoints")
    store = PatchStore.open(str(FIXTURES / "degan-v2/store"))
    unrecorded = {"upsampling": DeganConfig().upsampling}  # a resumed run gets the field's default
    training = PatchTraining("degan", store, width=4, generator_width=2, ema=0, **unrecorded)
    assert [row.step for row in training.run(tmp_path / "checkpoints").loop.history] == [3, 6]


@pytest.mark.parametrize(
    ("folder", "method"), [("sweep-v2", "consistency"), ("sweep-v3", "ensemble")]
)
def test_a_sweeps_new_trials_keep_the_default_method_that_it_began_with(folder, method):
    recipe = SweepDir(str(FIXTURES / folder)).restore(find_recipe("segment"))
    assert recipe.merge({}, "cpu").method == method


def test_reflectance_stores_and_models_keep_their_meaning():
    folder, surface = FIXTURES / "reflectance-v4", "Sentinel-2 surface reflectance"
    store, patches = open_store(str(folder / "store")), PatchStore.open(str(folder / "patches"))
    assert store.manifest.bands.radiometry == patches.manifest.form.radiometry == surface
    assert store.manifest.applies_scaling
    assert geosemi.load_model(folder / "classifier").card.data.radiometry == surface
    model = geosemi.load_model(folder / "model")
    assert model.card.bands.radiometry == surface
    assert np.array_equal(model.predict(read_tile(store)[0]), np.load(folder / "map.npy"))


def test_intervals_calibration_and_a_filled_sample_keep_their_meaning(tmp_path):
    folder = FIXTURES / "reports-v4"
    for name in ("metrics.json", "patch-metrics.json"):
        intervals = read_report(str(folder / name)).test.intervals
        ends = np.percentile(intervals.replicates, (2.5, 97.5))
        assert ends == pytest.approx(next(iter(intervals.overall.values())), abs=1e-4)
    card = geosemi.load_model(folder).card
    assert card.temperature > 0
    assert card.applicability.threshold > 0
    assert FetchRecord.read(str(folder / "fetch.json")).items
    again = geosemi.assess(folder / "map.tif", reference=folder / "points.geojson", out=tmp_path)
    recorded = Assessment.read(str(folder / "assessment.json"))
    assert again.metrics["oa"] == pytest.approx(recorded.oa.model_dump())
    areas = [row["area_ha"]["estimate"] for row in again.metrics["per_class"]]
    assert areas == pytest.approx([row.area_ha.estimate for row in recorded.per_class])


@pytest.mark.filterwarnings("ignore::geosemi.GeosemiWarning")
def test_a_models_checks_and_a_sample_with_places_keep_their_meaning(tmp_path):
    folder = FIXTURES / "provenance-v7"
    model, pixels = geosemi.load_model(folder), read_tile(open_store(str(folder / "store")))[0]
    assert [footprint.is_exact for footprint in model.card.footprints] == [True]
    assert np.array_equal(model.predict(pixels), read_raster(folder / "map.tif")[0])
    with pytest.raises(geosemi.GeosemiError, match="offset"):
        model.predict(pixels + 1000)
    again = geosemi.assess(folder / "map.tif", reference=folder / "points.geojson", out=tmp_path)
    recorded = Assessment.read(str(folder / "assessment.json"))
    assert again.metrics["oa"] == pytest.approx(recorded.oa.model_dump())


def test_a_sweep_that_ranks_models_opens_with_its_trials():
    sweep = SweepDir(str(FIXTURES / "sweep-v4"))
    (trial,) = sweep.trials
    assert sweep.record.ranks_models
    assert trial.score == trial.history[-1][1]["val_model/miou"]
    run = RunDir(sweep.folder(trial))
    assert run.resumed_config(find_recipe("segment"), {}).method_config.arch == "fpn-detail"
