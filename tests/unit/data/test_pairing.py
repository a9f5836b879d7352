"""The general layout: which files pair up, and which split each is in."""

import numpy as np
import pytest

from datasets_ingest.errors import GeosemiError, GeosemiWarning
from datasets_ingest.layouts import scan
from patch_support import make_patch
from support import (
    ingest_here,
    make_scene,
    place,
    read_classes,
    read_tile,
    splits_by_name,
    write_raster,
    write_scene,
)

POTSDAM_COLOURS = np.array([(0, 0, 0), (255, 255, 255), (0, 0, 255), (0, 255, 255)], "uint8")


def write_any(path, pixels, seed):
    if path.suffix == ".tif":
        return write_raster(path, pixels, place(seed))
    driver = {".png": "PNG", ".jpg": "JPEG"}[path.suffix]
    return write_raster(path, pixels, crs=None, driver=driver)


@pytest.mark.parametrize(
    ("image", "mask"),
    [
        ("Train/Urban/images_png/136{}.png", "Train/Urban/masks_png/136{}.png"),  # LoveDA
        ("train/images/vienna{}.tif", "train/gt/vienna{}.tif"),  # Inria
        ("aerial/D006/Z2/img/IMG_01{}.tif", "labels/D006/Z2/msk/MSK_01{}.tif"),  # FLAIR
        ("S1Hand/Ghana_{}_S1Hand.tif", "LabelHand/Ghana_{}_LabelHand.tif"),  # Sen1Floods11
        ("training/s30.T1{}.v1.4_merged.tif", "training/s30.T1{}.v1.4.mask.tif"),  # HLS burn scars
        ("img_dir/train/p{}.png", "ann_dir/train/p{}.png"),  # MMSegmentation
        ("train/10{}_sat.jpg", "train/10{}_mask.png"),  # DeepGlobe
        ("JPEGImages/2007_{}.jpg", "SegmentationClass/2007_{}.png"),  # Pascal VOC
        ("Orthos/tile {}.tif", "Ground Truth/tile {}.tif"),
    ],
)
def test_public_layouts_pair_by_one_rule(tmp_path, image, mask):
    scenes = [make_scene(seed) for seed in range(3)]
    for seed, (pixels, values) in enumerate(scenes):
        write_any(tmp_path / "d" / image.format(seed), pixels, seed)
        write_any(tmp_path / "d" / mask.format(seed), values, seed)
    store = ingest_here(tmp_path / "d")
    assert len(store.manifest.tiles) == 3
    for tile, (pixels, values) in enumerate(scenes):
        assert np.array_equal(read_classes(store, tile), values)
        assert np.abs(read_tile(store, tile)[0] - pixels.astype(int)).mean() < 6  # JPEG


def test_an_unknown_layout_says_what_was_seen_and_what_is_missing(tmp_path):
    for seed in range(2):
        write_raster(tmp_path / f"d/scene{seed}.tif", make_scene(seed)[0], place(seed))
    (tmp_path / "d/notes.docx").write_bytes(b"x")
    with pytest.raises(GeosemiError, match=r"2 images.*scene0\.tif.*images/ beside masks/"):
        scan(str(tmp_path / "d"))


@pytest.mark.parametrize(
    "folders", [("training", "validation", "testing"), ("Train_Set", "val2021", "holdout")]
)
def test_other_names_of_split_folders_in_scenes_and_patches(tmp_path, folders):
    for seed, folder in enumerate(folders):
        write_scene(tmp_path / "d" / folder, f"t{seed}", seed)
        for label, name in enumerate(("field", "train_station")):
            write_raster(tmp_path / f"p/{folder}/{name}/{seed}.tif", make_patch(label, seed))
    expected = ["labeled", "val", "test"]
    assert splits_by_name(ingest_here(tmp_path / "d")) == dict(
        zip(("t0", "t1", "t2"), expected, strict=True)
    )
    inventory = scan(str(tmp_path / "p"))
    patches = [p for source in inventory.shard_sources for p in source.read(inventory.form)]
    assert len(patches) == 6
    assert all(patch.split == expected[int(patch.name[-5])] for patch in patches)


