"""Each way to learn from unlabelled imagery works, and does not once it is switched off."""

import numpy as np
import pytest
import torch
from scipy import ndimage

from geosemi.metrics.distributions import auroc
from geosemi.recipes import find_recipe
from geosemi.training.arrays import MemoryRun
from patch_support import FROZEN, PatchTraining, patch_task, store_of
from support import ingest_here, place, write_raster
from training_support import Training

pytestmark = pytest.mark.slow


def colours(classes, split, random):
    """Labelled data shows its class in three bands, and validation in three others.

    Only unlabelled data links the two, by showing both.
    """
    one_hot = 0.6 * (classes == np.arange(3)[:, None, None]) - 0.2
    strengths = {
        "labeled": (1, 0),
        "unlabeled": (random.uniform(0.3, 1, classes.shape), 1),
        "val": (0, 1),
    }
    return np.concatenate([strength * one_hot for strength in strengths[split]])


def as_pixels(image, random):
    return (127.5 * (1 + image + random.normal(0, 0.02, image.shape))).clip(1, 255).astype("uint8")


@pytest.fixture(scope="module")
def patches(tmp_path_factory):
    root, random = tmp_path_factory.mktemp("patches") / "d", np.random.default_rng(0)
    for split, count in (("labeled", 12), ("unlabeled", 120), ("val", 30)):
        for number in range(count):
            image = colours(np.full((1, 1), number % 3), split, random)
            folder = root / split / ("" if split == "unlabeled" else "abc"[number % 3])
            pixels = as_pixels(np.tile(image, (8, 8)), random)
            write_raster(folder / f"{number}.tif", pixels, crs=None)
    return store_of(root)


@pytest.fixture(scope="module")
def scenes(tmp_path_factory):
    root, random = tmp_path_factory.mktemp("scenes") / "d", np.random.default_rng(0)
    for number, split in enumerate(("labeled", "unlabeled", "val")):
        classes = random.integers(3, size=(6, 6))
        image = colours(classes, split, random).repeat(16, 1).repeat(16, 2)
        write_raster(root / split / f"images/{number}.tif", as_pixels(image, random), place(number))
        if split != "unlabeled":
            mask = (1 + classes).repeat(16, 0).repeat(16, 1).astype("uint8")
            write_raster(root / split / f"masks/{number}.tif", mask, place(number))
    return ingest_here(root)


@pytest.fixture(scope="module")
def smooth(tmp_path_factory):
    """Random fields of colour, which run on across a hole or a seam. The labels are noise."""
    root, random = tmp_path_factory.mktemp("smooth") / "d", np.random.default_rng(0)
    for number, split in enumerate(("labeled", "val")):
        field = ndimage.gaussian_filter(random.normal(size=(3, 192, 192)), (0, 4, 4))
        image = as_pixels(0.3 * field / field.std(), random)
        write_raster(root / split / f"images/{number}.tif", image, place(number))
        mask = random.integers(1, 3, size=(192, 192), dtype="uint8")
        write_raster(root / split / f"masks/{number}.tif", mask, place(number))
    return ingest_here(root)


def last_values(training, folder):
    return training.run(folder).loop.history[-1].values


NO_PSEUDO_LABELS = {"consistency_weight": 0}
ROUNDS = {"threshold": 0.5, "rounds": 2, "distortion": 0.4}  # a student needs noise to learn more
CLASSIFIERS = {
    "fixmatch": ({"unlabelled_ratio": 1}, NO_PSEUDO_LABELS),
    "jem-fixmatch": (
        {"unlabelled_ratio": 1, "density_weight": 0.01, "sgld_steps": 1},
        NO_PSEUDO_LABELS,
    ),
    "mixmatch": ({"consistency_weight": 50}, NO_PSEUDO_LABELS | {"mixup": 0.01}),
    "self-training": (ROUNDS, NO_PSEUDO_LABELS),
    "co-training": (ROUNDS | {"rounds": 3, "learning_rate": 2e-2}, NO_PSEUDO_LABELS),
}


@pytest.mark.parametrize("method", CLASSIFIERS)
def test_a_classifier_learns_bands_that_no_label_shows(method, patches, tmp_path):
    def accuracy(name, **flags):
        training = PatchTraining(
            method, patches, 60, 60, batch_size=16, precision="float32", **flags
        )
        return last_values(training, tmp_path / name)["val_patches/oa"]

    flags, switched_off = CLASSIFIERS[method]
    assert accuracy("on", **flags) > 0.8 > accuracy("off", **flags | switched_off)


@pytest.mark.parametrize("method", ["consistency", "unimatch"])
def test_a_segmenter_learns_bands_that_no_label_shows(method, scenes, tmp_path):
    def accuracy(weight):
        flags = {
            "arch": "fpn",
            "width": 8,
            "ema": 0.8,
            "threshold": 0.5,
            "burn_in": 0.3,
            "views": 1,
        }
        training = Training(
            method, scenes, 60, every=60, precision="float32", consistency_weight=weight, **flags
        )
        return last_values(training, tmp_path / str(weight))["val_windows/oa"]

    on, off = accuracy(1), accuracy(0)
    assert on > 0.7 > off


