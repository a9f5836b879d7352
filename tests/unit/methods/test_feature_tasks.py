"""The auxiliary tasks on an encoder's features, and the codes that carry those to the loop."""

from types import SimpleNamespace

import numpy as np
import pytest
import torch
from torch import nn
from torch.nn import functional

import geosemi
from array_support import array_data
from datasets_ingest.schema.legend import NODATA, UNLABELLED
from geosemi import GeosemiError
from geosemi.artifacts.sweep_dir import SweepDir
from geosemi.methods.registry import SEGMENTERS
from geosemi.methods.segmentation.auxiliary.feature_tasks import FEATURE_TASKS, FeatureTaskConfig
from geosemi.methods.segmentation.auxiliary.tasks import AuxiliaryInputs
from geosemi.methods.segmentation.feature_codes import FeatureCodes, merged
from geosemi.recipes import find_recipe
from geosemi.tasks.segmentation.data import SceneData
from geosemi.training.arrays import MemoryRun
from geosemi.training.loop import LoopConfig
from support import ingest_here, make_scene, place, write_dataset, write_raster, write_scene

RECIPE = find_recipe("minifrance_semisup")


class Brightness(nn.Module):
    """Stands in for a probe. Its features are known: how near a cell is to each class's grey."""

    spec, encoder = "brightness", nn.Identity()

    def features(self, image):
        grey = functional.avg_pool2d(image.mean(dim=1, keepdim=True), 2, ceil_mode=True)
        return (-(grey - torch.tensor([-1.2, 0, 1.2]).view(3, 1, 1)).square()).exp()


@pytest.mark.parametrize("window", [64, 320])
def test_a_window_gets_the_codes_of_its_own_ground(tmp_path, window):
    for seed, split in enumerate(("labeled", "val")):
        write_scene(tmp_path / "data" / split, split, seed)
    image, _ = make_scene(2, shape=(704, 672))
    image[:, :40] = 0
    write_raster(tmp_path / "data/unlabeled/images/large.tif", image, place(2), nodata=0)
    store = ingest_here(tmp_path / "data")
    config = RECIPE.configure({"data": ".", "window": window, "batch_size": 6}, "cpu")
    data = SceneData.of(store, config, store.manifest.bands)
    pool = merged(FeatureCodes(Brightness(), data, 16).load(MemoryRun(precision="float32")), 3)
    assert sum(labels.size for labels in pool.labels) == pytest.approx(704 * 672 / 16, 0.01)

    pixels, codes, _ = (half[6:] for half in data.samples(pool).open()([0], 0, 1))
    assert (codes < 3).mean() > 0.85, "a large window is no padding"
    assert ((codes == NODATA) == (pixels[:, 0] == 0)).all()
    classes = (pixels.mean(axis=1)[codes < 3] - 10) // 60
    together = np.histogram2d(classes, codes[codes < 3], 3)[0]
    assert together.max(axis=1).sum() / together.sum() > 0.93


def test_the_losses_equal_loops_over_cells():
    random = np.random.default_rng(0)
    book = random.normal(3, 2, size=(5, 6))
    centres = (book - book.mean(axis=0)) / (book - book.mean(axis=0)).std()
    codes = random.choice([0, 1, 2, 3, 4, UNLABELLED, NODATA], (2, 3, 3))
    of_pixels = torch.tensor(codes.repeat(4, 1).repeat(4, 2), dtype=torch.uint8)
    inputs = AuxiliaryInputs(None, of_pixels != NODATA, None, of_pixels)

    def loss(name, output):
        task = FEATURE_TASKS[name](FeatureTaskConfig(clusters=5, lambda_=2), torch.tensor(book))
        return float(task.loss(task.terms(torch.tensor(output).movedim(-1, 1), inputs)))

    cells = [at for at in np.ndindex(codes.shape) if codes[at] < 5]
    output = random.normal(size=(2, 3, 3, 6))
    squares = sum(np.mean((output[at] - centres[codes[at]]) ** 2) for at in cells)
    assert loss("feature-regression", output) == pytest.approx(2 * 16 * squares, 1e-5)
    output = output[..., :5]
    entropy = sum(np.log(np.exp(output[at]).sum()) - output[at][codes[at]] for at in cells)
    assert loss("feature-clusters", output) == pytest.approx(2 * 16 * entropy, 1e-5)


