"""A run's intervals, calibration, report and page in MLflow, and what to label next."""

import json
import re
import shutil
import subprocess
from pathlib import Path
from urllib.parse import unquote

import numpy as np
import pyogrio.raw
import pytest
import shapely
from mlflow import MlflowClient
from scipy.spatial.distance import pdist
from scipy.stats import binomtest

import geosemi
from datasets_ingest.schema.colours import with_fitting_colours
from datasets_ingest.schema.legend import LandClass, Legend, number_classes
from geosemi.metrics.segmentation import score
from support import (
    CHROMIUM,
    SHORT,
    make_scene,
    place,
    read_raster,
    write_dataset,
    write_features,
    write_raster,
    write_scene,
)

pytestmark = pytest.mark.renders

ODD = '<b>&"x'


@pytest.fixture(scope="module")
def runs(tmp_path_factory):
    root = tmp_path_factory.mktemp("report")
    data = write_dataset(root / "data")
    (data / "classes.csv").write_text('value,name\n1,water\n2,Forest\n3,"<b>&""x"\n')
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("GEOSEMI_RUNS", str(root / "runs"))
        geosemi.train("segment", data=data, out=root / "forest", method="forest", trees=10)
        geosemi.train("segment", data=data, out=root / "weak", **SHORT | {"method": "supervised"})
    return root


def test_the_interval_is_that_of_a_mean_over_blocks():
    right = np.random.default_rng(0).integers(40, 100, 200)
    blocks = np.array([[[hits, 100 - hits], [0, 0]] for hits in right])
    low, high = score(blocks, number_classes("", ["a", "b"])).intervals.overall["oa"]
    half = 1.96 * right.std() / 100 / 200**0.5
    assert (low, high) == pytest.approx(right.mean() / 100 + np.array([-half, half]), abs=0.003)
    assert score(blocks[:2], number_classes("", ["a", "b"])).intervals is None


def test_a_score_without_errors_gets_wilsons_bounds():
    found = score(np.tile(np.eye(2, dtype=int), (8, 1, 1)), number_classes("", ["a", "b"]))
    expected = binomtest(8, 8).proportion_ci(method="wilson")
    for interval in (found.intervals.overall["miou"], *found.intervals.per_class):
        assert interval == pytest.approx(tuple(expected), abs=1e-4)


def test_compare_tells_a_gain_from_noise(runs, tmp_path):
    shutil.copytree(runs / "weak", twin := tmp_path / "twin")
    record = json.loads((twin / "geosemi-run.json").read_text())
    record["settings"]["method"] = "consistency"
    (twin / "geosemi-run.json").write_text(json.dumps(record))
    geosemi.compare(runs / "weak", runs / "forest", twin, out=tmp_path / "out")
    rows = (tmp_path / "out/comparison.md").read_text().splitlines()
    verdicts = {r.split()[1]: "within the noise" in r for r in rows if " ± " in r and r[0] == "|"}
    assert verdicts == {"forest": False, "consistency": True}


@pytest.mark.skipif(not CHROMIUM, reason="Chromium is absent")
def test_the_report_works_in_a_browser_and_shows_names_as_typed(runs, tmp_path):
    page = (runs / "forest/report.html").read_text()
    assert not re.search(r"(src|href)=.(?!data:)", page)
    probe = """<script>onload = () => {
        const clip = () => getComputedStyle(document.querySelector('img.prediction')).clipPath;
        const slider = document.querySelector('input[type=range]'), before = clip();
        slider.stepDown(30); slider.dispatchEvent(new Event('input'));
        document.title = encodeURIComponent(JSON.stringify({
            before, after: clip(), bold: document.querySelectorAll('b').length,
            legend: [...document.querySelectorAll('.legend li')].map(item => item.innerText),
            loaded: [...document.images].every(image => image.naturalWidth > 0),
            first: document.querySelector('.findings li').innerText}));
    }</script>"""
    (tmp_path / "page.html").write_text(page + probe)
    quiet = (
        "--disable-background-networking --disable-component-update --disable-sync --no-first-run"
    )
    flags = ["--headless", "--no-sandbox", "--disable-gpu", *quiet.split(), "--dump-dom"]
    flags += [f"--user-data-dir={tmp_path / 'profile'}", "--host-resolver-rules=MAP * ~NOTFOUND"]
    dom = subprocess.check_output(
        [CHROMIUM, *flags, (tmp_path / "page.html").as_uri()], text=True, timeout=300
    )
    found = json.loads(unquote(re.search("<title>(.*?)</title>", dom)[1]))
    assert ("50%" in found["before"], "20%" in found["after"]) == (True, True)
    assert (found["legend"], found["bold"], found["loaded"]) == (["water", "Forest", ODD], 0, True)
    assert re.match(r"The test mIoU is [\d.]+ \([\d.]+ to [\d.]+\) %", found["first"])


