"""Satellite products and scale tags, against values worked out from their metadata."""

import math
import shutil
import tarfile

import numpy as np
import pytest
import rasterio
import shapely

import geosemi
from datasets_ingest.layouts import scan
from datasets_ingest.rasters.imagery import open_image
from datasets_ingest.schema.sensors import Reading
from datasets_ingest.stores.patches import PatchStore
from datasets_ingest.stores.scene_summary import summarise
from geosemi import GeosemiError, GeosemiWarning
from geosemi.artifacts.guards import find_images
from product_support import CLOUD, PRODUCTS, SIDE, UTM, grid, ground, write_l2a
from support import (
    PROJECT,
    ingest_here,
    make_model,
    make_scene,
    needs_real_data,
    read_raster,
    read_tile,
    write_features,
    write_raster,
    write_scene,
)

LANDSAT = "LC08_L2SP_098084_20210503_20210508_02_T1"


def read(path, **how):
    (source,) = find_images([path], "/out")
    with open_image(source, reading=Reading(**how)) as image:
        return (
            dict(zip(image.band_names, (found := image.read(image.box))[0], strict=True)),
            found[1],
        )


@needs_real_data
@pytest.mark.filterwarnings("ignore:.*has no MSK_CLASSI")
def test_a_real_l1c_zip_has_13_bands_of_reflectance():
    (archive,) = PRODUCTS.glob("safe/*.zip")
    bands, valid = read(archive)
    stem = f"{archive.stem}.SAFE/GRANULE/L1C_T48LWP_A031632_20210713T032054/IMG_DATA"
    stored = {
        name: read_raster(f"/vsizip/{archive}/{stem}/T48LWP_20210713T032051_{name[-4:-1]}.jp2")[0]
        for name in bands
    }
    assert list(bands)[7:10] == ["nir (B08)", "nir08 (B8A)", "nir09 (B09)"]
    assert np.array_equal(valid, np.all(list(stored.values()), axis=0))
    assert (len(bands), 0 < valid.sum() < valid.size) == (13, True)
    for name, values in bands.items():
        assert values[valid] == pytest.approx(stored[name][valid] / 10_000)


@needs_real_data
@pytest.mark.parametrize("packed", [False, True])
def test_a_real_landsat_scene_has_level_2s_scale_and_no_clouds(tmp_path, packed):
    folder = source = PRODUCTS / "landsat" / LANDSAT
    if packed:
        with tarfile.open(tmp_path / f"{LANDSAT}.tar", "w") as tar:
            for file in folder.iterdir():
                tar.add(file, file.name)
        source = tmp_path
    bands, valid = read(source)
    quality, nir = (read_raster(folder / f"{LANDSAT}_{n}.TIF")[0] for n in ("QA_PIXEL", "SR_B5"))
    has_data = np.all([read_raster(path)[0] for path in folder.glob("*SR_B?.TIF")], axis=0)
    assert np.array_equal(valid, has_data & np.isin(quality, (21824, 21890 - 2, 21952)))
    assert np.array_equal(read(source, keep_clouds=True)[1], has_data & (quality != 1))
    assert bands["nir (B05)"][valid] == pytest.approx(2.75e-5 * nir[valid] - 0.2, abs=1e-6)
    assert len(bands) == 7


@needs_real_data
def test_landsat_level_1_is_corrected_for_the_suns_elevation(tmp_path):
    scene = LANDSAT.replace("L2SP", "L1TP")
    for name in ("SR_B3.TIF", "SR_B4.TIF", "QA_PIXEL.TIF", "MTL.txt"):
        target = tmp_path / f"{scene}_{name.removeprefix('SR_')}"
        shutil.copy(PRODUCTS / "landsat" / LANDSAT / f"{LANDSAT}_{name}", target)
    (bands, valid), stored = read(tmp_path), read_raster(tmp_path / f"{scene}_B4.TIF")[0]
    expected = (2e-5 * stored[valid] - 0.1) / math.sin(math.radians(31.26373068))
    assert bands["red (B04)"][valid] == pytest.approx(expected, abs=1e-6)


