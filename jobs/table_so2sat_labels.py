"""The JEM paper's Table IV, on So2Sat. Takes the flags of `geosemi sweep`."""

import sys

import _checkout  # noqa: F401

from geosemi.cli import main

GRID = [
    "--sweep-grid=labels_per_class=default,1000,200,100",
    "--sweep-grid=method=supervised,jem",
    "--sweep-grid=seed=0,1,2",
]

if __name__ == "__main__":
    main(["sweep", "so2sat_jem", *GRID, *sys.argv[1:]])
