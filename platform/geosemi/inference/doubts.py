"""Warnings about imagery that a model can run on, but perhaps not well."""


def doubt_type(source: str, dtype: str, learnt: str) -> list[str]:
    if dtype == learnt:
        return []
    return [
        f"Warning: {source} is {dtype}, but the model learnt from {learnt}. Its values must be on "
        "the same scale."
    ]


def doubt_resolution(source: str, resolution: float | None, learnt: float | None) -> list[str]:
    if not resolution or not learnt or 2 / 3 < resolution / learnt < 3 / 2:
        return []
    return [
        f"Warning: {source} has {resolution:.3g} m a pixel, but the model learnt from "
        f"{learnt:.3g} m. Resample it for a better map."
    ]
