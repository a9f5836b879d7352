"""A column of the DEGAN paper's Tables 3 to 5. Takes the flags of `geosemi sweep`."""

import sys

import _checkout  # noqa: F401

from geosemi.cli import main

# All start from ImageNet's weights, as DEGAN's fused classifier does.
ROWS = [
    "svm+resnet50",  # the encoder alone
    "svm-self-training+resnet50",
    "svm-co-training+resnet50",
    "ssga-e+resnet50",
    "supervised+vgg16",
    "fixmatch+vgg16",
    "mixmatch+vgg16",
    "degan+vgg16",
]
GRID = [
    f"--sweep-grid=method+encoder={','.join(ROWS)}",
    "--sweep-grid=seed=0,1,2",
]

if __name__ == "__main__":
    main(["sweep", "ucmerced_degan", *GRID, *sys.argv[1:]])
