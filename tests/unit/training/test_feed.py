from collections import Counter

import numpy as np
import pytest
import torch

from datasets_ingest.schema.legend import NODATA, UNLABELLED
from geosemi.feed.reader import SampleReader
from geosemi.feed.sampler import FeedConfig, Sampler, validation_samples
from geosemi.methods.augment import apply_d4
from geosemi.samples import hashed_uniforms
from support import ingest_here, read_raster, write_dataset, write_raster, write_scene

CONFIG = FeedConfig(window=32, batch_size=4)


@pytest.fixture(scope="module")
def store(tmp_path_factory):
    return ingest_here(write_dataset(tmp_path_factory.mktemp("feed") / "d"))


def test_samples_depend_on_seed_step_and_slot_alone(store):
    used, fresh = Sampler(store.manifest, CONFIG, True), Sampler(store.manifest, CONFIG, True)
    drawn = [used.draw(step) for step in range(5)]
    assert fresh.draw(4) == drawn[4] != drawn[3]
    assert Sampler(store.manifest, CONFIG, False).draw(4) == drawn[4][:4]
    assert Sampler(store.manifest, CONFIG.model_copy(update={"seed": 1}), True).draw(4) != drawn[4]


def test_random_numbers_never_change_since_checkpoints_rely_on_them():
    assert hashed_uniforms(0, 0, 0)[0] == 0.6967713578559727


@pytest.mark.parametrize("workers", [2, 4])
def test_workers_share_one_global_batch(store, workers):
    sampler = Sampler(store.manifest, CONFIG, True)
    shares = [sampler.draw(7, rank, workers) for rank in range(workers)]
    joined = [
        s for labelled in (True, False) for share in shares for s in share if s.labelled == labelled
    ]
    assert joined == sampler.draw(7)


def test_windows_hold_the_sources_pixels_from_the_right_split(store):
    sampler = Sampler(store.manifest, CONFIG, True)
    samples = [sample for step in range(30) for sample in sampler.draw(step)]
    windows = SampleReader(store, 32).read(samples)
    assert set(windows.d4) == set(range(8))
    for sample, pixels, target in zip(samples, windows.pixels, windows.target, strict=True):
        tile = store.manifest.tiles[sample.area.tile]
        where = np.s_[:, *sample.box.within(tile.box)]
        assert sample.area.split == ("labeled" if sample.labelled else "unlabeled")
        assert np.array_equal(pixels, read_raster(tile.source)[where])
        expected = read_raster(tile.labels.source)[where][0] - 1 if sample.labelled else UNLABELLED
        assert (target == expected).all()


def test_only_the_oracle_sees_the_masks_of_the_unlabelled_split(tmp_path):
    write_scene(write_dataset(tmp_path / "d") / "unlabeled", "masked", 9)
    store = ingest_here(tmp_path / "d")
    for oracle in (False, True):
        sampler = Sampler(store.manifest, CONFIG.model_copy(update={"oracle": oracle}), True)
        samples = [sample for step in range(20) for sample in sampler.draw(step)]
        targets = SampleReader(store, 32).read(samples).target
        taught = {s.area.split for s, t in zip(samples, targets, strict=True) if (t < 3).any()}
        assert taught == ({"labeled", "unlabeled"} if oracle else {"labeled"})


def test_a_window_never_shows_held_out_ground(tmp_path):
    write_scene(tmp_path / "d", "a", shape=(80, 96))
    store = ingest_here(tmp_path / "d")
    samples = Sampler(store.manifest, FeedConfig(window=128, batch_size=2), True).draw(0)
    seen = (SampleReader(store, 128).read(samples).target != NODATA).sum(axis=(1, 2))
    assert seen.tolist() == [store.manifest.split("labeled")[0].box.pixels] * 4


def test_sparse_labels_are_found_and_tiles_drawn_by_their_labelled_area(tmp_path):
    write_scene(tmp_path / "d/val", "v", 5)
    for name, side in (("a", 10), ("b", 20)):
        _, mask = write_scene(tmp_path / "d/labeled", name, shape=(600, 600))
        sparse = np.full_like(mask, 255)
        sparse[400 : 400 + side, 90 : 90 + side] = 1
        write_raster(tmp_path / f"d/labeled/masks/{name}.tif", sparse)
    store = ingest_here(tmp_path / "d")
    samples = Sampler(store.manifest, FeedConfig(window=32, batch_size=500), False).draw(0)
    assert (SampleReader(store, 32).read(samples).target == 0).any(axis=(1, 2)).all()
    assert Counter(sample.area.tile for sample in samples)[0] == pytest.approx(100, abs=30)


def test_validation_windows_cover_each_pixel_once_or_keep_to_their_budget(store):
    covered = np.zeros((80, 96), int)
    for sample in validation_samples(store.manifest, 36, megapixels=1):
        covered[sample.box.within(sample.area.box)] += 1
    assert (covered == 1).all()
    assert len(validation_samples(store.manifest, 36, megapixels=0.004)) == 3


def test_turns_are_the_eight_symmetries_and_move_image_and_target_alike():
    square = torch.arange(9).view(3, 3)
    transformed = apply_d4(square.expand(8, 3, 3), torch.arange(8))
    expected = {
        tuple(torch.rot90(s, k).flatten().tolist()) for s in (square, square.T) for k in range(4)
    }
    assert {tuple(window.flatten().tolist()) for window in transformed} == expected
    assert torch.equal(apply_d4(square.expand(8, 2, 3, 3), torch.arange(8))[:, 1], transformed)