@pytest.mark.parametrize("has_real_metadata", [False, pytest.param(True, marks=needs_real_data)])
@pytest.mark.parametrize("baseline", ["0212", "0400", "0509"])
def test_l2a_has_the_same_reflectance_under_every_baseline(tmp_path, baseline, has_real_metadata):
    metadata = has_real_metadata and next(PRODUCTS.glob(f"safe/*N{baseline}*/MTD_MSIL2A.xml"))
    safe = write_l2a(tmp_path, baseline, metadata=metadata)
    safe = safe.rename(tmp_path / "renamed.SAFE")  # so that only the metadata can tell
    (bands, valid), truth = read(safe), ground()[0]
    assert (len(bands), valid[CLOUD].any(), (~valid).sum()) == (12, False, valid[CLOUD].size)
    assert bands["blue (B02)"][valid] == pytest.approx(truth["02"][valid] / 10_000)
    assert np.median(np.abs(bands["swir1 (B11)"] - truth["11"] / 10_000)[valid]) < 0.01


@pytest.mark.parametrize("surface", ["_SR", ""])
def test_planetscope_is_masked_by_its_udm2(tmp_path, surface):
    prefix, stored = tmp_path / "20230601_101010_12_2461_3B", make_scene(bands=4, dtype="uint16")[0]
    udm2 = np.zeros((8, 80, 96), np.uint8)
    udm2[0, 40:] = udm2[5, :10] = udm2[2, 10:20] = udm2[1, 20:30] = udm2[3, 30:40] = 1
    image = write_raster(prefix.with_name(f"{prefix.name}_AnalyticMS{surface}_clip.tif"), stored)
    write_raster(prefix.with_name(f"{prefix.name}_udm2_clip.tif"), udm2)
    band = "<ps:bandSpecificMetadata><ps:bandNumber>{0}</ps:bandNumber><ps:reflectanceCoefficient>"
    band += "{0}e-05</ps:reflectanceCoefficient></ps:bandSpecificMetadata>"
    xml = f'<ps:a xmlns:ps="ps">{"".join(map(band.format, range(1, 5)))}</ps:a>'
    prefix.with_name(f"{prefix.name}_AnalyticMS_metadata_clip.xml").write_text(xml)
    for bands, valid in map(read, (tmp_path, image)):
        assert valid.all(axis=1).tolist() == [False] * 20 + [True] * 60  # snow and light haze stay
        assert bands["nir"][valid] == pytest.approx(stored[3][valid] * (1e-4 if surface else 4e-5))


def tag(path, scale=0.01, offset=-1):
    with rasterio.open(path, "r+") as file:
        file.scales, file.offsets = (scale,) * file.count, (offset,) * file.count


def test_scale_tags_are_applied_unless_declined(tmp_path):
    image, _ = write_scene(tmp_path / "d", "a")
    tag(tmp_path / "d/images/a.tif")
    assert read_tile(ingest_here(tmp_path / "d"))[0] == pytest.approx(image * 0.01 - 1, abs=1e-6)
    assert np.array_equal(read_tile(ingest_here(tmp_path / "d", raw_values=True))[0], image)


def test_an_earlier_store_and_model_keep_values_as_stored(tmp_path):
    image, _ = write_scene(tmp_path / "d", "a", shape=(32, 96))
    tag(tmp_path / "d/images/a.tif")
    shutil.copytree(PROJECT / "tests/compat/fixtures/strips-v2/store", tmp_path / "store")
    (tmp_path / "store/.geosemi-store").touch()
    manifest = tmp_path / "store/manifest.json"
    manifest.write_text(manifest.read_text().replace("/srv/strips-v2/data", str(tmp_path / "d")))
    for _ in range(2):
        assert np.array_equal(read_tile(ingest_here(tmp_path / "d", tmp_path / "store"))[0], image)
    (model := make_model()).save(str(tmp_path / "model"))
    (path,) = geosemi.predict(tmp_path / "model", tmp_path / "d/images", out=tmp_path / "maps")
    assert np.array_equal(read_raster(path)[0], model.predict(image))
    with pytest.warns(GeosemiWarning, match="as they are stored"):
        geosemi.evaluate(tmp_path / "model", data=tmp_path / "d", out=tmp_path / "scores")
    assert np.array_equal(read_raster(tmp_path / "scores/predictions/a.tif"), read_raster(path))


