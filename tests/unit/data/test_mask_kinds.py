"""Masks as values, colours and palettes give the same labels."""

import numpy as np
import pytest
import rasterio
from PIL import Image

from datasets_ingest.errors import GeosemiError
from datasets_ingest.stores.scene_summary import summarise
from geosemi.tasks.segmentation.evaluate import match_classes
from support import ingest_here, make_scene, place, read_classes, write_raster, write_scene

COLOURS = np.array([(0, 0, 0), (0, 0, 255), (0, 255, 0), (255, 0, 0)], np.uint8)  # by value
CLASSES = "value,name,colour\n1,water,#0000FF\n2,tree,#00FF00\n3,roof,#FF0000\n"


def scene(root, name, seed=0, **options):
    (root / "masks").mkdir(parents=True, exist_ok=True)
    write_scene(root, name, seed, masked=False)
    return make_scene(seed, **options)[1], root / "masks" / f"{name}.png"


def save_indexed(path, indices, table):
    image = Image.fromarray(indices.astype("uint8"), "P")
    image.putpalette(np.ravel(table).tolist())
    image.save(path)


def with_list(root, text):
    (root / "classes.csv").write_text(text)
    return ingest_here(root)


@pytest.mark.parametrize("listed", [True, False])
def test_rgb_rgba_and_palette_masks_agree_and_stray_pixels_are_unlabelled(tmp_path, listed):
    root = tmp_path / "d"
    (a, rgb), (b, indexed), (c, rgba) = (scene(root, n, seed) for seed, n in enumerate("abc"))
    colours = COLOURS[a]
    colours[3, 5:9] = 128, 128, 0
    colours[9, 9] = np.abs(colours[9, 9].astype(int) - 3)  # near enough
    Image.fromarray(colours).save(rgb)
    save_indexed(indexed, 3 - b, COLOURS[::-1])
    alpha = np.full_like(c, 255)
    alpha[:10] = 0
    Image.fromarray(np.dstack([COLOURS[c], alpha])).save(rgba)

    store = with_list(root, CLASSES) if listed else ingest_here(root)
    a, c = a.astype(int), c.astype(int)
    a[3, 5:9] = c[:10] = -1
    assert all(np.array_equal(read_classes(store, i), m) for i, m in enumerate((a, b, c)))
    assert [c.colour for c in store.manifest.legend.classes] == ["#0000FF", "#00FF00", "#FF0000"]
    assert "the colour of no class: 4 px" in summarise(store.manifest)


def test_palettes_give_their_indices_unless_they_disagree(tmp_path):
    (a, first), (b, second) = scene(tmp_path / "d", "a"), scene(tmp_path / "d", "b", 1)
    save_indexed(first, a + 4, [*COLOURS, *COLOURS])
    save_indexed(second, b + 4, [*COLOURS, *COLOURS])
    assert np.array_equal(read_classes(ingest_here(tmp_path / "d")), a + 4)
    save_indexed(second, 8 - b, [*COLOURS, COLOURS[0], *COLOURS[::-1]])
    store = ingest_here(tmp_path / "d")  # the first tile, too, is written anew
    assert np.array_equal([read_classes(store, i) for i in (0, 1)], [a, b])


def test_a_palette_that_contradicts_the_class_list_is_refused(tmp_path):
    mask, path = scene(tmp_path / "d", "a")
    save_indexed(path, mask, COLOURS[[0, 2, 1, 3]])
    with pytest.raises(GeosemiError, match=r"colours of .*a\.png say other classes"):
        with_list(tmp_path / "d", CLASSES)


@pytest.mark.parametrize("values", [(0, 255), (1, 2, 3), (0, 1, 255)])
@pytest.mark.parametrize("mode", ["L", "RGB"])
def test_greys_are_values_and_255_is_a_class_only_in_a_binary_mask(tmp_path, values, mode):
    mask, path = scene(tmp_path / "d", "a", values=values)
    Image.fromarray(mask).convert(mode).save(path)
    expected = np.where((mask == 255) & (len(values) > 2), -1, mask.astype(int))
    assert np.array_equal(read_classes(ingest_here(tmp_path / "d")), expected)


