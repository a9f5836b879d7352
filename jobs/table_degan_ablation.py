"""The DEGAN paper's Table 2. Takes the flags of `geosemi sweep`."""

import sys

import _checkout  # noqa: F401

from geosemi.cli import main

ROWS = [
    "false+0+false+false",  # the baseline
    "true+0+false+false",  # with unlabelled patches
    "false+default+false+false",  # with the diversity network
    "true+default+false+false",  # with both: DEGAN
    "true+default+true+true",  # fused with the encoder
]
GRID = [
    f"--sweep-grid=use_unlabelled+diversity_weight+transfer+fisher={','.join(ROWS)}",
    "--sweep-grid=seed=0,1,2",
]

if __name__ == "__main__":
    main(["sweep", "ucmerced_degan", *GRID, *sys.argv[1:]])
