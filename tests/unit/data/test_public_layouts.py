"""Generated files in the layout of each public data set, and the user's pairs."""

import numpy as np
import pytest
from test_imagery import SENTINEL, write_bands

from datasets_ingest.errors import GeosemiError, GeosemiWarning
from datasets_ingest.schema.legend import NODATA
from geosemi.feed.patch_cache import PatchView
from patch_support import patch_task, store_of, write_patches
from support import ingest_here, make_scene, place, read_classes, read_tile, write_raster

STEM = "06-2014-1015-6335-LA93-0M50-E080"
ISPRS = np.array(
    [(0, 0, 0), (255, 255, 255), (0, 0, 255), (0, 255, 255), (0, 255, 0), (255, 255, 0)], np.uint8
)
IMAGE, MASK = make_scene(values=(1, 2, 5))
COLOURED = ISPRS[MASK].transpose(2, 0, 1)


def write(root, files, **profile):
    for path, pixels in files.items():
        write_raster(
            root / path, pixels, driver="PNG" if path[-3:].lower() == "png" else "GTiff", **profile
        )
    return root


def check(store, layout, splits, image=IMAGE):
    """The first labelled tile is IMAGE with MASK."""
    manifest = store.manifest
    first = next(i for i, tile in enumerate(manifest.tiles) if tile.labels)
    assert (manifest.layout, manifest.skipped) == (layout, ())
    assert {(area.region, area.split) for area in manifest.areas} >= splits
    assert np.array_equal(read_tile(store, first)[0], image)
    return read_classes(store, first)


def test_dfc2022_with_and_without_elevation(tmp_path):
    for folder in ("labeled_train/Nice", "unlabeled_train/Brest", "val/Lille"):
        write(tmp_path / "d" / folder, {f"BDORTHO/{STEM}.tif": IMAGE})
        heights = np.full((40, 48), 12.5, "float32")
        heights[:5] = -99999
        path = tmp_path / "d" / folder / f"RGEALTI/{STEM}_RGEALTI.tif"
        write_raster(path, heights, place(0, 1), nodata=-99999)
    write(tmp_path / "d", {f"labeled_train/Nice/UrbanAtlas/{STEM}_UA2012.tif": MASK})
    splits = {("Nice", "labeled"), ("Nice", "val"), ("Brest", "unlabeled"), ("Lille", "test")}
    assert np.array_equal(check(ingest_here(tmp_path / "d"), "dfc2022", splits), MASK)

    store = ingest_here(tmp_path / "d", elevation=True)
    pixels, target = read_tile(store)
    assert store.manifest.bands.names == ("red", "green", "blue", "elevation")
    assert np.array_equal(pixels[:3], IMAGE)
    assert (pixels[3] == 12.5).all()  # the mean fills its gap
    assert not (target == NODATA).any()
    path.unlink()
    with pytest.raises(GeosemiError, match="has no elevation"):
        ingest_here(tmp_path / "d", elevation=True)


def test_tinyminifrance_shows_its_values_and_lets_the_user_remap_them(tmp_path, recwarn):
    for city in ("Nice", "Rennes"):
        write(
            tmp_path / "d",
            {f"BDORTHO/{city}/{STEM}_3_4.tif": IMAGE, f"UA/{city}/{STEM}_3_4.tif": MASK - 1},
        )
    splits = {("Nice", "labeled"), ("Rennes", "test")}
    assert np.array_equal(check(ingest_here(tmp_path / "d"), "tinyminifrance", splits), MASK - 1)
    assert "number their classes differently" in str(recwarn.pop(GeosemiWarning).message)
    (tmp_path / "c.yaml").write_text("0: Urban\n1: {merge_into: Urban}\n4: Arable\n")
    assert np.array_equal(
        read_classes(ingest_here(tmp_path / "d", classes=tmp_path / "c.yaml")), 4 * (MASK == 5)
    )


@pytest.mark.parametrize("mask", ["labels/1-0001-0002.tif", "1-0001-0002_anno.tif"])
def test_casd(tmp_path, mask):
    write(tmp_path / "d", {"1-0001-0002.tif": IMAGE, "1-0002-0002.tif": IMAGE, mask: COLOURED})
    labels = check(ingest_here(tmp_path / "d"), "casd", {("", "labeled"), ("", "unlabeled")})
    assert np.array_equal(labels, np.select([MASK == 2, MASK == 5], [1, 2], 3))  # by colour


