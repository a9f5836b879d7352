"""The MiniFrance paper's Figure 10, on Vaihingen. Takes the flags of `geosemi sweep`."""

import sys

import _checkout  # noqa: F401

from geosemi.cli import main

GRID = [
    "--method=supervised",
    "--arch=segnet",
    "--val-tiles=4",
    "--sweep-grid=labelled_tiles=1,2,4,6,8,10,12",
    "--sweep-grid=seed=0,1,2,3",
]

if __name__ == "__main__":
    main(["sweep", "minifrance_semisup", *GRID, *sys.argv[1:]])
