"""The runs of the JEM paper's Table II. Takes the flags of `geosemi sweep`."""

import sys

import _checkout  # noqa: F401

from geosemi.cli import main

GRID = [
    "--sweep-grid=method=supervised,jem,vae",
    "--sweep-grid=seed=0,1,2",
]

if __name__ == "__main__":
    main(["sweep", "eurosat_jem", *GRID, *sys.argv[1:]])
