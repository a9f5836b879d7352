"""An output is replaced only by its successor, never once edited, and is never read as data."""

import errno
import os
import shutil
import sqlite3
import subprocess
import sys
from contextlib import closing
from pathlib import Path

import numpy as np
import pyogrio
import pytest
import rasterio
from mlflow import MlflowClient

import geosemi
from datasets_ingest.storage import uris
from geosemi import GeosemiError
from geosemi.tracking.database import ensure_database
from scenery import forest, landscape, write_project, write_tiles
from support import (
    ingest_here,
    make_model,
    make_scene,
    place,
    read_classes,
    read_raster,
    write_raster,
    write_scene,
)

pytestmark = pytest.mark.filterwarnings("ignore::geosemi.GeosemiWarning")
ALL = {"polygons": True, "confidence": True, "mosaic": True}


@pytest.fixture
def model(tmp_path):
    make_model().save(str(tmp_path / "model"))
    return tmp_path / "model"


def scene(path, seed=0, number=0):
    return write_raster(path, make_scene(seed)[0], place(number))


def snapshot(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir()}


def execute(path, statement):
    with closing(sqlite3.connect(path)) as file, file:
        for name in ("IsEmpty", "MinX", "MaxX", "MinY", "MaxY"):
            file.create_function(f"ST_{name}", 1, lambda _: 0)
        return file.execute(statement).fetchall()


def test_another_scenes_map_is_kept(model, tmp_path):
    first, second = (scene(tmp_path / f"{2023 + seed}/a.tif", seed) for seed in range(2))
    geosemi.predict(model, first, out=(out := tmp_path / "maps"), **ALL)
    before = snapshot(out)
    with pytest.raises(GeosemiError, match=r"map of another image.*--overwrite"):
        geosemi.predict(model, second, out=out)
    assert snapshot(out) == before
    moved = shutil.move(first.parent, tmp_path / "moved")
    assert geosemi.predict(model, moved, out=out, **ALL)
    geosemi.predict(model, second, out=out, overwrite=True)
    assert b"accepted with --overwrite" in (out / "a.tif").read_bytes()
    assert sorted(snapshot(out)) == ["a.tif", "a.tif.aux.xml", "mosaic.vrt"]


def test_edits_are_kept(model, tmp_path):
    image, out = scene(tmp_path / "a.tif"), tmp_path / "maps"
    geosemi.predict(model, image, out=out, polygons=True)
    execute(out / "a.gpkg", "UPDATE gpkg_contents SET last_change = '2030-01-01T00:00:00Z'")
    geosemi.predict(model, image, out=out, polygons=True, min_area=2)
    execute(out / "a.gpkg", "UPDATE land_cover SET class = 'mine' WHERE fid = 1")
    with pytest.raises(GeosemiError, match=r"a\.gpkg may hold your edits"):
        geosemi.predict(model, image, out=out, polygons=True, confidence=True)
    geosemi.predict(model, image, out=out)
    assert execute(out / "a.gpkg", "SELECT class FROM land_cover WHERE fid = 1") == [("mine",)]
    with rasterio.open(out / "a.tif", "r+", IGNORE_COG_LAYOUT_BREAK="YES") as file:
        file.write(np.ones((1, 80, 96), np.uint8))
    with pytest.raises(GeosemiError, match=r"a\.tif may hold your edits"):
        geosemi.predict(model, image, out=out, tta=True)
    assert (read_raster(out / "a.tif") == 1).all()


def test_evaluate_keeps_a_users_raster(model, tmp_path):
    write_scene(tmp_path / "data", "a")
    scene(tmp_path / "out/predictions/a.tif")
    with pytest.raises(GeosemiError, match="may hold your work"):
        geosemi.evaluate(model, data=tmp_path / "data", out=tmp_path / "out")


def test_a_users_sidecar_and_list_of_failures_are_kept(model, tmp_path):
    (out := tmp_path / "maps").mkdir()
    for name in ("a.tif.aux.xml", "geosemi-failures.txt"):
        (out / name).write_text("mine")
    with pytest.raises(GeosemiError, match=r"aux\.xml is not geosemi's"):
        geosemi.predict(model, scene(tmp_path / "a.tif"), scene(tmp_path / "b.tif", 1, 1), out=out)
    geosemi.predict(model, tmp_path / "b.tif", out=out)
    assert [(out / n).read_text() for n in ("a.tif.aux.xml", "geosemi-failures.txt")] == [
        "mine"
    ] * 2


def test_a_folder_never_mixes_legends_and_its_mosaic_follows_its_maps(model, tmp_path):
    images, out = [scene(tmp_path / f"in/{n}.tif", n, n) for n in range(2)], tmp_path / "maps"
    for image in images:
        geosemi.predict(model, image, out=out, **ALL)
    with rasterio.open(out / "mosaic.vrt") as mosaic:
        assert len(mosaic.files) == 3
    stale = (out / "mosaic.vrt").read_text()
    make_model(values=(1, 2, 7)).save(str(tmp_path / "other"))
    with pytest.raises(GeosemiError, match=r"1\.tif has other classes"):
        geosemi.predict(tmp_path / "other", images[0], out=out)
    geosemi.predict(tmp_path / "other", *images, out=out)
    with rasterio.open(out / "mosaic.vrt") as mosaic:
        assert sorted(mosaic.tags(1)) == ["CLASS_1", "CLASS_2", "CLASS_7"]
    assert not [*out.glob("*.gpkg"), *out.glob("*.confidence.tif")]
    (out / "mosaic.vrt").write_text(stale)
    with pytest.raises(GeosemiError, match="older than its map"):
        geosemi.sample(out, out=tmp_path / "sample.gpkg")


