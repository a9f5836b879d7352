"""Predictions for patches, as CSV."""

import csv
import io
from collections.abc import Mapping, Sequence

from datasets_ingest.storage import uris
from geosemi.inference.classification.card import ClassifierCard
from geosemi.inference.classification.predictor import Outputs
from geosemi.metrics.classification import softmax
from geosemi.reports.tables import CSV_ENCODING, as_text

_FIRST_COLUMNS = ("file", "class", "value", "confidence")


def write_table(
    uri: str,
    card: ClassifierCard,
    files: Sequence[str],
    found: Outputs,
    further: Mapping[str, Sequence[str]] = {},
    empty: Sequence[str] = (),
) -> None:
    """Write the predictions. The `empty` files have no valid pixel, and get only their name."""
    legend, text = card.legend, io.StringIO()
    numbers = ["log_p"] * (card.network.has_density) + [f"p_{name}" for name in legend.names]
    header = [*_FIRST_COLUMNS, *further, *numbers]
    writer = csv.writer(text)
    writer.writerow(header)
    for row, shares in enumerate(softmax(found["logits"], card.temperature) if files else ()):
        chosen = legend.classes[shares.argmax()]
        writer.writerow(
            [
                *(as_text(files[row]), as_text(chosen.name), chosen.value, f"{shares.max():.4f}"),
                *(as_text(cells[row]) for cells in further.values()),
                *([f"{found['log_p'][row]:.6g}"] if "log_p" in found else []),
                *(f"{share:.4f}" for share in shares),
            ]
        )
    writer.writerows([as_text(file), *[""] * (len(header) - 1)] for file in empty)
    uris.write_bytes(uri, text.getvalue().encode(CSV_ENCODING, "backslashreplace"))


def is_our_table(uri: str) -> bool:
    return uris.read_bytes(uri).startswith(",".join(_FIRST_COLUMNS).encode(CSV_ENCODING))