def test_vaihingen_and_potsdam_with_their_stray_colours(tmp_path):
    colours = COLOURED.copy()
    colours[0, MASK == 5] = 252  # as in one of Potsdam's masks
    colours[:, 0, 0] = 90
    expected = MASK.astype(int)
    expected[0, 0] = -1
    name = "top_mosaic_09cm_area1.tif"
    files = {f"top/{name}": IMAGE, f"gts_for_participants/{name}": colours}
    write(tmp_path / "v", files | {"dsm/dsm_09cm_matching_area1.tif": MASK}, crs=None)
    assert np.array_equal(check(ingest_here(tmp_path / "v"), "vaihingen", set()), expected)
    four = np.vstack([IMAGE, IMAGE[:1] + 5])
    kinds = {
        "4_Ortho_RGBIR/{}_RGBIR.tif": four,
        "2_Ortho_RGB/{}_RGB.tif": IMAGE,
        "5_Labels_all/{}_label.tif": colours,
    }
    write(tmp_path / "p", {path.format("top_potsdam_2_10"): x for path, x in kinds.items()})
    assert np.array_equal(check(ingest_here(tmp_path / "p"), "potsdam", set(), four), expected)


def test_oscd_is_unlabelled_scenes_with_b8a_in_its_place(tmp_path):
    for folder in ("paris/imgs_1_rect", "paris/imgs_2_rect", "paris/imgs_1", "rio/imgs_1_rect"):
        ramp = write_bands(tmp_path / "d" / folder, crs=None)
    write(tmp_path / "d", {"paris/pair/img1.png": IMAGE}, crs=None)
    manifest = (store := ingest_here(tmp_path / "d")).manifest
    assert [tile.name for tile in manifest.tiles] == [
        "paris_imgs_1_rect",
        "imgs_2_rect",
        "rio_imgs_1_rect",
    ]
    assert [(a.region, a.split) for a in manifest.areas][1:] == [
        ("paris", "unlabeled"),
        ("rio", "unlabeled"),
    ]
    assert (manifest.layout, manifest.bands.names, manifest.skipped) == (
        "oscd",
        tuple(SENTINEL),
        (),
    )
    assert np.array_equal(read_tile(store)[0], ramp)


def test_bigearthnet_is_unlabelled_patches_that_a_run_can_borrow(tmp_path):
    for number in range(3):
        name = f"S2A_MSIL2A_20170613T101031_0_{number}"
        ramp = write_bands(tmp_path / "d/BigEarthNet-v1.0" / name, f"{name}_")
    store = store_of(tmp_path / "d")
    assert (store.manifest.layout, len(store.given("unlabeled"))) == ("bigearthnet", 3)
    pixels = PatchView(store, list(range(len(SENTINEL))), 120).read(np.arange(1))[0]
    assert np.array_equal(pixels[..., 3:-3], ramp[..., 3:-3])
    own = store_of(write_patches(tmp_path / "own", bands=len(SENTINEL), dtype="uint16"))
    ((_, members),) = patch_task(
        "jem", own, extra_unlabelled=store.uri, extra_classes="all"
    ).data.extra
    assert len(members) == 3


@pytest.mark.parametrize(
    ("image", "mask"),
    [
        ("Zone é/a.jp2.tif", "Zone é/a_UA2012.tif"),
        ("Zone é/a.JPG", "Zone é/a.PNG"),
        ("Zone é/images/a.jpg", "Zone é/images/a_mask.png"),
        ("Zone é/images/a.tif", "Zone e\u0301/labels/a.tif"),
    ],
)
def test_masks_beside_their_images_or_in_labels(tmp_path, image, mask):
    other = {path.replace("Zone", "Area"): x for path, x in ((image, IMAGE), (mask, MASK))}
    write(tmp_path / "d", {image: IMAGE, mask: MASK} | other, crs=None)
    for clutter in ("Zone é/Thumbs.db", f"{image}.aux.xml.bak", "__MACOSX/Zone é/._a.tif"):
        (tmp_path / "d" / clutter).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / "d" / clutter).write_text("junk")
    store = ingest_here(tmp_path / "d")
    assert len({tile.name for tile in store.manifest.tiles}) == 2
    assert all(np.array_equal(read_classes(store, tile), MASK) for tile in (0, 1))
