"""The one config of a run: recipe, then YAML file, then flags.

Each part owns its settings. Users see them as one flat list of keys.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any, Literal

from pydantic import NonNegativeInt, PositiveInt
from pydantic.fields import FieldInfo

from datasets_ingest import uris
from datasets_ingest.documents import read_yaml
from datasets_ingest.errors import GeosemiError, suggest
from geosemi.feed.sampler import FeedConfig
from geosemi.inference.sliding import PredictConfig
from geosemi.methods import METHODS
from geosemi.methods.base import MethodConfig
from geosemi.settings import DataConfig, DeviceConfig, Settings, refuse_unknown
from geosemi.training.loop import LoopConfig

Profile = Literal["paper", "cpu"]


class Choice(Settings):
    profile: Profile | None = None
    """Default: paper where the cluster has, or can scale up to, GPUs, else cpu."""
    method: str | None = None
    """supervised or berunda-late. Default: the recipe's."""


class ComputeConfig(DeviceConfig):
    readers: PositiveInt | None = None
    """Ray Data tasks that read for each worker. Default: from the spare CPUs."""
    max_restarts: NonNegativeInt = 3
    """How often training starts again from a checkpoint after a worker fails."""


@dataclass(frozen=True)
class TrainConfig:
    choice: Choice
    options: MethodConfig
    feed: FeedConfig
    loop: LoopConfig
    predict: PredictConfig
    source: DataConfig = field(default_factory=DataConfig)
    compute: ComputeConfig = field(default_factory=ComputeConfig)

    @property
    def method(self) -> str:
        return str(self.choice.method)

    @property
    def predict_window(self) -> int:
        return self.predict.predict_window or self.feed.window

    def flat(self) -> dict[str, Any]:
        parts = vars(self).values()
        return {
            key: value
            for part in parts
            for key, value in part.model_dump(exclude_none=True).items()
        }

    def differences(self, other: "TrainConfig") -> list[str]:
        """Where the data is and what it runs on may change when a run resumes. Nothing else."""
        mine, theirs = self.flat(), other.flat()
        fixed = (
            (mine.keys() | theirs.keys())
            - DataConfig.fields().keys()
            - ComputeConfig.fields().keys()
        )
        changed = sorted(key for key in fixed if mine.get(key) != theirs.get(key))
        return [f"{key} is {theirs.get(key)} there and {mine.get(key)} here" for key in changed]


_PARTS: dict[str, type[Settings]] = {
    "source": DataConfig,
    "choice": Choice,
    "loop": LoopConfig,
    "feed": FeedConfig,
    "predict": PredictConfig,
    "compute": ComputeConfig,
}


def all_settings() -> dict[str, FieldInfo]:
    types = [*_PARTS.values(), *(method.config_type for method in METHODS.values())]
    return {key: info for settings in types for key, info in settings.fields().items()}


@dataclass(frozen=True)
class Recipe:
    name: str
    profiles: Mapping[Profile, TrainConfig]
    generate: Callable[[str], None]  # writes stand-in data to a folder
    generated_defaults: Mapping[str, Any]  # a short run, since that data teaches little

    def configure(self, given: Mapping[str, Any], default_profile: Profile) -> TrainConfig:
        refuse_unknown(given, all_settings())
        choice = Choice.parse(given)
        base = self.profiles[choice.profile or default_profile]
        values = {**base.flat(), **({} if "data" in given else self.generated_defaults), **given}
        if values["method"] not in METHODS:
            raise GeosemiError(
                f"There is no method {values['method']}. {suggest(values['method'], METHODS)}"
            )
        types = _PARTS | {"options": METHODS[values["method"]].config_type}
        for key in sorted(given.keys() - {key for part in types.values() for key in part.fields()}):
            raise GeosemiError(f"The method {values['method']} has no setting {key}. Leave it out.")
        parts: dict[str, Any] = {name: part.parse(values) for name, part in types.items()}
        config = TrainConfig(**parts)
        if config.feed.batch_size % (config.compute.workers or 1):
            raise GeosemiError(
                f"A batch of {config.feed.batch_size} cannot be shared evenly between "
                f"{config.compute.workers} workers. Make --batch-size a multiple of --workers."
            )
        return config


def given_settings(file: uris.Location | None, overrides: Mapping[str, Any]) -> dict[str, Any]:
    """What the user set, under the keys that config.yaml uses."""
    layers = [overrides]
    if file:
        uri = uris.resolve(file)
        layers.insert(0, content := read_yaml(uri) or {})
        if not isinstance(content, dict):
            raise GeosemiError(
                f"{uri} is not a list of settings. Write lines such as `steps: 500`."
            )
    return {
        key.replace("-", "_").rstrip("_"): value  # Python spells lambda as lambda_
        for layer in layers
        for key, value in layer.items()
        if value not in (None, "null", "~")
    }