@pytest.fixture(scope="module")
def data(tmp_path_factory):
    """A zipped product of the old baseline with labelled points, and an unlabelled new one."""
    root = tmp_path_factory.mktemp("products") / "data"
    safe = write_l2a(root / "images", "0212")
    shutil.make_archive(safe.with_suffix(""), "zip", safe.parent, safe.name)
    shutil.rmtree(safe)
    write_l2a(root / "unlabeled", seed=1)
    centres = np.argwhere(np.ones((6, 6))) * 16 + 8
    classes = [f"kind {ground()[1][row, column]}" for row, column in centres]
    points = shapely.points(centres[:, ::-1] + 0.5)
    write_features(root / "points.gpkg", points, UTM, grid=(grid(), UTM), label=classes)
    return root


def test_the_summary_has_the_masked_share_and_clouds_can_be_kept(data, tmp_path):
    store = ingest_here(data, tmp_path / "store")
    assert summarise(store.manifest).count(" 12.5%  S2B_MSIL2A_2023060") == 2
    assert store.manifest.bands.radiometry == "Sentinel-2 surface reflectance"
    assert not store.manifest.skipped
    kept = ingest_here(data, tmp_path / "store", keep_clouds=True)
    assert kept.manifest.valid_pixels == 2 * SIDE**2


@pytest.fixture(scope="module")
def model(data):
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("GEOSEMI_RUNS", str(data.parent / "runs"))
        settings = {"method": "forest", "trees": 5, "bands": "B02,B04,B08,B11"}
        return geosemi.train("segment", data=data, **settings).out


def test_both_baselines_give_one_map_and_a_cut_download_costs_only_itself(model, tmp_path):
    for baseline in ("0212", "0509"):
        write_l2a(tmp_path / "new", baseline)
    (tmp_path / "new/S2A_MSIL2A_cut.zip").write_bytes(b"PK\3\4")
    with pytest.raises(GeosemiError, match=r"(?s)1 of 3 inputs failed.*cut\.zip is a damaged zip"):
        geosemi.predict(model, tmp_path / "new", out=tmp_path / "maps")
    old, new = (read_raster(path)[0] for path in sorted(tmp_path.glob("maps/S2B*.tif")))
    assert np.array_equal(old, new)
    assert (new[CLOUD] == 255).all()
    assert (new == ground()[1])[24:].mean() > 0.75


def test_landsats_matching_bands_are_mapped_with_a_notice(model, tmp_path):
    values, scene = ground()[0], "LT05_L2SP_197029_20100601_20200823_02_T1"
    for number, band in {1: "02", 2: "03", 3: "04", 4: "08", 5: "11", 7: "12"}.items():
        stored = ((values[band] / 10_000 + 0.2) / 2.75e-5).round().astype(np.uint16)
        write_raster(tmp_path / f"new/{scene}_SR_B{number}.TIF", stored, grid(), UTM)
    with pytest.warns(GeosemiWarning) as warnings:
        (path,) = geosemi.predict(model, tmp_path / "new", out=tmp_path / "maps")
    assert any("is Landsat surface reflectance, but" in str(w.message) for w in warnings)
    assert (read_raster(path)[0] == ground()[1]).mean() > 0.75


def test_whole_numbers_and_reflectance_are_never_mixed_up_in_silence(model, tmp_path):
    names = ("B02", "B04", "B08", "B11")
    stack = np.stack([ground()[0][name[1:]] for name in names])
    plain = write_raster(tmp_path / "plain.tif", stack, grid(), UTM, names=names)
    with pytest.raises(GeosemiError, match="holds whole numbers"):
        geosemi.predict(model, plain, out=tmp_path / "maps")
    make_model(names=names).save(str(tmp_path / "raw"))
    with pytest.warns(GeosemiWarning) as warnings:
        geosemi.predict(
            tmp_path / "raw", write_l2a(tmp_path), out=tmp_path / "maps", allow_mismatch=True
        )
    assert any("give --offset -1000" in str(warning.message) for warning in warnings)


