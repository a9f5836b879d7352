"""The best measured defaults, for your own data. Takes the flags of `geosemi train`."""

import sys

import _checkout  # noqa: F401

from geosemi.cli import main

if __name__ == "__main__":
    main(["train", "segment", "--engine=ray", *sys.argv[1:]])
