"""DEGAN on UC Merced, with the paper's settings. Takes the flags of `geosemi train`."""

import sys

import _checkout  # noqa: F401

from geosemi.cli import main

if __name__ == "__main__":
    main(["train", "ucmerced_degan", "--engine=ray", *sys.argv[1:]])
