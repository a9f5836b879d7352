"""An existing map as weak labels."""

import numpy as np
import pytest
import shapely
import torch
from affine import Affine
from rasterio import warp
from torch.nn import functional

import geosemi
from datasets_ingest.schema.legend import UNLABELLED
from geosemi import GeosemiError
from geosemi.methods.segmentation.weak_labels import Observations
from geosemi.tasks.segmentation import task as segmentation
from support import make_scene, place, read_raster, write_features, write_raster

pytestmark = pytest.mark.filterwarnings("ignore::geosemi.GeosemiWarning")
IMAGE, TRUTH = make_scene(shape=(160, 192), values=(1, 2, 3, 4))
CLASSES = "value,name\n1,water\n2,crops\n3,vines\n4,town\n"


@pytest.fixture
def train(tmp_path):
    """Train on points of the first three classes. Returns the map."""
    rows, columns = np.mgrid[8:160:16, 8:192:16].reshape(2, -1)[:, ::2]
    rows, columns = (each[TRUTH[rows, columns] < 4] for each in (rows, columns))
    points = shapely.points(columns + 0.5, rows + 0.5)
    labels = write_features(
        tmp_path / "points.gpkg", points, label=TRUTH[rows, columns].astype(int)
    )
    (classes := tmp_path / "classes.csv").write_text(CLASSES)
    data = write_raster(tmp_path / "scene.tif", IMAGE)

    def train(weak, legend=None, shift=0, **more):
        if isinstance(weak, np.ndarray):
            grid = place() @ Affine.translation(shift, 0) @ Affine.scale(8)
            weak = write_raster(tmp_path / "map.tif", weak[4::8, 4::8], grid, nodata=0)
        if legend:
            more["weak_classes"] = tmp_path / "legend.csv"
            more["weak_classes"].write_text(legend)
        options = {"classes": classes, "method": "forest", "refit": False} | more
        options |= {"trees": 5} if options["method"] == "forest" else {}
        result = geosemi.train(
            "segment", data=data, labels=labels, weak_labels=weak, out=tmp_path / "run", **options
        )
        train.metrics, train.points = result.metrics, len(points)
        return read_raster(tmp_path / "run/predictions/scene.tif")[0]

    return train


@pytest.fixture
def pools(monkeypatch):
    """The data that each fit gets."""
    seen, wrap = [], segmentation.with_weak_labels
    monkeypatch.setattr(
        segmentation, "with_weak_labels", lambda *a: seen.append(wrap(*a)) or seen[-1]
    )
    return seen


@pytest.mark.parametrize(
    "options", [{}, {"method": "supervised", "steps": 60, "width": 8, "window": 32, "ema": 0}]
)
def test_the_map_adds_a_class_and_the_labels_mend_one(train, options):
    mapped = train(np.where(TRUTH == 3, 2, TRUTH), **options)  # its vines are crops
    assert min((mapped[value == TRUTH] == value).mean() for value in (1, 2, 3, 4)) > 0.7
    scored = sum(np.sum(train.metrics[split]["confusion"]) for split in ("val", "test"))
    assert 0 < scored < train.points


def test_tiles_in_another_crs_with_another_legend(train, tmp_path, messages):
    values = np.take([0, 80, 40, 41, 50], TRUTH).astype("uint8")
    values[:16][values[:16] == 40] = 30
    values[-16:] = 70
    moved, grid = warp.reproject(
        values, src_transform=place(), src_crs="EPSG:2154", dst_crs="EPSG:4326", dst_resolution=2e-5
    )
    half = moved.shape[-1] // 2
    for name, part, left in (("a", moved[..., :half], 0), ("b", moved[..., half:], half)):
        at = grid @ grid.translation(left, 0)
        write_raster(tmp_path / f"cover/{name}.tif", part, at, "EPSG:4326", nodata=0)
    legend = "Value;Name;merge_into;ignore\n80;Water\n40;Cropland;crops\n30;Grass;2\n41;VINES\n"
    mapped = train(tmp_path / "cover", legend + "50;Built-up;town\n70;Snow;;yes\n")
    assert (mapped == TRUTH)[:-16].mean() > 0.95
    assert "agrees with your labels in 100%" in messages.text


def test_held_out_labels_do_not_reach_the_fit_and_others_win_at_their_pixels(train, pools):
    train(np.full_like(TRUTH, 4), allow_mismatch=True)
    (data,) = pools
    real = super(type(data), data).windows("labeled")
    ((_, target),), (labels,) = real.read(real.windows), data.pool.labels
    assert 0 < (target < 4).sum() < train.points
    assert (labels[target < 4] == target[target < 4]).all()


def test_a_stray_disagreement_voids_only_the_map_around_it(train, pools):
    weak = TRUTH.copy()
    weak[:16, :96] = 4
    train(weak)
    (labels,) = pools[0].pool.labels
    assert (labels[24:] + 1 == TRUTH[24:]).all()
    columns = 8 + 16 * np.flatnonzero(labels[8, 8:96:16] < 3)  # the training points there
    assert len(columns)
    assert (labels[3, columns - 5] == UNLABELLED).all()


def test_borders_move_to_where_the_colours_change(train, pools):
    train(TRUTH, shift=2)
    (labels,) = pools[0].pool.labels
    assert (np.roll(TRUTH, 2, axis=1) == TRUTH).mean() < 0.92
    assert (labels + 1 == TRUTH)[:, 2:].mean() > 0.99


def test_a_coarse_border_is_no_fault_of_the_map():
    real, weak = torch.tensor([0] * 20 + [1] * 20), torch.tensor([0] * 12 + [1] * 28)
    inside = functional.one_hot(weak).float()
    assert Observations(real, weak, inside).corrections()[1, 0] == pytest.approx(8 / 30, abs=0.01)
    inside[12:20] = 0.5
    assert Observations(real, weak, inside).corrections()[1, 0] == 0


@pytest.mark.parametrize(
    ("weak", "legend", "message"),
    [
        (
            10 * TRUTH,
            None,
            r"100.0% of .*map.tif has the values \[10, 20, 30, 40\].*--weak-classes",
        ),
        (TRUTH % 4 + 1, None, r"agrees with your labels in 0% .*--weak-classes"),
        (TRUTH, "value,name\n1,water\n", r"values \[2, 3, 4\], which .*legend.csv lacks"),
        (TRUTH, "value,name\n1,waters\n", r"line 2: .*no class 'waters'. Did you mean water\?"),
        (0 * TRUTH, None, "only nodata or ignored values"),
        ("nowhere.tif", None, "nowhere.tif does not exist"),
    ],
)
def test_a_map_that_cannot_be_meant_is_refused(train, weak, legend, message):
    with pytest.raises(GeosemiError, match=message):
        train(weak, legend)


def test_a_map_of_other_ground_is_refused(train, tmp_path):
    with pytest.raises(GeosemiError, match=r"far\.tif (does not overlap|overlaps none)"):
        train(write_raster(tmp_path / "far.tif", TRUTH, place(3)))


def test_a_finished_run_notices_a_changed_map(train):
    train(TRUTH)
    with pytest.raises(GeosemiError, match=r"map\.tif or its class list has changed"):
        train(TRUTH[::-1])
