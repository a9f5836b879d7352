"""What is too large, what lies outside its zip, and a disk that fills."""

import resource
import zipfile

import numpy as np
import pytest

from datasets_ingest import limits
from datasets_ingest.errors import GeosemiError
from datasets_ingest.ingest.scenes import plan_ingest
from datasets_ingest.ingest.tile_writer import write_tile
from datasets_ingest.layouts import scan
from support import ingest_here, read_tile, write_raster, write_scene


@pytest.mark.parametrize(("side", "bands"), [(2_000_000, 1), (8, 3000)])
def test_an_image_beyond_the_limits_is_refused_by_its_header(tmp_path, side, bands):
    write_scene(tmp_path / "d", "a")
    planes = "".join(f'<VRTRasterBand dataType="Byte" band="{i + 1}"/>' for i in range(bands))
    text = f'<VRTDataset rasterXSize="{side}" rasterYSize="{side}">{planes}</VRTDataset>'
    (tmp_path / "d/images/big.vrt").write_text(text)
    with pytest.raises(GeosemiError, match=r"big\.vrt comes to .* but the limits are"):
        ingest_here(tmp_path / "d")


def test_too_many_classes_and_too_fine_a_resolution_are_refused(tmp_path):
    write_scene(tmp_path / "d", "a")
    with pytest.raises(GeosemiError, match=r"a\.tif comes to .* but the limits are"):
        ingest_here(tmp_path / "d", resolution=1e-5)
    write_raster(
        tmp_path / "d/masks/a.tif", np.arange(80 * 96, dtype="uint16").reshape(80, 96) % 300
    )
    with pytest.raises(GeosemiError, match="the limit is 254 classes"):
        ingest_here(tmp_path / "d")


def zipped(tmp_path, members):
    write_scene(tmp_path / "d", "a")
    with zipfile.ZipFile(tmp_path / "d.zip", "w", zipfile.ZIP_DEFLATED) as archive:
        for folder in ("images", "masks"):
            archive.writestr(f"{folder}\\a.tif", (tmp_path / f"d/{folder}/a.tif").read_bytes())
        for name, content in members.items():
            archive.writestr(name, content)
    return tmp_path / "d.zip"


def test_a_zip_with_backslashes_reads_as_its_folder(tmp_path):
    ours, theirs = (
        ingest_here(source).manifest for source in (zipped(tmp_path, {}), tmp_path / "d")
    )
    assert ours.fingerprint() == theirs.fingerprint()


@pytest.mark.parametrize("name", ["../images/x.tif", "/images/x.tif", "images\\..\\..\\x.tif"])
def test_a_zip_with_a_path_outside_it_is_refused_and_writes_nothing(tmp_path, name):
    archive = zipped(tmp_path, {name: b""})
    before = set(tmp_path.parent.rglob("x*"))
    with pytest.raises(GeosemiError, match="which lies outside it"):
        ingest_here(archive)
    assert set(tmp_path.parent.rglob("x*")) == before


def test_a_zip_bomb_and_a_vast_class_list_are_refused(tmp_path, monkeypatch):
    archive = zipped(tmp_path, {"classes.csv": bytes(limits.MAX_TEXT_BYTES + 1)})
    with pytest.raises(GeosemiError, match=r"classes\.csv has over 16 MB"):
        ingest_here(archive)
    monkeypatch.setattr(limits, "MAX_ARCHIVE_BYTES", 1 << 20)
    with pytest.raises(GeosemiError, match=r"d\.zip would unpack to"):
        ingest_here(archive)


@pytest.mark.parametrize("room", [100, 20_000, 150_000, 170_000])
def test_a_full_disk_leaves_no_tile_or_store_that_looks_complete(tmp_path, room):
    image, _ = write_scene(tmp_path / "d", "a", shape=(300, 300))
    (store := tmp_path / "d-store").mkdir()
    (store / ".geosemi-store").touch()
    (job,) = plan_ingest(scan(str(tmp_path / "d")), str(store)).pending
    usual = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (room, usual[1]))
    try:
        with pytest.raises(GeosemiError, match="the free space"):
            write_tile(job)
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, usual)
    assert not [*store.glob("**/*.json"), *store.glob("**/*.partial"), *store.glob("images/*")]
    assert np.array_equal(read_tile(ingest_here(tmp_path / "d"))[0], image)
