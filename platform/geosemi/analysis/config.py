import re
from typing import Annotated

from pydantic import Field, NonNegativeInt

from datasets_ingest.errors import GeosemiError
from geosemi.settings import Seed, Settings, Uri

ENCODER = "resnet34"


class AnalysisConfig(Settings):
    HELP_GROUP = "Analysis"

    other: Uri | None = None
    """A second data set, a store or raw files, to compare with --data."""
    encoder: Annotated[str, Field(min_length=1)] | None = None
    """The pretrained timm network that describes a window, such as vgg16. Default: resnet34."""
    weights: Uri | None = None
    """Its weights. Default: they are downloaded."""
    model: Uri | None = None
    """A trained geosemi model, whose encoder is used in its place."""
    window: Annotated[int, Field(ge=16, le=4096)] | None = None
    """Side of a window, in pixels. Default: the largest power of two that gives 1,000."""
    windows: Annotated[int, Field(ge=16, le=50_000)] = 5000
    """The most windows or patches of a data set to look at, spread over all its tiles."""
    regions: Annotated[str, Field(min_length=1)] | None = None
    """A regular expression that finds the region in a tile's name. Default: its folder's."""
    suggestions: NonNegativeInt = 20
    """How many unlabelled tiles to rank."""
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
