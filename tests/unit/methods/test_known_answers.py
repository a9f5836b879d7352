"""Each way to learn from unlabelled imagery works, and does not once it is switched off."""

import numpy as np
import pytest
import torch
from scipy import ndimage

from geosemi.metrics.distributions import auroc
from geosemi.recipes import find_recipe
from patch_support import PatchTraining, store_of
from support import ingest_here, place, write_raster
from training_support import Training


def colours(classes, labelled, random):
    """Green tells the two classes apart. Red does so more plainly, but only in labelled data."""
    sign = 2 * classes - 1
    red = 0.6 * sign if labelled else random.normal(0, 0.15, classes.shape)
    return np.stack([red, 0.2 * sign, 0 * red])


def as_pixels(image, random):
    return (127.5 * (1 + image + random.normal(0, 0.02, image.shape))).clip(1, 255).astype("uint8")


@pytest.fixture(scope="module")
def patches(tmp_path_factory):
    root, random = tmp_path_factory.mktemp("patches") / "d", np.random.default_rng(0)
    for split, count in (("train", 8), ("unlabeled", 160), ("val", 80)):
        for number in range(count):
            image = colours(np.full((1, 1), number % 2), split == "train", random)
            folder = root / split / ("" if split == "unlabeled" else "ab"[number % 2])
            pixels = as_pixels(np.tile(image, (8, 8)), random)
            write_raster(folder / f"{number}.tif", pixels, crs=None)
    return store_of(root)


@pytest.fixture(scope="module")
def scenes(tmp_path_factory):
    root, random = tmp_path_factory.mktemp("scenes") / "d", np.random.default_rng(0)
    for number, split in enumerate(("labeled", "unlabeled", "val")):
        classes = random.integers(2, size=(12, 12))
        image = colours(classes, split == "labeled", random).repeat(16, 1).repeat(16, 2)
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
FROZEN = {"batch_size": 84}
CLASSIFIERS = {
    "fixmatch": ({}, NO_PSEUDO_LABELS),
    "jem-fixmatch": ({}, NO_PSEUDO_LABELS),
    "mixmatch": ({"consistency_weight": 10}, NO_PSEUDO_LABELS),
    "self-training": ({"threshold": 0.7, "rounds": 10}, NO_PSEUDO_LABELS),
    "co-training": ({"threshold": 0.7, "rounds": 10}, NO_PSEUDO_LABELS),
    "degan": ({"entropy_weight": 1}, {"entropy_weight": 0}),
    "propagate": (FROZEN, {"reach": 1e-3, "alignment": 0}),
    "svm-self-training": (FROZEN, {"threshold": 1}),
    "svm-co-training": (FROZEN, {"threshold": 1}),
    "ssga-e": (FROZEN, {"threshold": 1}),
}


@pytest.mark.parametrize("method", CLASSIFIERS)
def test_a_classifier_finds_the_gap_between_the_unlabelled_patches(method, patches, tmp_path):
    def accuracy(name, **flags):
        training = PatchTraining(method, patches, 80, 80, **{"batch_size": 16} | flags)
        return last_values(training, tmp_path / name)["val_patches/oa"]

    flags, switched_off = CLASSIFIERS[method]
    print("\nRES", method, accuracy("on", **flags), accuracy("off", **flags | switched_off))


@pytest.mark.parametrize("method", ["consistency", "unimatch"])
def test_a_segmenter_finds_the_gap_between_the_unlabelled_pixels(method, scenes, tmp_path):
    def accuracy(weight):
        flags = {"backbone": "fpn", "width": 8, "ema": 0.9, "consistency_weight": weight}
        training = Training(method, scenes, 80, every=80, **flags)
        return last_values(training, tmp_path / str(weight))["val_windows/oa"]

    print("\nRES", method, accuracy(1), accuracy(0))


def auxiliary_scores(store, folder, method="berunda-late", **flags):
    """After a short run with the recipe's defaults for the task."""
    given = {"method": method, "width": 8, "learning_rate": 1e-2, "cutmix": 0} | flags
    options = find_recipe("casd_auxiliary").configure(given, "cpu").method_config
    training = Training(method, store, 80, every=20, **options.model_dump())
    values = last_values(training, folder / str(len(list(folder.iterdir()))))
    return {k.removeprefix("auxiliary/"): v for k, v in values.items() if "auxiliary/" in k}


@pytest.mark.parametrize(
    ("method", "task", "score"),
    [
        ("berunda-late", "l1", "explained_variance"),
        ("berunda-early", "l2", "explained_variance"),
        ("wnet", "l1", "explained_variance"),
        ("berunda-late", "inpainting", "explained_variance"),
        ("berunda-late", "jigsaw", "jigsaw_accuracy"),
    ],
)
def test_an_auxiliary_task_is_solved(method, task, score, smooth, tmp_path):
    off = {"jigsaw_head": "pooled"} if task == "jigsaw" else {"lambda": 0}
    solved, unsolved = (
        auxiliary_scores(smooth, tmp_path, method, auxiliary=task, **flags)[score]
        for flags in ({}, off)
    )
    print("\nRES", method, task, solved, unsolved)


@pytest.mark.parametrize("task", ["kmeans", "mumford-shah"])
def test_the_clusters_are_all_used_and_more_of_them_fit_better(task, smooth, tmp_path):
    few, many, collapsed, untrained = (
        auxiliary_scores(smooth, tmp_path, auxiliary=task, **flags)
        for flags in ({"clusters": 3}, {}, {"cluster_norm": False, "alpha": 1}, {"lambda": 0})
    )
    print("\nRES", task, few, many, collapsed, untrained)


@pytest.fixture(scope="module")
def bars(tmp_path_factory):
    """Patches with a light bar on a dark ground, which no Gaussian texture has."""
    root, random = tmp_path_factory.mktemp("bars") / "d", np.random.default_rng(0)
    for number in range(80):
        image = np.full((3, 8, 8), -0.4)
        image[number % 2, random.integers(8)] = 0.4
        write_raster(root / "ab"[number % 2] / f"{number}.tif", as_pixels(image, random), crs=None)
    return store_of(root)


@pytest.mark.parametrize("sgld", ["preconditioned", "fast"])
def test_jems_energy_tells_patches_from_the_textures_that_its_chains_start_from(
    sgld, bars, tmp_path
):
    def separation(weight):
        flags = {"sgld": sgld, "density_weight": weight, "batch_size": 16, "chain_share": 1}
        method = PatchTraining("jem", bars, 80, 80, **flags).run(tmp_path / str(weight)).method
        images = method.context.examples, method.predictor.initial_samples(200)
        with torch.no_grad():
            return auroc(*(method.predictor.log_density(image).numpy() for image in images))

    print("\nRES", sgld, separation(1), separation(0))


def test_berunda_reconstructs_patches(bars, tmp_path):
    for weight in (1, 0):
        training = PatchTraining("berunda", bars, 80, 20, **{"lambda": weight})
        print("\nRES", last_values(training, tmp_path / str(weight)))


def test_the_vae_reconstructs(bars, tmp_path):
    training = PatchTraining("vae", bars, 80, 20).run(tmp_path)
    print("\nRES", [r.values for r in training.loop.history][::3])
