"""BerundaNet-late with a task on pretrained features. Takes the flags of `geosemi train`."""

import sys

import _checkout  # noqa: F401

from geosemi.cli import main

if __name__ == "__main__":
    main(["train", "minifrance_semisup", "--engine=ray", *sys.argv[1:]])
