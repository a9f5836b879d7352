"""`predict` over many scenes: what is done again, and what one bad scene costs."""

import os
from pathlib import Path

import numpy as np
import pytest
import torch

import geosemi
from geosemi import GeosemiError
from geosemi.artifacts.map_dir import FAILURES
from support import make_model, make_scene, place, read_raster, write_raster, write_scene


@pytest.fixture
def predict(tmp_path):
    """Returns the names of the maps that it wrote."""
    make_model().save(str(tmp_path / "model"))
    for seed, name in enumerate("abc"):
        write_scene(tmp_path, name, seed)

    def stamps():
        return {(path.name, path.stat().st_ino) for path in tmp_path.glob("maps/?.tif")}

    def run(**settings):
        before = stamps()
        geosemi.predict(tmp_path / "model", tmp_path / "images", out=tmp_path / "maps", **settings)
        return "".join(sorted(name[0] for name, _ in stamps() - before))

    return run


def test_only_what_is_missing_or_has_changed_is_mapped_again(predict, tmp_path):
    assert [predict(), predict(threads=1)] == ["abc", ""]
    (tmp_path / "maps/a.tif").unlink()
    assert len(predict()) <= 1  # the file system may give it the same inode
    assert (tmp_path / "maps/a.tif").exists()
    (tmp_path / "maps/b.tif.aux.xml").unlink()  # as a kill between the two files leaves it
    assert predict() == "b"
    write_scene(tmp_path, "c", seed=9)
    assert predict() == "c"
    (tmp_path / "images/a.tif.aux.xml").write_text("<PAMDataset/>")
    assert predict() == "a"
    assert [predict(confidence=True), predict()] == ["abc", ""]
    assert predict(tta=True) == "abc"
    with torch.no_grad():
        (model := make_model()).network.head.bias += 1e-3
    model.save(str(tmp_path / "model"))
    assert [predict(tta=True), predict(tta=True)] == ["abc", ""]


def empty(path):
    path.write_bytes(b"")


def other_bands(path):
    write_raster(path, make_scene(bands=2)[0], place(7))


def damaged_inside(path):
    write_raster(path, make_scene(shape=(600, 600))[0], place(7), compress="deflate")
    with path.open("r+b") as file:
        file.seek(os.path.getsize(path) // 3)
        file.write(bytes(20_000))


@pytest.mark.parametrize("spoil", [empty, other_bands, damaged_inside])
def test_a_bad_scene_is_listed_and_the_others_are_finished(predict, tmp_path, spoil):
    spoil(bad := tmp_path / "images/a.tif")
    with pytest.raises(GeosemiError, match=rf"1 of 3 inputs failed.*\n  {bad}"):
        predict()
    assert sorted(path.name for path in tmp_path.glob("maps/*.tif")) == ["b.tif", "c.tif"]
    assert (tmp_path / "maps" / FAILURES).read_text().startswith(str(bad))
    image, _ = write_scene(tmp_path, "a")
    assert predict() == "a"
    assert np.array_equal(read_raster(tmp_path / "maps/a.tif")[0], make_model().predict(image))
    assert not (tmp_path / "maps" / FAILURES).exists()


def test_a_failure_to_write_stops_at_the_first_scene(predict, monkeypatch):
    def full(*arguments):
        tries.append(None)
        raise OSError(28, "No space left on device")

    tries = []
    monkeypatch.setattr(Path, "replace", full)
    with pytest.raises(GeosemiError, match="No space left"):
        predict()
    assert len(tries) == 1
