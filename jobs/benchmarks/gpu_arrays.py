"""Writes the file that `gpu.py` reads. This needs the whole installation, and no GPU."""

import argparse
import os
from typing import Any

from _turns import positive, workplace  # isort: skip

import _gpu_file
import numpy as np
from _feeds import store_of

from datasets_ingest.errors import GeosemiError
from datasets_ingest.rasters.gdal import gdal_env
from datasets_ingest.schema.geometry import Box
from datasets_ingest.stores.scenes import WindowReader
from geosemi.engine.data import find_store
from geosemi.inference.pretrained_weights import download_weights
from geosemi.nets.hub_encoders import DEFAULT_ENCODER
from geosemi.recipes import find_recipe
from geosemi.tasks.classification.data import PatchData

_LARGEST_TILE, _PATCHES_A_TILE = 1024, 250
_OF_SCENES: dict[str, tuple[str, dict[str, Any]]] = {
    "ensemble": ("segment", {"method": "ensemble"}),
    "ensemble-base": ("segment", {"method": "ensemble", "encoder": "facebook/dinov2-base"}),
    "unimatch": ("segment", {"method": "unimatch"}),
    "berunda": ("minifrance_semisup", {"auxiliary": "kmeans"}),
    "berunda-supervised": ("minifrance_semisup", {"method": "supervised"}),
}
_OF_PATCHES = {"jem": {}, "jem-supervised": {"method": "supervised"}}
_TINY = {"width": 4, "window": 32, "batch_size": 2, "encoder": "test_vit", "pretrained": False}
_TINY |= {"trees": 3, "depth": 10, "sgld_steps": 2, "buffer_size": 8}


def scenes(store: Any, tiles: int) -> dict[str, Any]:
    manifest, reader, arrays = store.manifest, WindowReader(store.manifest.legend), {}
    areas = {split: manifest.split(split) for split in _gpu_file.SPLITS}
    if empty := [split for split in areas if not areas[split]]:
        raise GeosemiError(f"{manifest.source} has no {empty[0]} tiles. Give data with all splits.")
    side = min(_LARGEST_TILE, *(min(a.box.height, a.box.width) for s in areas.values() for a in s))
    for split, found in areas.items():
        chosen = [
            found[n] for n in sorted(np.random.default_rng(0).permutation(len(found))[:tiles])
        ]
        with gdal_env(sidecars=False):
            read = [
                reader.read(store.files(a), Box.square(a.box.top, a.box.left, side)) for a in chosen
            ]
        for name, planes in zip(("pixels", "target"), zip(*read, strict=True), strict=True):
            arrays[f"scenes/{split}/{name}"] = np.stack(planes)
    return arrays


def patches(data: PatchData, most: int) -> dict[str, Any]:
    own, arrays = data.split_indices, dict[str, Any]()
    members = (own.labelled, own.training, own.val, own.test)
    for split, numbers in zip(_gpu_file.SPLITS, members, strict=True):
        found = data.view.windows(data.view.sample(numbers, most))
        arrays |= {f"patches/{split}/pixels": found.pixels, f"patches/{split}/target": found.target}
    return arrays


def main(words: list[str] | None = None) -> None:
    flags = argparse.ArgumentParser(description=__doc__)
    flags.add_argument("scenes", help="tiles with masks, in all four splits")
    flags.add_argument("out", help="the file to write, such as arrays.npz")
    flags.add_argument("--patches", help="for JEM, such as EuroSAT")
    flags.add_argument("--tiles", type=positive, default=20, help="at most, of each split")
    flags.add_argument(
        "--encoders", nargs="*", default=[DEFAULT_ENCODER], help="whose weights go in"
    )
    flags.add_argument("--tiny", action="store_true", help="tiny networks, to try it on a CPU")
    given = flags.parse_args(words)

    def configure(recipe: str, store: Any, own: dict[str, Any]) -> Any:
        suited, own = find_recipe(recipe).for_data(store.manifest), own | {"data": store.uri}
        used = suited.configure(own, "paper").flat()
        tiny = {key: value for key, value in _TINY.items() if given.tiny and used.get(key)}
        return suited.configure(own | tiny, "paper")

    with workplace(None) as work:
        store: Any = find_store(store_of(given.scenes, work / "scenes"))
        arrays = scenes(store, given.tiles)
        settings = {
            k: configure(recipe, store, own).flat() for k, (recipe, own) in _OF_SCENES.items()
        }
        settings["unimatch-supervised"] = settings["unimatch"] | {"method": "supervised"}
        about: dict[str, Any] = {"scenes": store.manifest.model_dump(include={"legend", "bands"})}
        if given.patches:
            store = find_store(store_of(given.patches, work / "patches"))
            configs = {k: configure("eurosat_jem", store, own) for k, own in _OF_PATCHES.items()}
            settings |= {name: config.flat() for name, config in configs.items()}
            data = PatchData.of(store, [], configs["jem"])
            arrays |= patches(data, _PATCHES_A_TILE * given.tiles)
            about["patches"] = {
                "legend": data.legend.model_dump(),
                "bands": data.bands.model_dump(),
            }
        for encoder in () if given.tiny else given.encoders:
            weights = download_weights(encoder).items()
            arrays |= {f"weights/{encoder}/{k}": tensor.half().numpy() for k, tensor in weights}
        _gpu_file.write(given.out, about | {"settings": settings}, arrays)
    print(f"{given.out} has {os.path.getsize(given.out) / 1e6:,.0f} MB.")


if __name__ == "__main__":
    main()
