"""`analyze` and awkward input, on a real cluster with the data in S3."""

import json

import mlflow
import numpy as np
import pytest
import rasterio
from commands import GEOSEMI, run

import geosemi
from datasets_ingest.storage import uris
from support import make_model, make_scene, place, write_dataset, write_raster, write_scene


def test_two_data_sets_are_compared_and_the_report_reaches_mlflow(cluster, tmp_path, capfd):
    data, store = write_dataset(tmp_path / "d", shape=(128, 128)), "s3://geosemi/stores/analysed"
    write_scene(data / 'test/<b>&"x', "copy", 0, shape=(128, 128))
    write_scene(tmp_path / "other/unlabeled", "far", 9, masked=False, shape=(128, 128))
    make_model().save(str(tmp_path / "model"))
    geosemi.ingest(data, store, engine="local")
    out = "s3://geosemi/runs/analysis"
    flags = ["--model", tmp_path / "model", "--window=32", "--other", tmp_path / "other"]
    geosemi.main([*map(str, ["analyze", "--data", store, "--out", out, *flags])])
    assert "such as scene0 (labeled) and copy (test), has the same pixels" in capfd.readouterr().out
    numbers = json.loads(uris.read_bytes(f"{out}/analysis.json"))
    assert numbers["windows"] == 9 * 16
    assert numbers["regions"].keys() == {"no folder", '<b>&"x', "other: other"}
    first, *_ = json.loads(uris.read_bytes(f"{out}/label_next.geojson"))["features"]
    assert first["properties"]["name"] in ("scene2", "scene3")
    assert first["geometry"]["coordinates"][0][0] == pytest.approx([3.3, 46.5], abs=0.2)
    (found,) = mlflow.search_runs(experiment_names=["analyze"], output_format="list")
    assert (
        found.data.metrics["iot/labeled_over_test"] == numbers["splits"]["labeled"]["test"]["iot"]
    )
    logged = mlflow.artifacts.load_text(f"runs:/{found.info.run_id}/report.html")
    assert logged == uris.read_bytes(f"{out}/report.html").decode()


def test_predict_picks_band_files_by_name_and_resamples_them(cluster, tmp_path):
    model, image = make_model(), make_scene()[0]
    named = model.card.bands.model_copy(update={"names": ("red", "green", "blue")})
    type(model)(model.card.model_copy(update={"bands": named}), model.network).save(
        str(tmp_path / "m")
    )
    for name, plane in zip(("B04", "B03", "B02", "B08"), [*image, image[0] // 2], strict=True):
        fine = write_raster(
            tmp_path / f"{name}.tif", plane.repeat(2, 0).repeat(2, 1), place(0, 0.25)
        )
        uris.copy(str(fine), f"s3://geosemi/data/bands/town_{name}.tif")
    flags = ["--out", tmp_path / "o", "--resample"]
    printed = run(GEOSEMI, "predict", tmp_path / "m", "s3://geosemi/data/bands", *flags).stdout
    assert "Warning" not in printed
    with rasterio.open(tmp_path / "o/town.tif") as file:
        assert file.transform == place()
        assert np.array_equal(file.read(1), model.predict(image))
