"""Making small data sets, stores and models."""

import copy
import functools
import runpy
import shutil
from pathlib import Path

import numpy as np
import pyogrio.raw
import pytest
import rasterio
import shapely
import torch
from affine import Affine
from rasterio import warp

from datasets_ingest.ingest.scenes import ingest_scenes, plan_ingest
from datasets_ingest.layouts import IngestOptions, scan
from datasets_ingest.rasters.gdal import gdal_env
from datasets_ingest.schema.legend import infer_legend
from datasets_ingest.schema.manifest import Bands
from datasets_ingest.stores.scenes import WindowReader
from geosemi.inference.segmentation.model import Model, ModelCard
from geosemi.methods.registry import SEGMENTERS
from geosemi.nets.segmenter import NetworkSpec, Segmenter

PROJECT = Path(__file__).resolve().parents[2]
REAL_DATA = PROJECT.parent / "shared" / "data"
needs_real_data = pytest.mark.skipif(not REAL_DATA.exists(), reason="../shared/data is absent")
CHROMIUM = shutil.which("chromium") or shutil.which("chromium-browser")
HUB_CACHE = Path.home() / ".cache/huggingface/hub"
DINOV2 = next(HUB_CACHE.glob("models--facebook--dinov2-small/snapshots/*/model.safetensors"), None)


SHORT = {"steps": 6, "width": 4, "window": 32, "batch_size": 2, "checkpoint_every": 3, "threads": 1}
SHORT |= {"method": "consistency"}


def place(number=0, resolution=0.5):
    """Ground of its own for each number."""
    return Affine(resolution, 0, 700_000 + 10_000 * number, 0, -resolution, 6_600_000)


def write_raster(
    path, pixels, transform=None, crs="EPSG:2154", driver="GTiff", names=None, **profile
):
    pixels = pixels[None] if pixels.ndim == 2 else pixels
    count, height, width = pixels.shape
    profile |= {"count": count, "height": height, "width": width, "dtype": pixels.dtype}
    if crs:
        profile |= {"crs": crs, "transform": transform or place()}
    path.parent.mkdir(parents=True, exist_ok=True)
    with rasterio.open(path, "w", driver=driver, **profile) as file:
        file.write(pixels)
        if names:
            file.descriptions = names
    return path


def write_features(path, shapes, crs="EPSG:2154", layer=None, grid=None, **fields):
    """`shapes` are in the pixels of `grid`, a transform and its CRS. Default: the first scene."""
    to_ground, own_crs = grid or (place(), "EPSG:2154")

    def move(points):
        return np.array(warp.transform(own_crs, crs, *(to_ground @ points.T))).T

    path.parent.mkdir(parents=True, exist_ok=True)
    blobs = shapely.to_wkb(shapely.transform(np.array(shapes), move))
    columns = [np.array(v, object if isinstance(v[0], str) else None) for v in fields.values()]
    options = {"crs": crs, "geometry_type": "Unknown", "layer": layer}
    options["driver"] = "KML" if path.suffix == ".kml" else None
    pyogrio.raw.write(str(path), blobs, columns, list(fields), **options)
    return path


def burnt(uncovered, *pairs):
    """Rasterise shapes on a scene by each pixel's centre, without GDAL."""
    rows, columns = np.mgrid[:80, :96] + 0.5
    values = np.full((80, 96), uncovered)
    for shape, value in pairs:
        values[shapely.contains_xy(shapely.make_valid(shape), columns, rows)] = value
    return values


def around(longitude, latitude, crs, size):
    """The transform of a scene of 80 x 96 px with this centre."""
    (x,), (y,) = warp.transform("EPSG:4326", crs, [longitude], [latitude])
    return Affine(size, 0, x - 48 * size, 0, -size, y + 40 * size)


def splits_by_name(store):
    return {store.manifest.tiles[area.tile].name: area.split for area in store.manifest.areas}