@pytest.mark.parametrize(
    "lists",
    [
        {"train.txt": "t0\nt1\n", "val.txt": "t2", "test.txt": "t3\r\n"},
        {
            "ImageSets/trainval.txt": "t0\nt1\nt2",
            "ImageSets/val.txt": "t2",
            "ImageSets/test.txt": "images\\t3.tif masks\\t3.tif",
        },
        {"splits.csv": "file;split\nt0.tif;train\nt1.tif;train\nt2.tif;valid\nt3.tif;Test\n"},
        {"split.json": '{"train": ["t0", "t1"], "validation": ["t2"], "test": ["t3"]}'},
    ],
)
def test_split_lists_are_followed_and_an_unlisted_mask_is_not_trained_on(tmp_path, lists):
    for seed in range(5):
        write_scene(tmp_path / "d", f"t{seed}", seed)
    for name, text in lists.items():
        (tmp_path / "d" / name).parent.mkdir(exist_ok=True)
        (tmp_path / "d" / name).write_text(text)
    splits = splits_by_name(ingest_here(tmp_path / "d"))
    assert list(splits.values()) == ["labeled", "labeled", "val", "test", "unlabeled"]


def write_potsdam(root, folder, ending, spoil):
    """Return the classes' indices in each tile. `spoil` changes the colours."""
    masks = []
    for seed, tile in enumerate(("3_11", "4_12")):
        image, mask = make_scene(seed)
        write_raster(root / f"2_Ortho_RGB/top_potsdam_{tile}_RGB.tif", image, place(seed))
        colours = spoil(POTSDAM_COLOURS[mask].transpose(2, 0, 1), tile)
        write_raster(root / f"{folder}/top_potsdam_{tile}_{ending}.tif", colours, crs=None)
        masks.append(mask - 1)
    return masks


def test_potsdams_damaged_mask_gives_way_to_its_sound_copy(tmp_path):
    def lossy(colours, tile):
        noise = np.random.default_rng(0).integers(40, size=colours.shape, dtype="uint8")
        return colours // 4 * 3 + noise if tile == "4_12" else colours

    write_potsdam(tmp_path / "d", "5_Labels_all", "label", lossy)
    masks = write_potsdam(tmp_path / "d", "5_Labels_for_participants", "label", lambda c, _: c)
    store = ingest_here(tmp_path / "d")
    assert np.array_equal([read_tile(store, tile)[1] for tile in (0, 1)], masks)


def test_potsdams_eroded_masks_leave_their_black_borders_unlabelled(tmp_path):
    inner = np.arange(96) % 16 > 1
    masks = write_potsdam(
        tmp_path / "d", "5_Labels_all_noBoundary", "label_noBoundary", lambda c, _: c * inner
    )
    store = ingest_here(tmp_path / "d")
    assert np.array_equal(read_tile(store)[1][:, inner], masks[0][:, inner])
    assert (read_classes(store)[:, ~inner] == -1).all()


@pytest.mark.parametrize(
    ("name", "text"),
    [
        ("_classes.csv", "Pixel Value, Class\n1, crop\n2, open water\n3, road\n"),
        ("style.clr", "1 250 250 0 255 crop\n2 0 0 200 255 open water\n3 90 90 90 255 road\n"),
    ],
)
def test_class_lists_of_roboflow_and_qgis(tmp_path, name, text):
    write_scene(tmp_path / "d", "a")
    (tmp_path / name).write_text(text)
    legend = ingest_here(tmp_path / "d", classes=tmp_path / name).manifest.legend
    assert (legend.values, legend.names) == ([1, 2, 3], ["crop", "open water", "road"])


def test_a_row_with_an_unknown_split_is_named(tmp_path):
    for seed in range(3):
        write_scene(tmp_path / "d", f"t{seed}", seed)
    (tmp_path / "d/splits.csv").write_text("name,split\nt0,train\nt1,val\nt2,tset\n")
    with pytest.warns(GeosemiWarning, match="names no split.*'t2,tset'"):
        assert splits_by_name(ingest_here(tmp_path / "d"))["t2"] == "unlabeled"
