"""Tables as CSV and Markdown, in which users' text stays text."""

import csv
import io
import re
from collections.abc import Iterable, Sequence

from datasets_ingest.storage import uris

NOT_OBSERVED = "not observed"
CSV_ENCODING = "utf-8-sig"  # without the mark, Excel reads it in a local code page


def write_csv(uri: str, header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    text = io.StringIO()
    csv.writer(text).writerows([header, *([_cell(value) for value in row] for row in rows)])
    uris.write_bytes(uri, text.getvalue().encode(CSV_ENCODING, "backslashreplace"))


def _cell(value: object) -> object:
    return as_text(value) if isinstance(value, str) else value


def as_text(cell: str) -> str:
    """Escape a cell that a spreadsheet would run as a formula."""
    return f"'{cell}" if cell.startswith(("=", "+", "-", "@", "\t", "\r")) else cell


def literal(text: str) -> str:
    """Escape text for Markdown, where an underscore within a word needs no escape."""
    return re.sub(r"([\\`*\[\]<>|&~$]|\b_|_\b)", r"\\\1", " ".join(text.split()))


def as_markdown(header: Sequence[str], rows: Sequence[Sequence[str]]) -> str:
    """Format an aligned Markdown table, which also reads well in a terminal."""
    widths = [max(3, *map(len, column)) for column in zip(header, *rows, strict=True)]
    lines = [header, ["-" * width for width in widths], *rows]
    return "\n".join(f"| {' | '.join(map(str.ljust, line, widths))} |" for line in lines)