def test_a_mosaic_does_not_mix_dates(model, tmp_path):
    dates, out = [scene(tmp_path / f"{n}.tif", n) for n in range(2)], tmp_path / "maps"
    with pytest.raises(GeosemiError, match=r"mix their dates.*--allow-overlap"):
        geosemi.predict(model, *dates, out=out, mosaic=True)
    assert not out.exists()
    geosemi.predict(model, *dates, out=out, mosaic=True, allow_overlap=True)
    with rasterio.open(out / "mosaic.vrt") as mosaic:
        assert "--allow-overlap" in mosaic.tags()["GEOSEMI_WARNINGS"]


@pytest.mark.renders
def test_outputs_in_the_data_folder_are_not_data(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    image, _, _ = write_project(tmp_path)
    first = forest(".", ".")
    geosemi.predict(".", image, out="maps", dissimilarity=True, **ALL)
    geosemi.sample("maps", out="sample.gpkg", points=20)
    geosemi.evaluate(".", data=".", out="scores")
    assert (
        forest(".", "runs/second").metrics["data_fingerprint"] == first.metrics["data_fingerprint"]
    )
    assert len(geosemi.predict("runs/second", ".", out="again")) == 1
    for labels in ("maps/scene.tif", "maps/scene.gpkg"):
        with pytest.raises(GeosemiError, match="a map that geosemi made"):
            forest(image, labels=labels)
    with pytest.raises(GeosemiError, match="an output of geosemi"):
        geosemi.predict("runs/second", "maps/scene.tif", out="again")


def test_a_corrected_class_list_is_not_ignored(tmp_path):
    data = write_tiles(tmp_path / "data", range(5))
    (data / "classes.csv").write_text("value,name\n1,a\n2,b\n3,c")
    forest(data, tmp_path / "run")
    (data / "classes.csv").write_text("value,name\n1,b\n2,a\n3,c")
    with pytest.raises(GeosemiError, match="other classes: 1 is a"):
        forest(data, tmp_path / "run")


def test_a_store_keeps_its_source_and_a_users_files(tmp_path):
    data, store = write_tiles(tmp_path / "data", [0, 1]), tmp_path / "store"
    geosemi.ingest(data, store)
    (store / "images/mine.tif").write_text("mine")
    with pytest.raises(GeosemiError, match=f"is the store of {data}"):
        geosemi.ingest(write_tiles(tmp_path / "other", [2]), store)
    geosemi.ingest(write_tiles(data, [3]), store)
    assert len(list(store.glob("images/*"))) == 4


def test_masks_of_one_size_and_time_may_be_swapped(tmp_path):
    masks = sorted((data := write_tiles(tmp_path / "data", [0, 1], crs=None)).glob("masks/*"))
    for mask in masks:
        os.utime(mask, (1e9, 1e9))
    ingest_here(data)
    for old, new in ((masks[0], tmp_path / "x"), masks[::-1], (tmp_path / "x", masks[1])):
        old.rename(new)
    assert np.array_equal(read_classes(ingest_here(data)), landscape(1, (64, 64))[1])


def test_a_full_disk_is_the_targets(tmp_path, monkeypatch):
    (source := tmp_path / "new.gpkg").write_bytes(bytes(1 << 20))
    monkeypatch.setattr(Path, "open", lambda *_: open("/dev/full", "wb", buffering=0))  # noqa: SIM115
    with pytest.raises(GeosemiError, match=f"^{tmp_path}/out.gpkg: {os.strerror(errno.ENOSPC)}"):
        uris.copy(str(source), str(tmp_path / "out.gpkg"))


@pytest.mark.slow
def test_first_runs_at_once_share_one_database(tmp_path):
    code = (
        "import sys; from geosemi.tracking.tracker import Tracker, TrackingServer;"
        f"print(flush=True); input(); Tracker(TrackingServer({str(tmp_path)!r}), 'segment')"
    )
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    runs = [subprocess.Popen([sys.executable, "-c", code], **pipes) for _ in range(2)]
    for run in runs:
        run.stdout.readline()
    for run in runs:
        run.stdin.write(b"\n")
        run.stdin.close()
    assert [run.wait() for run in runs] == [0, 0]


def test_a_half_made_database_is_replaced_and_a_whole_one_kept(tmp_path):
    execute(database := tmp_path / "mlflow.db", "CREATE TABLE experiments (experiment_id)")
    execute(database, "CREATE TABLE _alembic_tmp_trace_tags (key)")
    ensure_database(database)
    (client := MlflowClient(f"sqlite:///{database}")).create_experiment("kept", str(tmp_path))
    ensure_database(database)
    assert client.get_experiment_by_name("kept")
    assert execute(database, "SELECT count(*) FROM experiments") == [(2,)]


def test_polygons_without_a_crs_have_no_area(model, tmp_path):
    image = write_raster(tmp_path / "a.tif", make_scene()[0], crs=None)
    with rasterio.open(image, "r+") as file:
        file.transform = place()
    geosemi.predict(model, image, out=tmp_path / "maps", polygons=True)
    areas = pyogrio.raw.read(tmp_path / "maps/a.gpkg", layer="land_cover")[3][2]
    assert np.isnan(areas).all()
    with pytest.raises(GeosemiError, match="no CRS"):
        geosemi.sample(tmp_path / "maps/a.tif", out=tmp_path / "sample.gpkg")