def test_mlflow_has_the_findings_the_report_the_data_and_the_machines_use(runs):
    client = MlflowClient(f"sqlite:///{runs}/runs/mlflow.db")
    run = client.get_run(json.loads((runs / "weak/geosemi-run.json").read_text())["mlflow_run"])
    assert re.search(
        r"(?s)The test mIoU is.*Weak.*\[Report\]", run.data.tags["mlflow.note.content"]
    )
    assert [entry.dataset.name for entry in run.inputs.dataset_inputs] == ["data"]
    assert run.data.metrics["system/system_memory_usage_megabytes"] > 100
    assert run.data.metrics["system/cpu_utilization_percentage"] > 0
    assert "report.html" in [file.path for file in client.list_artifacts(run.info.run_id)]


def test_water_is_blue_and_forest_green_unless_the_user_chose(runs):
    water, forest, _ = (c.rgb for c in geosemi.load_model(runs / "forest").card.legend.classes)
    assert (np.argmax(water), np.argmax(forest)) == (2, 1)
    chosen = Legend(classes=(LandClass(value=1, name="water", colour="#FF0000"),))
    assert with_fitting_colours(chosen) == chosen
    first, second = with_fitting_colours(number_classes("", ["forest", "non-forest"])).classes
    assert np.argmax(first.rgb) == 1 != np.argmax(second.rgb)


def test_confidence_is_calibrated_on_validation(tmp_path):
    for split, seed, shape in (
        ("train", 0, (80, 96)),
        ("val", 1, (320, 320)),
        ("test", 5, (80, 96)),
    ):
        write_scene(tmp_path / "data" / split, "a", seed, shape=shape)
    run = geosemi.train("segment", data=tmp_path / "data", method="forest", trees=10).out
    scene, model = tmp_path / "data/test/images/a.tif", geosemi.load_model(run)
    type(model)(model.card.model_copy(update={"temperature": 1}), model.network).save(
        str(tmp_path / "raw")
    )
    errors = []
    for location in (run, tmp_path / "raw"):
        (path,) = geosemi.predict(location, scene, out=tmp_path / "maps", confidence=True)
        accuracy = (read_raster(path)[0] == make_scene(5)[1]).mean()
        errors.append(
            abs(read_raster(Path(path).with_suffix(".confidence.tif")).mean() - 100 * accuracy)
        )
    assert errors[0] < 0.75 * errors[1]


def test_imagery_unlike_the_labels_is_marked(runs, tmp_path):
    pixels = make_scene(9)[0]
    pixels[:, :40, :40] = np.array([250, 5, 5])[:, None, None]
    geosemi.predict(
        runs / "forest",
        write_raster(tmp_path / "a.tif", pixels),
        out=tmp_path / "maps",
        dissimilarity=True,
    )
    is_unlike = read_raster(tmp_path / "maps/a.dissimilarity.tif")[0] > 100
    assert is_unlike[:32, :32].all()
    assert is_unlike[48:].mean() < 0.25


def test_suggestions_are_uncertain_apart_and_more_labels_once_filled(runs, tmp_path):
    pixels, mask = make_scene(9)
    pixels[:, :, 48:] = pixels[:, :, 48:] % 20 + 60  # between two classes
    write_raster(tmp_path / "d/images/a.tif", pixels, place(9))
    path = geosemi.suggest(
        runs / "forest", tmp_path / "d", out=tmp_path / "next.gpkg", points=12, spacing=3
    )
    meta, _, blobs, (ranks, classes, _) = pyogrio.raw.read(path, layer="points")
    points = shapely.get_coordinates(shapely.from_wkb(blobs))
    columns, rows = np.array(~place(9) @ points.T).astype(int)
    assert (set(classes), len(points), pdist(points).min() > 2.99) == ({None}, 12, True)
    assert (columns >= 46).mean() > 0.7

    answers = np.array([str(value) for value in mask[rows, columns]], object)
    pyogrio.raw.write(
        path,
        blobs,
        [ranks, answers],
        meta["fields"][:2],
        layer="points",
        crs=meta["crs"],
        geometry_type="Point",
    )
    own = write_features(
        tmp_path / "own.gpkg", shapely.points([(1.5, 1.5)]), grid=(place(9), "EPSG:2154"), id=[1]
    )
    geosemi.main(
        [
            "ingest",
            f"{tmp_path}/d",
            f"{tmp_path}/s",
            "--labels",
            str(own),
            "--labels",
            path,
            "--class-field",
            "id",
        ]
    )
    assert json.loads((tmp_path / "s/manifest.json").read_text())["drawn_features"] == 13
