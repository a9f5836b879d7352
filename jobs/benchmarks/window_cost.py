"""What a 512 px training window from S3 costs a reader: CPU time, requests and bytes.

Usage: python jobs/benchmarks/window_cost.py s3://BUCKET/STORE
"""

import ctypes
import json
import os
import sys
import time

import rasterio

from datasets_ingest import uris
from datasets_ingest.store import open_store
from geosemi.feed.reader import WindowSource
from geosemi.feed.sampler import FeedConfig

WARM_UP, STEPS = 8, 64


def main(location: str) -> None:
    os.environ["CPL_VSIL_NETWORK_STATS_ENABLED"] = "YES"
    gdal = ctypes.CDLL(rasterio._base.__file__)
    gdal.VSINetworkStatsGetAsSerializedJSON.restype = ctypes.c_char_p
    store = open_store(uris.resolve(location))
    read = WindowSource(store, FeedConfig(window=512, batch_size=8), unlabelled=True).open()
    read(range(WARM_UP), 0, 1)
    gdal.VSINetworkStatsReset()
    started = time.process_time()
    windows = sum(len(read([step], 0, 1).pixels) for step in range(WARM_UP, WARM_UP + STEPS))
    seconds = time.process_time() - started
    fetched = json.loads(gdal.VSINetworkStatsGetAsSerializedJSON(None))["methods"]["GET"]
    stored = sum(entry.size for entry in uris.list_files(store.uri).values())
    print(f"{stored / len(store.manifest.tiles) / 1e6:.0f} MB a tile in the store")
    print(f"{windows / seconds:.0f} windows a CPU-second")
    print(f"{fetched['count'] / windows:.1f} requests a window")
    print(f"{fetched['downloaded_bytes'] / windows / 1e6:.2f} MB a window")


if __name__ == "__main__":
    main(sys.argv[1])
