"""Random 512 px windows with their masks, from 10,000 px tiles: Ray Data against TorchGeo."""

import os
import shutil
import tempfile
from functools import partial
from importlib.util import find_spec
from pathlib import Path
from typing import Any

from _turns import CORES, compete, parser, positive, steady_rate, workplace  # isort: skip

import rasterio
from _feeds import feed_rate, ingest
from _latency import Relay
from _mosaic import placed, write_mosaic

from datasets_ingest.errors import GeosemiError
from datasets_ingest.storage import uris
from datasets_ingest.storage.disk_cache import CACHE_DIR, CACHE_GB
from datasets_ingest.storage.schemes import s3_endpoint
from datasets_ingest.stores.scenes import open_store
from geosemi.feed.reader import WindowSource
from geosemi.feed.sampler import FeedConfig

WINDOW, BATCH = 512, 8
OURS, S3, UNCACHED = "geosemi", "geosemi, S3", "geosemi, S3 with no room for tiles"
MASKS_ONLY_GB = 0.1
STRIPED, TILED = "TorchGeo, striped LZW", "TorchGeo, our files"


def prepare(data: str, tiles: int, folder: Path) -> None:
    """Copies of one mosaic, and a strip for validation so that ingest holds no tile out."""
    for split, first, count, height in (("labeled", 0, tiles, 10_000), ("val", tiles, 1, WINDOW)):
        image, mask = (folder / split / kind / f"{first}.tif" for kind in ("images", "masks"))
        if not mask.exists():
            write_mosaic(data, image, mask, height)
            for original in (image, mask):
                for number in range(first, first + count):
                    if (copy := original.with_stem(str(number))) != original:
                        shutil.copy(original, copy)
                    with rasterio.open(copy, "r+") as file:
                        file.transform = placed(number)


def source_of(store: str) -> WindowSource:
    return WindowSource(open_store(store), FeedConfig(window=WINDOW, batch_size=BATCH), False)


def ours(store: str, seconds: float) -> float:
    return feed_rate(source_of(store), seconds)


def ours_from_s3(store: str, endpoint: str, seconds: float, cache_gb: float | None = None) -> float:
    """The second half of a run that starts with an empty cache."""
    if endpoint:
        os.environ["AWS_ENDPOINT_URL_S3"] = endpoint
    if cache_gb:
        os.environ[CACHE_GB] = str(cache_gb)
    with tempfile.TemporaryDirectory(prefix="geosemi-") as os.environ[CACHE_DIR]:
        return feed_rate(source_of(store), seconds, warm_up=seconds)


def traffic(store: str, relay: Relay) -> str:
    """Of a reader that has opened its files, and has only the masks in its cache."""
    os.environ[CACHE_GB] = str(MASKS_ONLY_GB)
    os.environ["AWS_ENDPOINT_URL_S3"] = relay.endpoint
    read = source_of(store).open()
    read(range(64), 0, 1)
    relay.requests.clear()
    relay.bytes.clear()
    count = len(read(range(64, 96), 0, 1).pixels)
    requests, megabytes = sum(relay.requests) / count, sum(relay.bytes) / count / 1e6
    return f"A window from S3: {requests:.1f} requests, {megabytes:.2f} MB"


def torchgeo(folder: Path, seconds: float) -> float:
    """With open files kept, a batch from one tile, and no conversion to floats."""
    import torch
    from torchgeo.datasets import RasterDataset, stack_samples
    from torchgeo.samplers import RandomBatchGeoSampler

    def raster(kind: str) -> Any:
        fields = {"is_image": kind == "images", "dtype": torch.uint8}
        return type(kind, (RasterDataset,), fields)(folder / kind, cache=True)

    dataset = raster("images") & raster("masks")
    loader = torch.utils.data.DataLoader(
        dataset,
        batch_sampler=RandomBatchGeoSampler(dataset, WINDOW, BATCH, 10**9),
        collate_fn=stack_samples,
        num_workers=CORES,
        multiprocessing_context="fork",
    )
    return steady_rate((len(batch["image"]) for batch in loader), seconds)


def main() -> None:
    flags = parser(__doc__, "images with masks, which are made into the tiles")
    flags.add_argument(
        "--tiles", type=positive, default=8, help="400 MB each once they are decoded"
    )
    flags.add_argument("--seconds", type=float, default=30, help="of a turn")
    flags.add_argument(
        "--s3", metavar="URI", help="also read from there; it gets a copy of the store"
    )
    flags.add_argument("--latency", type=float, default=20, help="ms added to each S3 request")
    flags.add_argument("--no-torchgeo", dest="torchgeo", action="store_false", help="skip it")
    given = flags.parse_args()
    if given.torchgeo and not find_spec("torchgeo"):
        flags.error("TorchGeo is missing. Run pip install '.[benchmarks]', or give --no-torchgeo.")
    with workplace(given.work) as work:
        endpoint = s3_endpoint() or ""
        if given.s3 and given.latency and not endpoint.startswith("http://"):
            raise GeosemiError("--latency needs an http:// AWS_ENDPOINT_URL. Give --latency 0.")
        prepare(given.data, given.tiles, raw := work / f"{given.tiles}-tiles")
        seconds = ingest(str(raw), store := work / f"{given.tiles}-tiles-store")
        peers = {STRIPED: raw / "labeled", TILED: store} if given.torchgeo else {}
        contenders = {OURS: partial(ours, str(store), given.seconds)} | {
            peer: partial(torchgeo, folder, given.seconds) for peer, folder in peers.items()
        }
        ratios, relay = [(OURS, peer) for peer in peers], None
        if given.s3:
            remote = uris.join(uris.resolve(given.s3), "windows-benchmark")
            for name, entry in uris.list_files(str(store)).items():
                uris.copy(entry.uri, uris.join(remote, name))
            relay = Relay(endpoint, given.latency / 1000) if given.latency else None
            from_s3 = partial(ours_from_s3, remote, relay.endpoint if relay else "", given.seconds)
            contenders |= {S3: from_s3, UNCACHED: partial(from_s3, MASKS_ONLY_GB)}
            ratios += [(S3, OURS), (UNCACHED, OURS)]
        rates = compete(contenders, ratios, "windows a second", given.rounds)
        print(f"Ingest of {given.tiles} tiles: {seconds:.0f} s")
        if peers and rates[OURS] > rates[STRIPED]:
            even = seconds / (1 / rates[STRIPED] - 1 / rates[OURS])
            print(f"It is repaid after {even:,.0f} windows")
        if relay:
            print(traffic(remote, relay))


if __name__ == "__main__":
    main()
