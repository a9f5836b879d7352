import shutil

import pytest

from datasets_ingest.errors import GeosemiError
from datasets_ingest.layouts import scan
from datasets_ingest.schema.file_names import unique_names
from datasets_ingest.sources.synthetic import generate_minifrance
from support import ingest_here, write_dataset

STEM = "06-2014-1015-6335-LA93-0M50-E080"


def inventory_of(root, *paths):
    for path in paths:
        (root / path).parent.mkdir(parents=True, exist_ok=True)
        (root / path).touch()
    found = scan(str(root))

    def short(entry):
        return entry and entry.uri.removeprefix(f"{root}/")

    return found, {short(s.image): (short(s.mask), s.split, s.region) for s in found.scenes}


def test_minifrance_has_the_papers_split_and_classes(tmp_path):
    generate_minifrance(str(tmp_path / "data"), size=64)
    manifest = ingest_here(tmp_path / "data").manifest
    cities = {
        s: {area.region for area in manifest.split(s)}
        for s in ("labeled", "unlabeled", "val", "test")
    }
    assert cities["labeled"] == {"Nice", "Nantes_Saint-Nazaire"}
    assert cities["val"] <= cities["labeled"]
    assert cities["unlabeled"] == {
        "Brest",
        "Caen",
        "Calais_Dunkerque",
        "LeMans",
        "Lorient",
        "Saint-Brieuc",
    }
    assert len(cities["test"] - cities["labeled"] - cities["unlabeled"]) == 8
    assert manifest.legend.values == [1, 2, 3, 4, 5, 6, 7, 10, 11, 12, 13, 14]
    assert manifest.held_out == ("val",)


def test_minifrance_pairs_across_trees_and_spellings(tmp_path):
    other, third = STEM.replace("06", "72", 1), STEM.replace("06", "29", 1)
    found, scenes = inventory_of(
        tmp_path,
        f"train/Nice/{STEM}.jp2.tif",
        f"labels/{STEM}_UA2012.tif",
        f"x/le_mans/{other}.jp2",
        f"Lille/deep/{third}.TIF",
        f"Paris/{third}.tif",
    )
    assert scenes == {
        f"train/Nice/{STEM}.jp2.tif": (f"labels/{STEM}_UA2012.tif", "labeled", "Nice"),
        f"x/le_mans/{other}.jp2": (None, "unlabeled", "LeMans"),
        f"Lille/deep/{third}.TIF": (None, "test", "Lille_Arras_Lens_Douai_Henin"),
    }
    assert [item.source for item in found.skipped] == [f"{tmp_path}/Paris/{third}.tif"]


def test_folders_pair_by_name_and_report_orphans(tmp_path):
    found, scenes = inventory_of(
        tmp_path,
        *("Area 1/Images/é.JPG", "Area 1/masks/é_mask.png", "Area 2/images/é.tif"),
        *("Area 2/masks/orphan.tif", "unlabeled/u.tif", "val/images/v.tif", "val/masks/v.tif"),
        *("__MACOSX/images/a.tif", "val/images/._v.tif", "val/images/v.tif.aux.xml"),
        *("runs/stores/s/.geosemi-store", "runs/stores/s/images/copy.tif"),
    )
    assert scenes == {
        "Area 1/Images/é.JPG": ("Area 1/masks/é_mask.png", "labeled", "Area 1"),
        "Area 2/images/é.tif": (None, "labeled", "Area 2"),
        "unlabeled/u.tif": (None, "unlabeled", ""),
        "val/images/v.tif": ("val/masks/v.tif", "val", ""),
    }
    assert [item.source for item in found.skipped] == [f"{tmp_path}/Area 2/masks/orphan.tif"]


def test_ambiguous_names_and_unknown_layouts_are_refused(tmp_path):
    with pytest.raises(GeosemiError, match="have the same name"):
        inventory_of(tmp_path / "a", "images/a.tif", "images/a.jpg")
    with pytest.raises(GeosemiError, match="images/ beside masks/"):
        inventory_of(tmp_path / "b", "pictures/a.tif")
    with pytest.raises(GeosemiError, match="ingest did not finish"):
        inventory_of(tmp_path / "c", "images/a.tif", ".geosemi-store")
    with pytest.raises(GeosemiError, match="Did you mean minifrance"):
        scan(str(tmp_path), "minifrace")


def test_a_zip_gives_the_same_store_as_its_folder(tmp_path):
    data = write_dataset(tmp_path / "data")
    (data / "classes.csv").write_text("value,name\n1,a\n2,b\n3,c\n")
    archive = shutil.make_archive(tmp_path / "my data", "zip", tmp_path, "data")
    zipped, plain = ingest_here(archive).manifest, ingest_here(data).manifest
    assert zipped.fingerprint() == plain.fingerprint()
    assert zipped.legend.names == ["a", "b", "c"]


def test_names_collide_on_no_file_system():
    paths = ["/d/val/images/a.tif", "/d/test/images/A.tif", "/d/b.jp2.tif", "/d/c.tif", "/d/c.png"]
    assert unique_names(paths) == ["val_a", "test_A", "b", "c", "c_2"]
