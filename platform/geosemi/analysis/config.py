"""The settings of `geosemi analyze`."""

import re
from typing import Annotated

from pydantic import Field, NonNegativeInt

from datasets_ingest.errors import GeosemiError
from geosemi.settings import Seed, Settings, Uri


class AnalysisConfig(Settings):
    HELP_GROUP = "Analysis"

    other: Uri | None = None
    """A second data set, a store or raw files, to compare with --data."""
    encoder: Annotated[str, Field(min_length=1)] | None = None
    """The pretrained network that embeds each window, such as timm's vgg16. Default:
    facebook/dinov2-small."""
    weights: Uri | None = None
    """A file with the encoder's weights. Default: they are downloaded."""
    model: Uri | None = None
    """A trained geosemi model, whose encoder is used in place of --encoder."""
    window: Annotated[int, Field(ge=16, le=4096)] | None = None
    """Window size in pixels. Default: the largest power of two that yields 1,000 windows."""
    windows: Annotated[int, Field(ge=16, le=50_000)] = 5000
    """Maximum number of windows or patches to sample from a data set, over all its tiles."""
    regions: Annotated[str, Field(min_length=1)] | None = None
    """A regular expression that extracts the region from a tile's name. Default: its folder."""
    suggestions: NonNegativeInt = 20
    """Number of unlabelled tiles to suggest for labelling."""
    seed: Seed = 0
    """Seed of the windows and of t-SNE."""

    def check(self) -> None:
        if self.model and (self.encoder or self.weights):
            raise GeosemiError("--model takes the place of --encoder and --weights. Give one kind.")
        try:
            re.compile(self.regions or "")
        except re.error as error:
            raise GeosemiError(
                f"--regions is not a regular expression ({error}). '^[^_]+' takes all before the "
                "first underscore."
            ) from error
