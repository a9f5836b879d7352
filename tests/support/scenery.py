"""Scenes with a spectrum for each class, and quick forests of them."""

import numpy as np
import shapely

import geosemi
from support import make_scene, place, write_features, write_raster

NAMES = ("blue", "green", "red", "nir")
CLASSES = ("forest", "urban", "water")
SPECTRA = np.array([[300, 500, 350, 3000], [1400, 1300, 1700, 2200], [500, 400, 250, 150]])


def landscape(seed=0, shape=(160, 192), spectra=SPECTRA):
    truth = make_scene(seed, shape=shape)[1]
    random = np.random.default_rng(seed)
    pixels = spectra[truth - 1].transpose(2, 0, 1) * random.normal(1, 0.08, shape)
    return (pixels + random.normal(0, 15, pixels.shape)).astype(np.uint16), truth


def write_image(path, pixels, number=0, metres=10, names=NAMES, **profile):
    return write_raster(path, pixels, place(number, metres), names=names, **profile)


def write_points(path, truth, places, names=CLASSES):
    rows, columns = np.transpose(places)
    classes = [names[value - 1] for value in truth[rows, columns]]
    points = shapely.points(columns + 0.5, rows + 0.5)
    return write_features(path, points, grid=(place(0, 10), "EPSG:2154"), **{"class": classes})


def scattered(count, seed=0, shape=(160, 192)):
    return np.random.default_rng(seed).integers(shape, size=(count, 2))


def write_project(folder, count=90):
    """One scene and some points on it."""
    pixels, truth = landscape()
    scene = write_image(folder / "scene.tif", pixels)
    return scene, write_points(folder / "points.gpkg", truth, scattered(count)), truth


def write_tiles(folder, seeds, numbers=None, **profile):
    for seed, number in zip(seeds, numbers or seeds, strict=True):
        pixels, truth = landscape(seed, (64, 64))
        write_image(folder / f"images/t{seed}_{number}.tif", pixels, number, **profile)
        write_image(folder / f"masks/t{seed}_{number}.tif", truth, number, names=None, **profile)
    return folder


def forest(data, out=None, **settings):
    return geosemi.train("segment", data=data, out=out, method="forest", trees=5, **settings)
