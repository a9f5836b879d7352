"""The auxiliary-loss paper's Table 1, on CASD. Takes the flags of `geosemi sweep`."""

import sys

import _checkout  # noqa: F401

from geosemi.cli import main

GRID = [
    "--each=method=supervised,berunda-late",
    "--each=auxiliary=l1,l2,kmeans,mumford-shah,inpainting,jigsaw",
    "--each=seed=0,1,2,3",
]

if __name__ == "__main__":
    main(["sweep", "casd_auxiliary", *GRID, *sys.argv[1:]])
