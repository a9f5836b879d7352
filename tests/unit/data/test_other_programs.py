"""Labels and imagery as other programs save them."""

import json

import numpy as np
import pyogrio.raw
import pytest
import shapely

from datasets_ingest.errors import GeosemiError
from datasets_ingest.stores.scene_summary import summarise
from support import ingest_here, make_scene, place, write_features, write_raster

BOXES = [shapely.box(left, 10, left + 8, 40) for left in (5, 25, 45, 65)]
SAMPLES = {"outside_polygons": "unlabelled"}


@pytest.fixture
def data(tmp_path):
    return write_raster(tmp_path / "d/scene.tif", make_scene()[0]).parent


@pytest.mark.parametrize("name", ["d/samples.shp", "project.gdb"])
def test_arcgis_training_samples(tmp_path, data, name):
    shapes = shapely.transform(BOXES, lambda xy: np.array(place() @ xy.T).T)
    columns = [np.array(cells * 2, object) for cells in (["", ""], ["Water", "Forest"])]
    pyogrio.raw.write(
        str(tmp_path / name),
        shapely.to_wkb(shapes),
        [*columns, np.int32([10, 40] * 2)],
        ["Classcode", "Classname", "Classvalue"],
        crs="EPSG:2154",
        geometry_type="Polygon",
        driver="OpenFileGDB" if name.endswith("gdb") else None,
    )
    manifest = ingest_here(data, labels=str(tmp_path / name), **SAMPLES).manifest
    assert [(c.value, c.name) for c in manifest.legend.classes] == [(10, "Water"), (40, "Forest")]
    assert manifest.tiles[0].labels.counts == {10: 480, 40: 480}
    assert "from the field Classvalue" in summarise(manifest)


def test_a_field_that_numbers_the_regions_is_not_taken_for_the_class(data):
    write_features(data / "t.gpkg", BOXES, class_id=[1, 2, 3, 4], macroclass_id=[1, 1, 2, 2])
    with pytest.raises(GeosemiError, match=r"--class-field.*macroclass_id"):
        ingest_here(data, **SAMPLES)


@pytest.mark.parametrize("encoding", ["utf-8", "latin-1"])
def test_a_shapefile_without_its_cpg(data, encoding):
    path = write_features(data / "t.shp", BOXES, **{"class": ["ForXXt", "Eau"] * 2})
    table = path.with_suffix(".dbf")
    table.write_bytes(table.read_bytes().replace(b"ForXXt", "Forêt".encode(encoding).ljust(6)))
    path.with_suffix(".cpg").unlink()
    assert [*ingest_here(data, **SAMPLES).manifest.legend.names] == ["Eau", "Forêt"]


def test_envi_without_an_extension(tmp_path):
    write_raster(tmp_path / "d/cube", make_scene(bands=5, dtype="int16")[0], driver="ENVI")
    write_features(tmp_path / "d/t.gpkg", BOXES, **{"class": [1, 2] * 2})
    assert len(ingest_here(tmp_path / "d", **SAMPLES).manifest.bands.names) == 5


@pytest.mark.parametrize(
    ("name", "text", "kind"),
    [
        ("all.json", json.dumps({"images": [{"file_name": "a.tif"}]}), "COCO"),
        ("Photos/a.json", json.dumps({"shapes": [{"shape_type": "polygon"}]}), "LabelMe"),
        ("labels/train/a.txt", "0 0.2 0.2 0.7 0.2 0.7 0.7", "YOLO"),
    ],
)
def test_unread_formats_are_named(tmp_path, name, text, kind):
    for folder in ("Photos", "Previews"):
        write_raster(tmp_path / "d" / folder / "a.tif", make_scene()[0])
    (path := tmp_path / "d" / name).parent.mkdir(parents=True, exist_ok=True)
    path.write_text(text)
    with pytest.raises(GeosemiError, match=f"{kind}'s format"):
        ingest_here(tmp_path / "d")
