"""A column of the DEGAN paper's Tables 3 to 5. Takes the flags of `geosemi sweep`."""

import sys

import _checkout  # noqa: F401

from geosemi.cli import main

GRID = [
    "--sweep-grid=method=self-training,co-training,fixmatch,mixmatch,degan",
    "--sweep-grid=seed=0,1,2",
]

if __name__ == "__main__":
    main(["sweep", "ucmerced_degan", *GRID, *sys.argv[1:]])
