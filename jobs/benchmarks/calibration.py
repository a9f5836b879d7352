"""The expected calibration error of some runs' confidence, against a reference map of a scene."""

import argparse
import tempfile

import _turns  # noqa: F401  # it puts the checkout on the path
import numpy as np
import rasterio

import geosemi
from geosemi.metrics.classification import BINS
from geosemi.reports.tables import as_markdown


def measure(run: str, image: str, reference: str) -> list[float]:
    card = geosemi.load_model(run).card
    with tempfile.TemporaryDirectory() as out:
        (path,) = geosemi.predict(run, image, out=out, confidence=True)
        layers = (path, path.replace(".tif", ".confidence.tif"), reference)
        mapped, percent, truth = (rasterio.open(layer).read(1) for layer in layers)
    scored = np.isin(truth, card.legend.values) & (mapped != card.legend.nodata)
    confidence, right = percent[scored] / 100, (mapped == truth)[scored]
    gaps = np.bincount(np.ceil(confidence * BINS).astype(int), confidence - right)
    return [card.temperature or 1, right.mean(), confidence.mean(), np.abs(gaps).sum() / len(right)]


def main() -> None:
    flags = argparse.ArgumentParser(description=__doc__)
    flags.add_argument("image")
    flags.add_argument("reference", help="A map on the image's grid.")
    flags.add_argument("runs", nargs="+")
    given = flags.parse_args()
    rows = [
        [run, *(f"{x:.3f}" for x in measure(run, given.image, given.reference))]
        for run in given.runs
    ]
    print(as_markdown(["Run", "Temperature", "Accuracy", "Mean confidence", "ECE"], rows))


if __name__ == "__main__":
    main()
