"""The MiniFrance paper's Table 8, with its baseline. Takes the flags of `geosemi sweep`."""

import sys

import _checkout  # noqa: F401

from geosemi.cli import main

GRID = [
    "--sweep-grid=method=supervised,berunda-late",
    "--sweep-grid=auxiliary=l1,l2,kmeans,mumford-shah",
    "--sweep-grid=seed=0,1,2",
]

if __name__ == "__main__":
    main(["sweep", "minifrance_semisup", *GRID, *sys.argv[1:]])