def test_a_list_of_colours_alone_names_black_and_white_masks(tmp_path):
    mask, path = scene(tmp_path / "d", "a", values=(0, 255))
    Image.fromarray(mask).convert("RGB").save(path)
    store = with_list(tmp_path / "d", "name,r,g,b\nroad,255,255,255\nrest,0,0,0\n")
    assert np.array_equal(read_classes(store), np.where(mask, 1, 2))


def test_sparse_float_codes_are_merged_and_ignored(tmp_path):
    _, codes = write_scene(tmp_path / "d", "a", values=(11100, 11210, 31000, 92000))
    write_raster(tmp_path / "d/masks/a.tif", codes.astype("float32"))
    text = (
        "value;name;merge into;ignore\n11100;town;;\n11210;;town;\n5;wood;;\n31000;;5;\n92000;;;yes"
    )
    store = with_list(tmp_path / "d", text)
    expected = np.select([codes < 20000, codes == 31000], [11100, 5], -1)
    assert np.array_equal(read_classes(store), expected)
    pixels = np.sum([area.class_pixels for area in store.manifest.areas], axis=0)
    assert pixels.tolist() == [(expected == value).sum() for value in (5, 11100)]
    assert "Merged mask values: 11210 into 11100, 31000 into 5" in summarise(store.manifest)


def test_a_georeferenced_colour_mask_is_aligned_and_a_hidden_part_unlabelled(tmp_path):
    mask, _ = scene(tmp_path / "d", "a")
    write_raster(
        tmp_path / "d/masks/a.tif", COLOURS[mask[::4, ::4]].transpose(2, 0, 1), place(0, 2)
    )
    assert np.array_equal(read_classes(with_list(tmp_path / "d", CLASSES)), mask)
    with rasterio.open(write_raster(tmp_path / "d/masks/a.tif", mask), "r+") as file:
        file.write_mask(mask > 1)
    assert np.array_equal(read_classes(ingest_here(tmp_path / "d")) > 0, mask > 1)


def test_an_unlisted_colour_and_a_smoothed_mask_are_refused(tmp_path):
    mask, path = scene(tmp_path / "d", "a", values=(0, 1, 2, 3))
    Image.fromarray(COLOURS[mask]).save(path)
    with pytest.raises(GeosemiError, match=r"a\.png has the colour #000000, which the class list"):
        with_list(tmp_path / "d", CLASSES)
    store = with_list(tmp_path / "d", CLASSES.replace("colour", "colour,ignore") + "0,,000000,yes")
    assert np.array_equal(read_classes(store), np.where(mask, mask.astype(int), -1))
    Image.fromarray(COLOURS[mask]).resize((48, 40)).resize((96, 80), Image.BILINEAR).save(path)
    with pytest.raises(GeosemiError, match=r"a\.png.*(colour of no class|class list lacks)"):
        ingest_here(tmp_path / "d")


def test_other_data_with_fewer_colours_is_scored_by_colour_and_not_by_number(tmp_path):
    for name, values in (("train", (1, 2, 3)), ("other", (2, 3))):
        mask, path = scene(tmp_path / name, "a", values=values)
        Image.fromarray(COLOURS[mask]).save(path)
    train, other = (ingest_here(tmp_path / name).manifest for name in ("train", "other"))
    assert match_classes(train.legend, other) == {1: 1, 2: 2}
    with pytest.raises(GeosemiError, match="the class 'colour #0000FF', which the model lacks"):
        match_classes(other.legend, train)


def test_values_beside_colours_need_a_class_list(tmp_path):
    mask, path = scene(tmp_path / "d", "a")
    Image.fromarray(COLOURS[mask]).save(path)
    _, values = write_scene(tmp_path / "d", "b", 1)
    with pytest.raises(GeosemiError, match=r"b\.tif holds class values, and .*a\.png colours"):
        ingest_here(tmp_path / "d")
    store = with_list(tmp_path / "d", CLASSES)
    assert np.array_equal([read_classes(store, tile) for tile in (0, 1)], [mask, values])
