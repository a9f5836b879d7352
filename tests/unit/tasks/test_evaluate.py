"""Which labels `evaluate` scores: never those that the model learnt from."""

import pytest

from datasets_ingest.errors import GeosemiError
from geosemi.figures.charts import draw_confusion
from geosemi.metrics.segmentation import count_confusion, score
from geosemi.tasks.segmentation.evaluate import unseen_areas
from support import ingest_here, make_model, write_scene


def test_own_data_keeps_its_splits_and_other_data_loses_the_training_tiles(tmp_path):
    for seed in range(6):
        write_scene(tmp_path / "d", f"t{seed}", seed)
    manifest = ingest_here(tmp_path / "d").manifest
    trained = {area.tile for area in manifest.split("labeled")}
    checksums = tuple(manifest.tiles[tile].checksum for tile in trained)
    card = make_model().card.model_copy(
        update={"data_fingerprint": manifest.fingerprint(), "trained_on": checksums}
    )
    assert unseen_areas(card, manifest)["test"] == manifest.split("test")

    write_scene(tmp_path / "d", "t6", 6)
    splits = unseen_areas(card, ingest_here(tmp_path / "d").manifest)
    assert splits["val"] == []
    assert {area.tile for area in splits["test"]} == set(range(7)) - trained

    write_scene(tmp_path / "seen", "renamed", min(trained))
    with pytest.raises(GeosemiError, match="no labelled tile that the model was not trained on"):
        unseen_areas(card, ingest_here(tmp_path / "seen").manifest)


def test_a_class_name_that_looks_like_a_formula_is_drawn_as_text(tmp_path):
    _, mask = write_scene(tmp_path / "d", "a")
    (tmp_path / "d/classes.csv").write_text("value,name\n1,$x^$\n2,_b\n3,c\n")
    legend = ingest_here(tmp_path / "d").manifest.legend
    scores = score(count_confusion(mask - 1, mask - 1, 3), legend)
    assert draw_confusion(scores, "test").startswith(b"\x89PNG")
