"""The splits, lengths and augmentations that the `paper` profiles take from the papers."""

import numpy as np
import pytest
import torch

import geosemi
from datasets_ingest.stores.patch_splits import split_patches
from geosemi import GeosemiError
from geosemi.engine.initialisation import Sources
from geosemi.feed.sampler import Sampler
from geosemi.recipes import find_recipe
from geosemi.tasks.segmentation.task import SegmentationTask
from patch_support import PatchTraining, finish, make_patch, store_of, write_patches
from support import ingest_here, make_scene, place, write_raster


@pytest.fixture(scope="module")
def casd(tmp_path_factory):
    root = tmp_path_factory.mktemp("casd") / "d"
    for number in range(6):
        image, mask = make_scene(number)
        write_raster(root / f"1-0001-000{number}.tif", image, place(number))
        if number < 4:
            write_raster(root / f"labels/1-0001-000{number}.tif", mask, place(number))
    with pytest.warns(match="CASD's classes"):
        return ingest_here(root)


@pytest.fixture(scope="module")
def patches(tmp_path_factory):
    return store_of(write_patches(tmp_path_factory.mktemp("patches") / "d"))


def configured(recipe, store, **given):
    return find_recipe(recipe).for_data(store.manifest).configure({"data": "d"} | given, "paper")


def view_of(store, **given):
    config = configured("casd_auxiliary", store, **given)
    return SegmentationTask.of(config, store, Sources()).data.store.manifest, config.feed


def test_casd_trains_on_two_whole_tiles_and_validates_on_the_other_two(casd):
    manifest, _ = view_of(casd)
    counts = [len(manifest.scorable(split)) for split in ("labeled", "val", "test")]
    assert counts == [2, 2, 0]
    assert [area.box for area in manifest.areas] == [tile.box for tile in manifest.tiles]
    with pytest.raises(GeosemiError, match="in 4 places, so --val-tiles 4 leaves none"):
        view_of(casd, val_tiles=4)


def test_fewer_labelled_tiles_are_a_subset_that_follows_the_seed_with_one_validation(casd):
    def drawn(count, seed):
        manifest, feed = view_of(casd, val_tiles=1, labelled_tiles=count, seed=seed)
        assert manifest.fingerprint() == view_of(casd, val_tiles=1)[0].fingerprint()
        sampler = Sampler(manifest, feed, unlabelled=False)
        return frozenset(sample.area.tile for step in range(9) for sample in sampler.draw(step))

    assert drawn(1, 0) < drawn(2, 0) < drawn(3, 0)
    assert len({drawn(1, seed) for seed in range(6)}) > 1
    with pytest.raises(GeosemiError, match="3 labelled tiles to train on"):
        drawn(4, 0)


def test_so2sat_validates_on_a_tenth_of_training_and_not_on_the_tests_cities(tmp_path):
    for split, first in (("train", 0), ("val", 20), ("test", 40)):
        write_patches(tmp_path / "d" / split, first=first)
    store = store_of(tmp_path / "d")
    recipe = find_recipe("so2sat_jem")
    for layout, source in (("so2sat", "labeled"), ("classes", "val")):
        manifest = store.manifest.model_copy(update={"layout": layout})
        splits = split_patches(store, recipe.for_data(manifest).merge({}, "paper").feed.hold_out)
        assert set(splits.val) <= set(store.given(source))
        assert len(splits.training) == (54 if layout == "so2sat" else 60)


@pytest.mark.parametrize(("recipe", "epochs"), [("eurosat_jem", 200), ("ucmerced_degan", 600)])
def test_a_run_has_the_papers_epochs_of_its_own_data(recipe, epochs, patches):
    config = configured(recipe, patches, batch_size=6)
    batches = round(len(config.feed.choose(patches)[1].training) / 6)
    assert (config.loop.steps, config.loop.patience) == (epochs * batches, 0)
    assert configured(recipe, patches, steps=5).loop.steps == 5


def test_jem_has_one_flip_and_its_noise_on_every_image(patches, tmp_path):
    config = configured("eurosat_jem", patches)
    flags = {key: config.flat()[key] for key in ("rotations", "noisy_classifier", "input_noise")}
    training = PatchTraining("jem", patches, **flags)
    assert set(training.job.samples().open()(range(9), 0, 1).d4.tolist()) == {0, 1}
    blank = torch.zeros(9, 3, 16, 16)
    assert training.method.config.augment(blank).std() == pytest.approx(0.03, rel=0.1)

    finish(training.task, tmp_path)
    model, seen = geosemi.load_model(tmp_path), []
    model.network.encoder.register_forward_pre_hook(lambda _, inputs: seen.append(inputs[0]))
    for _ in range(2):
        model.probabilities(np.full_like(make_patch(0), 128))
    assert seen[0].std() == pytest.approx(0.03, rel=0.1)
    assert seen[0].equal(seen[1])
