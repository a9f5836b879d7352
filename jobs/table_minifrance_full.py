"""The MiniFrance paper's Table 10. Takes the flags of `geosemi sweep`."""

import sys

import _checkout  # noqa: F401

from geosemi.cli import main

GRID = [
    "--auxiliary=kmeans",
    "--sweep-grid=method=supervised,berunda-late",
    "--sweep-grid=seed=0,1,2",
]

if __name__ == "__main__":
    main(["sweep", "minifrance_semisup", *GRID, *sys.argv[1:]])