def test_damaged_metadata_and_a_wholly_cloudy_scene_are_explained(tmp_path):
    safe = write_l2a(tmp_path / "d/unlabeled", cloud=np.s_[:])
    with pytest.raises(GeosemiError, match=r"wholly cloudy.*--keep-clouds"):
        ingest_here(tmp_path / "d")
    (safe / "MTD_MSIL2A.xml").write_text("<Level-2A")
    with pytest.raises(GeosemiError, match=r"MTD_MSIL2A\.xml is truncated"):
        ingest_here(tmp_path / "d")


def test_patches_are_cut_around_points_and_from_unlabelled_scenes(data, tmp_path):
    store = PatchStore.open(geosemi.ingest(data, tmp_path / "store", cut_patches=8))
    names = store.names(np.arange(len(store.labels)))
    labelled = {name.rpartition("@")[2]: i for i, name in enumerate(names) if "kind" in name}
    assert (len(labelled), len(store.manifest.skipped)) == (33, 3)  # three lie under the cloud
    assert len(store.given("unlabeled")) == 12**2 - 3 * 6
    patch = store.read_group(np.array([labelled["40,72"]]), [1])[0, 0]
    assert patch == pytest.approx(ground()[0]["02"][36:44, 68:76] / 10_000)
    assert store.labels[labelled["40,72"]] == ground()[1][40, 72] - 1
    assert all(len(store.given(split)) >= 3 for split in ("labeled", "val", "test"))


def test_a_classifier_trains_on_scenes_and_maps_a_product(data, tmp_path):
    settings = {"method": "supervised", "steps": 2, "width": 4, "cut_patches": 16}
    run = geosemi.train("classify", data=data, **settings)
    (path,) = geosemi.predict(run.out, data / "unlabeled", out=tmp_path / "maps")
    assert (read_raster(path)[0][CLOUD] == 255).all()
    again = geosemi.evaluate(run.out, data=data, out=tmp_path / "scores")
    assert again.metrics["test"]["oa"] == run.metrics["test"]["oa"]


def test_a_scene_among_folders_of_classes_is_cut_up(tmp_path):
    for seed, name in enumerate(("a/1", "a/2", "b/1", "b/2", "unlabeled/scene")):
        shape = (80, 96) if "scene" in name else (16, 16)
        write_raster(tmp_path / f"{name}.tif", make_scene(seed, shape=shape)[0])
    inventory = scan(str(tmp_path))
    patches = [p for source in inventory.shard_sources for p in source.read(inventory.form)]
    assert sum(patch.label is None for patch in patches) == 5 * 6


def test_warping_makes_no_boto3_session(tmp_path, monkeypatch):
    monkeypatch.setattr("boto3.Session.__init__", lambda *args, **options: pytest.fail("slow"))
    assert read(write_l2a(tmp_path))[1].any()


@pytest.mark.parametrize(
    ("satellite", "bands", "masked"),
    [("LE07", None, [0, 1, 2, 9, 11]), ("LE07", [2], [2, 9, 11]), ("LC08", [0, 1], [0, 1, 9, 11])],
)
def test_landsats_saturation_masks_only_for_the_bands_in_use(tmp_path, satellite, bands, masked):
    layers = dict.fromkeys(("SR_B1", "SR_B2", "SR_B3"), np.full(12, 9000))
    layers |= {"QA_PIXEL": np.full(12, 21824), "QA_RADSAT": 1 << np.arange(12)}  # a bit a column
    for name, row in layers.items():
        path = tmp_path / f"{LANDSAT.replace('LC08', satellite)}_{name}.TIF"
        write_raster(path, np.tile(row, (4, 1)).astype("uint16"), grid(30), UTM)
    with open_image(*find_images([tmp_path], "/out"), bands=bands) as image:
        assert np.flatnonzero(~image.read(image.box)[1][0]).tolist() == masked
