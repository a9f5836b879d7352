"""What all figures share: colours, rendering to PNG, and short names."""

import io
import re
import warnings
from collections.abc import Callable
from contextlib import suppress
from functools import cache, wraps
from typing import Any, ParamSpec

import matplotlib
from matplotlib import font_manager
from matplotlib.figure import Figure

from datasets_ingest.errors import notify

Arguments = ParamSpec("Arguments")
_FONT = "DejaVu Sans"

# Ten strong colours, then their pale twins.
DISTINCT_COLOURS = matplotlib.colormaps["tab20"]([*range(0, 20, 2), *range(1, 20, 2)])[:, :3]


def as_png(draw: Callable[Arguments, Figure]) -> Callable[Arguments, bytes]:
    @wraps(draw)
    def render(*args: Arguments.args, **kwargs: Arguments.kwargs) -> bytes:
        def attempt(families: list[str]) -> tuple[bytes, set[int]]:
            # Class and file names are users' text: a dollar sign is not the start of a formula.
            settings: Any = {"text.parse_math": False, "font.size": 9, "font.family": families}
            with matplotlib.rc_context(settings), warnings.catch_warnings(record=True) as caught:
                warnings.simplefilter("always")
                draw(*args, **kwargs).savefig(png := io.BytesIO(), format="png", dpi=120)
            glyphs = (re.match(r"Glyph (\d+)", str(warning.message)) for warning in caught)
            return png.getvalue(), {int(match[1]) for match in glyphs if match}

        png, missing = attempt([_FONT])
        if others := {family for family in map(_family_with, missing) if family}:
            png, missing = attempt([_FONT, *sorted(others)])
        if missing:
            notify(
                "No installed font has some characters of the names, so figures show boxes for "
                "them. Install one, such as Debian's fonts-noto-cjk."
            )
        return png

    return render


@cache
def _system_fonts() -> list[str]:
    return sorted(font_manager.findSystemFonts())


@cache
def _family_with(glyph: int) -> str | None:
    """Find an installed font with a character. Matplotlib's own list may be older than the font."""
    for path in _system_fonts():
        with suppress(OSError, RuntimeError):  # not every font can be drawn with
            if (font := font_manager.get_font(path)).get_char_index(glyph):
                font_manager.fontManager.addfont(path)
                return font.family_name
    return None


def short(name: str, width: int = 36) -> str:
    return name if len(name) <= width else name[: width - 1] + "…"
