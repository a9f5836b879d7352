"""With few features, the saved model learns from the held-out ones too, and no score does."""

import numpy as np
import pytest
import shapely

import geosemi
from datasets_ingest.errors import GeosemiError, GeosemiWarning
from geosemi.methods.segmentation import ensemble
from support import read_raster, write_dataset, write_features, write_raster, write_scene

FOREST = {"method": "forest", "trees": 10, "outside_polygons": "unlabelled"}
# Each class has three fields, and the classes alternate with brightness: no field tells another's.
FIELDS = [(1 + i % 2, 32 * i) for i in range(6)]


@pytest.fixture
def data(tmp_path):
    colours = np.repeat(np.arange(6) * 40 + 20, 32)
    image = np.random.default_rng(0).integers(0, 5, (3, 32, 192)) + colours
    write_raster(tmp_path / "d/images/a.tif", image.astype(np.uint8))
    shapes = [shapely.box(left + 8, 8, left + 24, 24) for _, left in FIELDS]
    write_features(tmp_path / "d/masks/fields.gpkg", shapes, label=[value for value, _ in FIELDS])
    return tmp_path / "d"


def fields_found(values):
    return sum(values[16, left + 16] == value for value, left in FIELDS)


def test_the_saved_model_knows_every_field_and_the_scores_are_unchanged(data, messages):
    refitted = geosemi.train("segment", data=data, **FOREST)
    assert "The saved model and its maps come from a second training" in messages.text
    plain = geosemi.train("segment", data=data, refit=False, **FOREST)
    assert refitted.metrics == plain.metrics | {"refit": True}

    pixels, model = read_raster(data / "images/a.tif"), geosemi.load_model(refitted.out)
    drawn = read_raster(f"{refitted.out}/predictions/a.tif")[0]
    assert fields_found(drawn) == fields_found(model.predict(pixels)) == 6
    scored = geosemi.load_model(f"{refitted.out}/scored-model")
    assert np.array_equal(scored.predict(pixels), read_raster(f"{plain.out}/predictions/a.tif")[0])
    assert fields_found(scored.predict(pixels)) < 6
    assert model.card.temperature == scored.card.temperature is not None


def test_evaluate_never_scores_a_refitted_model_on_its_own_labels(data, tmp_path):
    run = geosemi.train("segment", data=data, **FOREST)
    with pytest.warns(GeosemiWarning, match="scored-model is scored in its place"):
        again = geosemi.evaluate(
            run.out, data=data, outside_polygons="unlabelled", out=tmp_path / "scores"
        )
    assert again.metrics["test"]["confusion"] == run.metrics["test"]["confusion"]


def test_the_ensemble_keeps_the_weights_that_validation_chose(data, monkeypatch):
    monkeypatch.setattr(ensemble, "FEWEST_BLOCKS", 0)
    monkeypatch.setattr(ensemble, "choose_weights", lambda *_: {"network": 1, "forest": 8})
    small = {"steps": 4, "width": 8, "batch_size": 4, "trees": 3, "pretrained": False}
    run = geosemi.train("segment", data=data, outside_polygons="unlabelled", **small)
    card = geosemi.load_model(run.out).card
    assert card.ensemble.weights == {"network": 1, "forest": 8}
    assert {footprint.use for footprint in card.footprints} == {"train"}


@pytest.mark.parametrize(
    ("more", "message"),
    [
        ({}, "no label is held out"),
        ({"folds": 2}, "Leave --refit out"),
        ({"labelled_tiles": 1}, "--refit uses all labels"),
    ],
)
def test_a_refit_that_cannot_add_labels_is_refused(more, message, tmp_path):
    with pytest.raises(GeosemiError, match=message):
        geosemi.train("segment", data=write_dataset(tmp_path), method="forest", refit=True, **more)


def test_points_that_are_held_out_with_their_tiles_reach_the_saved_model_too(tmp_path):
    points, classes = [], []
    for number in range(8):
        _, mask = write_scene(tmp_path / "d", f"t{number}", number, masked=False)
        for row, column in np.ndindex(3, 3):
            points.append(shapely.Point(20_000 * number + 32 * column + 8.5, 32 * row + 8.5))
            classes.append(int(mask[32 * row + 8, 32 * column + 8]))
    labels = write_features(tmp_path / "points.gpkg", points, code=classes)
    run = geosemi.train("segment", data=tmp_path / "d", labels=labels, method="forest", trees=3)
    saved, scored = (geosemi.load_model(f"{run.out}/{name}") for name in ("model", "scored-model"))
    assert len(scored.card.trained_on) < len(saved.card.trained_on) == 8
