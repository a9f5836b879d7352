"""The MiniFrance paper's Table 6. Takes the flags of `geosemi sweep`."""

import sys

import _checkout  # noqa: F401

from geosemi.cli import main

GRID = [
    "--sweep-grid=arch=segnet,unet",
    "--sweep-grid=method+oracle=supervised+true,supervised+false,berunda-late+false",
    "--sweep-grid=auxiliary=l1,kmeans",
    "--sweep-grid=seed=0,1,2",
]

if __name__ == "__main__":
    main(["sweep", "minifrance_semisup", *GRID, *sys.argv[1:]])
