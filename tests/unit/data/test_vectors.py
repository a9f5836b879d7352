"""Polygons give the labels that a mask of them would."""

import shutil

import numpy as np
import pyogrio
import pytest
import shapely
from affine import Affine
from rasterio.warp import transform

from datasets_ingest.errors import GeosemiError
from support import (
    REAL_DATA,
    burnt,
    ingest_here,
    make_scene,
    needs_real_data,
    read_classes,
    write_features,
    write_raster,
    write_scene,
)

SQUARE, BOW_TIE = (
    shapely.box(8, 8, 40, 30),
    shapely.Polygon([(50, 10), (90, 51), (90, 10), (50, 51)]),
)


@pytest.fixture
def root(tmp_path):
    write_scene(tmp_path / "d", "a", masked=False)
    return tmp_path / "d"


@pytest.mark.parametrize(
    ("file", "crs"),
    [("a.gpkg", "EPSG:2154"), ("é!;.shp", "EPSG:3035"), ("all.geojson", "EPSG:4326")],
)
@pytest.mark.parametrize(("uncovered", "value"), [("background", 0), ("unlabelled", -1)])
def test_any_format_and_crs_with_an_invalid_polygon(root, file, crs, uncovered, value):
    written = write_features(
        root / f"masks/x{file[file.index('.') :]}", [SQUARE, BOW_TIE], crs, Class=[3, 7]
    )
    for part in list(written.parent.iterdir()):
        part.rename(part.with_stem(file.partition(".")[0]))
    source = shutil.make_archive(root, "zip", root) if "shp" in file else root
    labels = read_classes(ingest_here(source, outside_polygons=uncovered))
    assert (labels != burnt(value, (SQUARE, 3), (BOW_TIE, 7))).sum() <= 2


def test_names_become_classes_and_smaller_polygons_lie_on_top(root, tmp_path):
    inner, holed = shapely.box(20, 20, 60, 60), SQUARE - shapely.box(10, 10, 15, 15)
    kinds = ["Forêt", "water", None]
    file = write_features(tmp_path / "x.gpkg", [holed, inner, BOW_TIE], kind=kinds, id=[5, 6, 7])
    write_scene(root, "elsewhere", 1, masked=False)
    store = ingest_here(root, labels=str(file), class_field="KIND", outside_polygons="background")
    assert store.manifest.legend.names == ["background", "Forêt", "water"]
    assert (read_classes(store) != burnt(0, (inner, 2), (holed, 1), (BOW_TIE, -1))).sum() <= 2
    assert (read_classes(store, 1) == -1).all()  # no one has looked there
    assert [area.tile for area in store.manifest.split("unlabeled")] == [1]

    (root / "classes.csv").write_text("value,name,merge_into\n9,Water,\n4,forêt,9\n8,x,\n", "utf-8")
    store = ingest_here(root, labels=str(file), class_field="kind", outside_polygons="unlabelled")
    assert (read_classes(store) != burnt(-1, (holed, 9), (inner, 9), (BOW_TIE, -1))).sum() <= 2


def test_polygons_of_one_class_need_no_field(root):
    write_features(root / "masks/a_mask.geojson", [SQUARE], height=[2.5])
    labels = read_classes(ingest_here(root, class_field="none", outside_polygons="background"))
    assert np.array_equal(labels, burnt(0, (SQUARE, 1)))


@needs_real_data
def test_urban_atlas_burns_minifrances_classes_onto_an_image_in_another_crs(tmp_path):
    atlas, grid = REAL_DATA / "rasters/EE003L1_NARVA_UA2012.gpkg", Affine(10, 0, 0, 0, -10, 0)
    (x,), (y,) = transform("EPSG:3035", "EPSG:32635", [5344100], [4162800])
    grid = Affine.translation(x - 3500, y + 3500) @ grid
    write_raster(tmp_path / "d/n.tif", make_scene(shape=(700, 700))[0], grid, "EPSG:32635")
    store = ingest_here(tmp_path / "d", labels=str(atlas), outside_polygons="unlabelled")
    labels, (_, _, shapes, _) = read_classes(store), pyogrio.raw.read(atlas)
    assert set(labels.ravel()) == {-1, 2, 10}
    assert store.manifest.legend.names[7] == "Forests"
    for value, shape in zip((2, 10), shapely.from_wkb(shapes), strict=True):
        rows, columns = np.nonzero(labels == value)
        assert 100 * len(rows) == pytest.approx(shape.area, rel=0.03)
        centres = transform("EPSG:32635", "EPSG:3035", *(grid @ (columns + 0.5, rows + 0.5)))
        assert shapely.contains_xy(shape, *centres).all()


def two_layers(path):
    for layer in ("one", "two"):
        write_features(path, [SQUARE], layer=layer, label=[1])


@pytest.mark.parametrize(
    ("write", "options", "message"),
    [
        (
            lambda p: write_features(p, [SQUARE], label=[1]),
            {"outside_polygons": None},
            "--outside-polygons back",
        ),
        (lambda p: write_features(p, [SQUARE], a=[1], b=[2]), {}, "--class-field.*from: a, b"),
        (lambda p: write_features(p, [SQUARE], kind=[1]), {"class_field": "kynd"}, "mean kind"),
        (lambda p: write_features(p, [SQUARE], label=[1.5]), {}, "has 1.5 in its field label"),
        (lambda p: write_features(p, [SQUARE] * 2, label=["1", "x"]), {}, "other labels have num"),
        (lambda p: write_features(p, [shapely.box(900, 0, 910, 9)], label=[1]), {}, "not overlap"),
        (two_layers, {}, "layers one and two"),
        (lambda p: p.write_text("<html>"), {}, "cannot be read as vector labels"),
    ],
)
def test_what_is_ambiguous_is_refused(root, write, options, message):
    (root / "masks").mkdir()
    write(root / "masks/a.gpkg")
    with pytest.raises(GeosemiError, match=rf"a\.gpkg.*{message}"):
        ingest_here(root, **{"outside_polygons": "background"} | options)


def test_an_image_without_georeferencing_takes_no_polygons(root):
    write_raster(root / "images/a.tif", make_scene()[0], crs=None)
    write_features(root / "masks/a.gpkg", [SQUARE], label=[1])
    with pytest.raises(GeosemiError, match=r"a\.tif has no georeferencing"):
        ingest_here(root, outside_polygons="background")
