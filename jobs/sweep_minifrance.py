"""Searches lambda and the number of clusters K. Takes the flags of `geosemi sweep`."""

import sys

import _checkout  # noqa: F401

from geosemi.cli import main

if __name__ == "__main__":
    main(["sweep", "minifrance_semisup", *sys.argv[1:]])
