"""A few minutes' trial of the MiniFrance job on the whole cluster, before a run of days."""

import sys

import _checkout  # noqa: F401

from geosemi.cli import main

if __name__ == "__main__":
    main(["check", "--engine=ray", *sys.argv[1:]])
