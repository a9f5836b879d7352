"""Shuffled batches of patches: Ray Data against torchvision's ImageFolder and DataLoader."""

import shutil
from functools import partial
from pathlib import Path

from _turns import CORES, compete, parser, steady_rate, workplace  # isort: skip

from _feeds import feed_rate, ingest

from datasets_ingest.errors import GeosemiError
from datasets_ingest.storage import uris
from datasets_ingest.stores.patches import PatchStore
from geosemi.feed.patches import PatchFeedConfig, PatchSource

BATCH = 64


def ours(store: Path, seconds: float) -> float:
    config = PatchFeedConfig(batch_size=BATCH, patch_size=1024)
    return feed_rate(PatchSource(*config.choose(PatchStore.open(str(store))), config, 0), seconds)


def image_folder(folder: Path, seconds: float) -> float:
    """With torchvision's own decoder, which is quicker than PIL, and no conversion to floats."""
    import torch
    from torchvision import datasets, io

    dataset = datasets.ImageFolder(folder, loader=io.decode_image)
    for path, _ in dataset.samples:  # so that it waits for no disk, as we do not
        Path(path).read_bytes()
    loader = torch.utils.data.DataLoader(
        dataset,
        BATCH,
        sampler=torch.utils.data.RandomSampler(dataset, num_samples=10**9),
        num_workers=CORES,
        multiprocessing_context="fork",
    )
    return steady_rate((len(images) for images, _ in loader), seconds)


def main() -> None:
    flags = parser(__doc__, "JPEGs or PNGs of one size in a folder for each class, or their zip")
    flags.add_argument("--seconds", type=float, default=8, help="of a turn")
    given = flags.parse_args()
    with workplace(given.work) as work:
        if uris.is_remote(data := uris.resolve(given.data)):
            raise GeosemiError(f"{data} is in a bucket, which ImageFolder cannot read. Copy it.")
        seconds = ingest(data, store := work / "patches-store")
        folder = Path(data)
        if folder.is_file() and not (folder := work / "patches").exists():
            shutil.unpack_archive(data, folder)
        while len(inside := [path for path in folder.iterdir() if path.is_dir()]) == 1:
            folder = inside[0]
        contenders = {
            "geosemi": partial(ours, store, given.seconds),
            "ImageFolder": partial(image_folder, folder, given.seconds),
        }
        compete(contenders, [("geosemi", "ImageFolder")], "patches a second", given.rounds)
        print(f"Ingest: {seconds:.0f} s")


if __name__ == "__main__":
    main()
