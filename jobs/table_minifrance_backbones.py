"""The MiniFrance paper's Table 6. Takes the flags of `geosemi sweep`."""

import sys

import _checkout  # noqa: F401

from geosemi.cli import main

GRID = [
    "--each=backbone=segnet,unet",
    "--each=method+oracle=supervised+true,supervised+false,berunda-late+false",
    "--each=auxiliary=l1,kmeans",
    "--each=seed=0,1,2",
]

if __name__ == "__main__":
    main(["sweep", "minifrance_semisup", *GRID, *sys.argv[1:]])
