"""What all figures share: colours, rendering to PNG, and short names."""

import io
from collections.abc import Callable
from functools import wraps
from typing import ParamSpec

import matplotlib
from matplotlib.figure import Figure

Arguments = ParamSpec("Arguments")

# Ten strong colours, then their pale twins.
DISTINCT_COLOURS = matplotlib.colormaps["tab20"]([*range(0, 20, 2), *range(1, 20, 2)])[:, :3]


def as_png(draw: Callable[Arguments, Figure]) -> Callable[Arguments, bytes]:
    @wraps(draw)
    def render(*args: Arguments.args, **kwargs: Arguments.kwargs) -> bytes:
        # Class and file names are users' text: a dollar sign is not the start of a formula.
        with matplotlib.rc_context({"text.parse_math": False, "font.size": 9}):
            png = io.BytesIO()
            draw(*args, **kwargs).savefig(png, format="png", dpi=120)
        return png.getvalue()

    return render


def short(name: str, width: int = 36) -> str:
    return name if len(name) <= width else name[: width - 1] + "…"