@pytest.mark.parametrize(
    ("task", "score"),
    [("feature-regression", "explained_variance"), ("feature-clusters", "cluster_accuracy")],
)
def test_the_network_solves_the_task_only_if_it_has_weight(task, score, monkeypatch):
    method = SEGMENTERS["berunda-late"]
    codes = lambda self, data, _: FeatureCodes(Brightness(), data, 16)  # noqa: E731
    monkeypatch.setattr(method.config_type, "feature_codes", codes)
    options = {"auxiliary": task, "clusters": 3, "arch": "fpn", "width": 8, "learning_rate": 2e-2}

    def solved(weight):
        run = MemoryRun(loop=LoopConfig(steps=40, log_every=10), precision="float32")
        config = method.config_type.parse(options | {"lambda": weight})
        return dict(method.fit(config, array_data(), run).curves[""])[40][f"auxiliary/{score}"]

    assert solved(1) > max(0.7, solved(0) + 0.2)


@pytest.mark.parametrize(
    ("given", "task"),
    [
        ({"data": "d"}, "feature-regression"),
        ({"data": "d", "method": "berunda-early", "clusters": 5}, "feature-regression"),
        ({}, "kmeans"),  # generated scenes
        ({"data": "d", "auxiliary": "kmeans"}, "kmeans"),
        ({"data": "d", "profile": "paper"}, "kmeans"),
        ({"data": "d", "alpha": 0.5}, "kmeans"),
        ({"data": "d", "encoder": "resnet18", "pretrained": False}, "kmeans"),
        ({"data": "d", "encoder": "resnet18", "weights": "w.pth"}, "kmeans"),
        ({"data": "d", "method": "consistency"}, "none"),
    ],
)
def test_the_main_job_works_on_features_unless_it_is_told_otherwise(given, task):
    options = RECIPE.configure(given, "cpu").method_config
    assert options.auxiliary == task
    assert ("features" in options.encoders()) == task.startswith("feature")


def test_a_sweep_that_began_on_the_published_task_keeps_it(tmp_path):
    folder = SweepDir(str(tmp_path))
    folder.record = SimpleNamespace(
        has_preferred_method=False, has_default_encoder=True, has_implied_settings=False
    )
    assert folder.restore(RECIPE).configure({"data": "d"}, "cpu").flat()["auxiliary"] == "kmeans"


def test_without_the_hub_the_main_job_names_both_ways_on(tmp_path):
    with pytest.raises(GeosemiError, match=r"--feature-weights FILE.*--auxiliary kmeans"):
        geosemi.train("minifrance_semisup", data=write_dataset(tmp_path / "data"))
    with pytest.raises(GeosemiError, match="takes --feature-weights"):
        RECIPE.configure({"data": "d", "weights": "dinov2.safetensors"}, "cpu")


def test_a_sweep_encodes_the_imagery_once(tmp_path, monkeypatch):
    passes, compute = [], FeatureCodes.compute
    monkeypatch.setattr(FeatureCodes, "compute", lambda *a: passes.append(1) or compute(*a))
    options = {"steps": 2, "width": 4, "batch_size": 2, "window": 32, "engine": "local"}
    options |= {"encoder": "test_resnet", "pretrained": False, "feature_encoder": "test_vit"}
    data = write_dataset(tmp_path / "data")
    result = geosemi.sweep(
        "minifrance_semisup",
        data=data,
        auxiliary="feature-regression",
        trials=2,
        grace=1,
        **options,
    )
    assert [trial.state for trial in SweepDir(result.out).trials] == ["finished"] * 2
    assert len(passes) == 1
