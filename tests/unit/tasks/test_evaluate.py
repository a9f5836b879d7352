"""Which labels `evaluate` scores: never those that the model learnt from."""

import shutil

import pytest
from affine import Affine

import geosemi
from datasets_ingest.errors import GeosemiError
from geosemi.figures.charts import draw_confusion
from geosemi.metrics.segmentation import count_confusion, score
from geosemi.tasks.segmentation.evaluate import unseen_areas
from support import (
    PROJECT,
    SHORT,
    ingest_here,
    make_model,
    make_scene,
    place,
    splits_by_name,
    write_raster,
    write_scene,
)

TILE = 80 * 96


@pytest.fixture(scope="module")
def trained(tmp_path_factory):
    """Six tiles that were resampled for the run, the run, and the split of each tile."""
    root = tmp_path_factory.mktemp("trained")
    for seed in range(6):
        write_scene(root / "d", f"t{seed}", seed)
    store = ingest_here(root / "d", resolution=1.0)
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("GEOSEMI_RUNS", str(root))
        result = geosemi.train("segment", data=store.uri, out=root / "run", **SHORT)
    return root, result, splits_by_name(store)


def scored_pixels(run, data, out, **flags):
    metrics = geosemi.evaluate(run, data=data, out=out, **flags).metrics
    return [metrics[split] and metrics[split]["pixels"] for split in ("val", "test")]


def test_the_runs_own_data_gives_its_scores(trained, tmp_path):
    root, result, _ = trained
    assert (
        geosemi.evaluate(result.out, data=root / "d-store", out=tmp_path / "o").metrics
        == result.metrics
    )


def test_training_tiles_are_known_at_another_resolution(trained, tmp_path):
    root, result, _ = trained
    assert scored_pixels(result.out, root / "d", tmp_path / "o") == [TILE, TILE]


def test_more_images_leave_validation_tiles_in_val(trained, tmp_path):
    root, result, _ = trained
    data = shutil.copytree(root / "d", tmp_path / "d")
    write_scene(data, "unlabelled", 7, masked=False)
    write_scene(data, "new", 8)
    assert scored_pixels(result.out, data, tmp_path / "o") == [TILE, 2 * TILE]


def test_only_the_ground_that_was_not_trained_on_is_scored_unless_overlap_is_allowed(
    trained, tmp_path
):
    _, result, splits = trained
    seed = next(int(name[1:]) for name, split in splits.items() if split == "labeled")
    for shift, folder in ((0, "same"), (32, "shifted")):
        for kind, pixels in zip(("images", "masks"), make_scene(99), strict=True):
            grid = place(seed) @ Affine.translation(shift, 0)
            write_raster(tmp_path / folder / kind / "later.tif", pixels, grid)
    assert scored_pixels(result.out, tmp_path / "shifted", tmp_path / "a") == [None, 80 * 32]
    with pytest.raises(GeosemiError, match="no labelled tile that the model was not trained on"):
        scored_pixels(result.out, tmp_path / "same", tmp_path / "b")
    assert scored_pixels(result.out, tmp_path / "same", tmp_path / "b", allow_overlap=True) == [
        None,
        TILE,
    ]


def test_a_model_without_footprints_leaves_out_copies_and_warns(tmp_path):
    for seed in range(2):
        write_scene(tmp_path / "d", f"t{seed}", seed)
    manifest = ingest_here(tmp_path / "d").manifest
    card = make_model().card.model_copy(update={"trained_on": (manifest.tiles[0].checksum,)})
    with pytest.warns(geosemi.GeosemiWarning, match="does not record the ground"):
        splits, _ = unseen_areas(card, manifest)
    assert {area.tile for area in splits["test"]} == {1}


@pytest.mark.parametrize(
    "folder", ["sweep-v1", "sweep-v1/trials/000", "b5d3d9f/forest/run/model", "strips-v2/store"]
)
def test_scores_are_not_written_into_a_folder_of_ours(trained, tmp_path, folder):
    top = folder.partition("/")[0]
    shutil.copytree(PROJECT / "tests/compat/fixtures" / top, tmp_path / top)
    root, result, _ = trained
    with pytest.raises(GeosemiError, match="Choose another --out"):
        geosemi.evaluate(result.out, data=root / "d-store", out=tmp_path / folder)


@pytest.mark.renders
def test_a_class_name_that_looks_like_a_formula_is_drawn_as_text(tmp_path):
    _, mask = write_scene(tmp_path / "d", "a")
    (tmp_path / "d/classes.csv").write_text("value,name\n1,$x^$\n2,_b\n3,c\n")
    legend = ingest_here(tmp_path / "d").manifest.legend
    scores = score(count_confusion(mask - 1, mask - 1, 3), legend)
    assert draw_confusion(scores, "test").startswith(b"\x89PNG")