@pytest.fixture(scope="module")
def two_clusters(tmp_path_factory):
    """Green parts them. Their labelled patches differ far more in red, which misleads."""
    root, random = tmp_path_factory.mktemp("clusters") / "d", np.random.default_rng(0)
    for split, count in (("labeled", 8), ("unlabeled", 160), ("val", 80)):
        for number in range(count):
            sign = 2 * (number % 2) - 1
            red = 0.6 * sign if split == "labeled" else random.normal(0, 0.15)
            image = np.full((8, 8, 3), (red, 0.2 * sign, 0)).T
            folder = root / split / ("" if split == "unlabeled" else "ab"[number % 2])
            write_raster(folder / f"{number}.tif", as_pixels(image, random), crs=None)
    return store_of(root)


@pytest.mark.parametrize("method", FROZEN)
def test_frozen_features_are_divided_at_the_gap_between_the_clusters(method, two_clusters):
    task, run = patch_task(method, two_clusters), MemoryRun(precision="float32")
    fit = task.config.method_type.fit(task.config.method_config, task.data, run)
    accuracy = task.validate(fit.module, run)["val_patches/oa"]
    assert accuracy < 0.75 if method == "svm" else accuracy > 0.9


def test_degan_becomes_sure_of_the_unlabelled_patches_without_favouring_a_class(
    two_clusters, tmp_path
):
    def terms(weight):
        flags = {"entropy_weight": weight, "balance_weight": weight, "entropy_ramp": 0}
        training = PatchTraining("degan", two_clusters, 30, 10, batch_size=16, **flags)
        return last_values(training, tmp_path / str(weight))

    on, off = terms(2), terms(0)
    assert on["loss/conditional_entropy"] < 0.5 * off["loss/conditional_entropy"]
    assert on["loss/class_imbalance"] < 0.1


def auxiliary_scores(store, folder, method="berunda-late", **flags):
    """After a short run with the recipe's defaults for the task."""
    given = {"method": method, "arch": "fpn-detail", "width": 16, "learning_rate": 2e-2}
    options = find_recipe("casd_auxiliary").configure(given | flags, "cpu").method_config
    training = Training(
        method, store, 60, batch_size=3, every=20, precision="float32", **options.model_dump()
    )
    values = last_values(training, folder / str(len(list(folder.iterdir()))))
    return {k.removeprefix("auxiliary/"): v for k, v in values.items() if "auxiliary/" in k}


@pytest.mark.parametrize(
    ("method", "task", "least"),
    [
        ("berunda-late", "l1", 0.5),
        ("berunda-early", "l2", 0.5),
        ("wnet", "l1", 0.1),
        ("berunda-late", "inpainting", 0.1),
        ("berunda-late", "jigsaw", 0.5),
    ],
)
def test_an_auxiliary_task_is_solved(method, task, least, smooth, tmp_path):
    off = {"jigsaw_head": "pooled"} if task == "jigsaw" else {"lambda": 0}
    (solved,), (unsolved,) = (
        auxiliary_scores(smooth, tmp_path, method, auxiliary=task, **flags).values()
        for flags in ({}, off)
    )
    assert solved > least > unsolved


@pytest.mark.parametrize("task", ["kmeans", "mumford-shah"])
def test_the_clusters_are_used_and_more_of_them_fit_better(task, smooth, tmp_path):
    few, many, collapsed = (
        auxiliary_scores(smooth, tmp_path, auxiliary=task, **flags)
        for flags in ({"clusters": 3}, {}, {"cluster_norm": False, "alpha": 1})
    )
    assert many["clusters_in_use"] >= 7 > collapsed["clusters_in_use"]
    assert many["cluster_error"] < 0.9 * few["cluster_error"]


@pytest.fixture(scope="module")
def specks(tmp_path_factory):
    """A few light pixels on a dark ground, which no Gaussian texture has."""
    root, random = tmp_path_factory.mktemp("specks") / "d", np.random.default_rng(0)
    for number in range(200):
        image = np.full((3, 8, 8), -0.3) + (random.random((8, 8)) < 0.1)
        image[number % 2] += 0.2
        write_raster(root / "ab"[number % 2] / f"{number}.tif", as_pixels(image, random), crs=None)
    return store_of(root)


def test_jems_energy_tells_patches_from_the_textures_that_its_chains_start_from(specks, tmp_path):
    def separation(weight):
        flags = {
            "density_weight": weight,
            "batch_size": 16,
            "chain_share": 1,
            "sgld_steps": 1,
            "sgld_step_size": 1,
            "detail": 2,
            "precision": "float32",
        }
        method = PatchTraining("jem", specks, 100, 100, **flags).run(tmp_path / str(weight)).method
        images = method.context.data.examples(), method.predictor.initial_samples(200)
        with torch.no_grad():
            return auroc(*(method.predictor.log_density(image).numpy() for image in images))

    on, off = separation(1), separation(1e-4)
    assert on > 0.85 > off


def test_the_vaes_code_holds_what_tells_patches_apart(two_clusters, tmp_path):
    method = PatchTraining("vae", two_clusters, 80, 80, batch_size=16).run(tmp_path).method
    images, network = method.context.data.examples(), method.predictor
    rebuilt = network.fill(images, torch.ones_like(images[:, :1]), steps=1)
    assert (rebuilt - images).square().mean() < 0.5 * images.var(dim=0).mean()


def test_berunda_reconstructs_patches(specks, tmp_path):
    solved, unsolved = (
        last_values(
            PatchTraining("berunda", specks, 30, 10, **{"lambda": weight}), tmp_path / str(weight)
        )
        for weight in (1, 0)
    )
    assert solved["loss/reconstruction"] < 0.6 * unsolved["loss/reconstruction"]
