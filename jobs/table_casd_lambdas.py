"""The auxiliary-loss paper's Figure 3, on CASD. Takes the flags of `geosemi sweep`."""

import sys

import _checkout  # noqa: F401

from geosemi.cli import main

GRID = [
    "--sweep-grid=method=supervised,berunda-late",
    "--sweep-grid=auxiliary=l1,l2,kmeans,mumford-shah,inpainting,jigsaw",
    "--sweep-grid=lambda=0.1,0.5,1,2,5,10",
    "--sweep-grid=seed=0,1,2,3",
]

if __name__ == "__main__":
    main(["sweep", "casd_auxiliary", *GRID, *sys.argv[1:]])