def read_raster(path):
    with rasterio.open(path) as file:
        return file.read()


def write_example_method(folder):
    """The worked example, as the manual has it."""
    page = (PROJECT / "docs/how-to/new-method.md").read_text()
    (script := folder / "entropy.py").write_text(page.split("```python\n")[1].partition("```")[0])
    return script


def register_example_method(folder, monkeypatch):
    method = runpy.run_path(str(write_example_method(folder)))["Entropy"]
    monkeypatch.setitem(SEGMENTERS, "entropy", SEGMENTERS.pop("entropy"))  # to go with the test
    return method


def make_scene(seed=0, bands=3, dtype="uint8", shape=(80, 96), values=(1, 2, 3)):
    """Squares whose brightness tells their class."""
    random = np.random.default_rng(seed)
    squares = random.integers(len(values), size=[-(-side // 16) for side in shape])
    index = squares.repeat(16, 0).repeat(16, 1)[: shape[0], : shape[1]]
    image = 30 + 180 * index / len(values) + random.integers(20, size=(bands, *shape))
    scale = {"uint8": 1, "uint16": 250, "int16": -100}.get(dtype, 0.004)
    return (image * scale).astype(dtype), np.take(values, index).astype(
        np.min_scalar_type(max(values))
    )


def write_scene(folder, name, seed=0, masked=True, **scene):
    image, mask = make_scene(seed, **scene)
    write_raster(folder / "images" / f"{name}.tif", image, place(seed))
    if masked:
        write_raster(folder / "masks" / f"{name}.tif", mask, place(seed))
    return image, mask


def write_dataset(root, **scene):
    splits = ["labeled"] * 2 + ["unlabeled"] * 2 + ["val"] + ["test"] * 2
    for seed, split in enumerate(splits):
        write_scene(root / split, f"scene{seed}", seed, split != "unlabeled", **scene)
    return root


def ingest_here(source, store=None, classes=None, **options):
    store = Path(store or f"{source}-store")
    inventory = scan(
        str(source), classes=classes and str(classes), options=IngestOptions(**options)
    )
    return ingest_inventory(inventory, store)


def ingest_inventory(inventory, store):
    return ingest_scenes(plan_ingest(inventory, str(store)))


def read_tile(store, tile=0):
    """Its pixels, and its target."""
    with gdal_env(sidecars=False):
        reader = WindowReader(store.manifest.legend)
        return reader.read(store.files(tile), store.manifest.tiles[tile].box)


def read_classes(store, tile=0):
    """The value of each pixel's class, or -1."""
    values = np.full(256, -1)
    values[: len(store.manifest.legend.classes)] = store.manifest.legend.values
    return values[read_tile(store, tile)[1]]


def make_model(values=(1, 2, 3), bands=3, ignored=(), window=48, per_pixel=False, names=None):
    """Untrained. A per-pixel model must give the same map however a scene is cut up."""
    torch.manual_seed(0)
    names = names or tuple(f"band {i}" for i in range(bands))
    bands = len(names)
    card = ModelCard(
        network=NetworkSpec(width=4, bands=bands, classes=len(values)),
        legend=infer_legend("test", values, ()).ignoring(ignored),
        bands=Bands(names=names, dtype="uint8", mean=(110,) * bands, std=(50,) * bands),
        resolution=0.5,
        window=window,
        method="supervised",
        step=0,
        data_fingerprint="",
        trained_on=(),
    )
    if per_pixel:
        return Model(card, torch.nn.Conv2d(bands, len(values), 1))
    return Model(card, copy.deepcopy(_untrained_network(card.network)))


@functools.cache
def _untrained_network(spec):
    with torch.no_grad(), torch.random.fork_rng(devices=[]):
        network = Segmenter(spec)
        network.head.bias.zero_()
        for _ in range(30):  # with batch statistics, its map has every class and fine detail
            network(torch.randn(2, spec.bands, 32, 32))
    return network.eval()
