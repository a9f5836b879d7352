"""The DEGAN paper's Table 2, on NWPU-RESISC45. Takes the flags of `geosemi sweep`."""

import re
import sys

import _checkout  # noqa: F401

from geosemi.cli import main

ROWS = [
    "false+0+false+false+default",  # the baseline
    "true+0+false+false+default",  # with unlabelled patches
    "false+default+false+false+default",  # with the diversity network
    "true+default+false+false+default",  # with both: DEGAN
    "true+default+true+true+default",  # fused with the encoder
    "true+default+true+true+0",  # the encoder alone
]
GRID = [
    f"--sweep-grid=use_unlabelled+diversity_weight+transfer+fisher+discriminator_weight={','.join(ROWS)}",
    "--sweep-grid=seed=0,1,2",
]

if __name__ == "__main__":
    has_labels = re.search("training.ratio|labels.per.class|labelled.share", " ".join(sys.argv))
    ratio = [] if has_labels else ["--training-ratio=0.2"]
    main(["sweep", "ucmerced_degan", *GRID, *ratio, *sys.argv[1:]])
