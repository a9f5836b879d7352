"""Searches the SGLD step size, noise and steps. Takes the flags of `geosemi sweep`."""

import sys

import _checkout  # noqa: F401

from geosemi.cli import main

if __name__ == "__main__":
    main(["sweep", "eurosat_jem", *sys.argv[1:]])
