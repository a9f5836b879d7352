"""Renders HTML pages that are one file each, and need no network."""

import base64
from typing import Any

from geosemi.metrics.estimators import Estimate

REPORT = "report.html"


def inline(png: bytes) -> str:
    return f"data:image/png;base64,{base64.b64encode(png).decode()}"


def with_interval(value: Estimate, unit: str = "%") -> str:
    """Format an estimate and its 95 % interval, as per cent or as hectares."""
    if value.estimate is None:
        return ""
    factor, digits = (
        (100, 1)
        if unit == "%"
        else (1, 0 if value.estimate >= 100 else 1 if value.estimate >= 10 else 2)
    )
    middle, low, high = (
        f"{factor * (x or 0):,.{digits}f}" for x in (value.estimate, value.low, value.high)
    )
    return middle if value.low is None else f"{middle} ({low} to {high})"


def render(template: str, **values: Any) -> bytes:
    import jinja2

    environment = jinja2.Environment(
        loader=jinja2.PackageLoader(__package__), autoescape=True, undefined=jinja2.StrictUndefined
    )
    environment.filters |= {"inline": inline, "with_interval": with_interval}
    environment.filters["share"] = lambda value: "" if value is None else f"{value:.0%}"
    return environment.get_template(template).render(values).encode(errors="backslashreplace")
