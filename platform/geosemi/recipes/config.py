"""The one config of a run: recipe, then YAML file, then flags.

Each part owns its settings. Users see them as one flat list of keys.
"""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field
from typing import Any, Generic, Literal, TypeVar

from pydantic import NonNegativeInt, PositiveInt
from pydantic.fields import FieldInfo

from datasets_ingest import uris
from datasets_ingest.documents import read_yaml
from datasets_ingest.errors import GeosemiError, suggest
from geosemi.feed.patches import PatchFeedConfig
from geosemi.feed.sampler import FeedConfig
from geosemi.inference.patches.runner import ScoringConfig
from geosemi.inference.sliding import PredictConfig
from geosemi.methods import CLASSIFIERS, SEGMENTERS
from geosemi.methods.base import Method
from geosemi.methods.optimisation import OptimiserConfig
from geosemi.methods.patches.base import ClassifierConfig
from geosemi.methods.segmentation import SegmentationConfig
from geosemi.settings import DataConfig, DeviceConfig, Settings, Uri, refuse_unknown
from geosemi.training.loop import LoopConfig

Profile = Literal["paper", "cpu"]


class Choice(Settings):
    profile: Profile | None = None
    """Default: paper where the cluster has, or can scale up to, GPUs, else cpu."""
    method: str | None = None
    """How the network learns."""


class WeightsConfig(Settings):
    pretrained: bool = True
    """Start --encoder from pretrained weights: those of --weights, else those on the hub."""
    weights: Uri | None = None
    """A .safetensors or .pth file with the weights of the timm network."""


class StartConfig(WeightsConfig):
    fine_tune: Uri | None = None
    """A saved geosemi model to start from. Its network is kept; its classes may change."""


class ComputeConfig(DeviceConfig):
    readers: PositiveInt | None = None
    """Ray Data tasks that read for each worker. Default: from the spare CPUs."""
    max_restarts: NonNegativeInt = 3
    """How often training restarts after a worker fails, without reaching a new checkpoint."""
    compile: bool = False
    """Train through torch.compile. It takes minutes to start, and is meant for long GPU runs."""


# Where the data is and what it runs on may change when a run resumes. Nothing else.
FREE_ON_RESUME = {*DataConfig.fields(), *ComputeConfig.fields(), "accumulate", "max_rollbacks"}

Options = TypeVar("Options", bound=SegmentationConfig | ClassifierConfig, covariant=True)
Feeding = TypeVar("Feeding", bound=FeedConfig | PatchFeedConfig, covariant=True)
Predicting = TypeVar("Predicting", bound=PredictConfig | ScoringConfig, covariant=True)


@dataclass(frozen=True)
class Config(Generic[Options, Feeding, Predicting]):
    choice: Choice
    options: Options
    feed: Feeding
    loop: LoopConfig
    predict: Predicting
    start: WeightsConfig = field(default_factory=WeightsConfig)
    source: DataConfig = field(default_factory=DataConfig)
    compute: ComputeConfig = field(default_factory=ComputeConfig)
    # It travels with the config, since workers do not know the methods that a user has registered.
    method_type: type[Method[Any]] = Method  # type: ignore[type-abstract]

    @property
    def method(self) -> str:
        return str(self.choice.method)

    def flat(self, only_set: bool = False) -> dict[str, Any]:
        """The settings that have an effect, or those that a recipe has set."""
        unused = {} if only_set else self.unused()
        return {
            key: value
            for part in vars(self).values()
            if isinstance(part, Settings)
            for key, value in part.model_dump(exclude_none=True, exclude_unset=only_set).items()
            if key not in unused
        }

    def unused(self) -> dict[str, str]:
        """The keys that the other settings leave without effect, each with the reason."""
        unused = self.options.unused() | self.feed.unused()
        if isinstance(self.options, ClassifierConfig) and not self.options.unlabelled:
            unused |= dict.fromkeys(("borrow", "borrow_classes"), "no unlabelled patch is used")
        if isinstance(self.start, StartConfig) and self.start.fine_tune:
            return unused | dict.fromkeys(("pretrained", "weights"), "--fine-tune has the weights")
        if not self.options.encoder:
            return unused | dict.fromkeys(("pretrained", "weights"), "there is no --encoder")
        needless = () if self.start.pretrained else ("weights", "freeze_norm")
        return unused | dict.fromkeys(needless, "--no-pretrained is set")

    def check(self) -> None:
        self.options.check()
        self.feed.check()
        batch, workers = self.feed.batch_size, self.compute.workers or 1
        if batch % workers:
            raise GeosemiError(
                f"A batch of {batch} cannot be shared evenly between {workers} workers. Make "
                "--batch-size a multiple of --workers."
            )
        if isinstance(self.options, OptimiserConfig) and self.options.accumulate > batch // workers:
            raise GeosemiError(
                f"--accumulate {self.options.accumulate} splits each worker's share of the batch, "
                f"which is only {batch // workers}. Lower it, or raise --batch-size."
            )

    def differences(self, other: "TrainConfig") -> list[str]:
        mine, theirs = self.flat(), other.flat()
        fixed = (mine.keys() | theirs.keys()) - FREE_ON_RESUME
        changed = sorted(key for key in fixed if mine.get(key) != theirs.get(key))
        return [f"{key} is {theirs.get(key)} there and {mine.get(key)} here" for key in changed]


TrainConfig = Config[Any, Any, Any]
SegmentationRun = Config[SegmentationConfig, FeedConfig, PredictConfig]
ClassificationRun = Config[ClassifierConfig, PatchFeedConfig, ScoringConfig]


@dataclass(frozen=True)
class Task:
    """The methods, and the kinds of settings, of segmentation or of classification."""

    methods: Mapping[str, type[Method[Any]]]
    start: type[Settings]
    feed: type[Settings]
    predict: type[Settings]

    @property
    def _parts(self) -> dict[str, type[Settings]]:
        return {
            "source": DataConfig,
            "choice": Choice,
            "start": self.start,
            "loop": LoopConfig,
            "feed": self.feed,
            "predict": self.predict,
            "compute": ComputeConfig,
        }

    @property
    def _owners(self) -> tuple[type[Settings], ...]:
        return (*self._parts.values(), *(method.config_type for method in self.methods.values()))

    def typed(self, key: str, value: Any) -> Any:
        """One setting's value, checked, and as a config would hold it."""
        owner = next(settings for settings in self._owners if key in settings.fields())
        return owner.parse({key: value}).model_dump()[key]

    def settings(self) -> dict[str, FieldInfo]:
        fields: dict[str, FieldInfo] = {}
        for settings in self._owners:
            # A method that only changes a default does not describe the key again.
            fields |= {key: info for key, info in settings.fields().items() if key not in fields}
        return fields | {
            "method": FieldInfo(default=None, description=f"{', '.join(self.methods)}.")
        }

    def parse(self, values: Mapping[str, Any]) -> TrainConfig:
        if (method := values["method"]) not in self.methods:
            raise GeosemiError(f"There is no method {method}. {suggest(method, self.methods)}")
        types = self._parts | {"options": self.methods[method].config_type}
        parts: dict[str, Any] = {name: part.parse(values) for name, part in types.items()}
        return Config(**parts, method_type=self.methods[method])


SEGMENTATION = Task(SEGMENTERS, StartConfig, FeedConfig, PredictConfig)
CLASSIFICATION = Task(CLASSIFIERS, WeightsConfig, PatchFeedConfig, ScoringConfig)


@dataclass(frozen=True)
class Recipe:
    name: str
    task: Task
    profiles: Mapping[Profile, TrainConfig]
    follow: Callable[[Mapping[str, Any]], Mapping[str, Any]]  # defaults that depend on settings
    generate: Callable[[str], None]  # writes stand-in data to a folder
    generated_defaults: Mapping[str, Any]  # a short run, since that data teaches little
    with_encoder: Mapping[str, Any] = field(default_factory=dict)  # defaults, given --encoder
    search: Mapping[str, str] = field(default_factory=dict)  # what a sweep tries unless told

    def configure(self, given: Mapping[str, Any], default_profile: Profile) -> TrainConfig:
        config = self.merge(given, default_profile)
        self.refuse_idle(given.keys() - config.flat().keys(), config)
        return config

    def merge(self, given: Mapping[str, Any], default_profile: Profile) -> TrainConfig:
        """Passes over settings that have no effect."""
        task = self.task
        refuse_unknown(given, task.settings())
        profile = self.profiles[Choice.parse(given).profile or default_profile].flat(only_set=True)
        profile |= self.with_encoder if "encoder" in given else {}
        chosen = {**({} if "data" in given else self.generated_defaults), **given}
        following = self.follow(task.parse(profile | chosen).flat())
        config = task.parse({**profile, **following, **chosen})
        config.check()
        return config

    def refuse_idle(self, keys: Iterable[str], config: TrainConfig) -> None:
        unused, task = config.unused(), self.task
        for key in sorted(keys):
            if key in unused:
                raise GeosemiError(f"The setting {key} has no effect: {unused[key]}. Leave it out.")
            others = [name for name, m in task.methods.items() if key in m.config_type.fields()]
            raise GeosemiError(
                f"The method {config.method} has no setting {key}. Leave it out, or use --method "
                f"{' or '.join(others)}."
            )


def setting_key(name: str) -> str:
    return name.replace("-", "_").rstrip("_")  # Python spells lambda as lambda_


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
        setting_key(key): value
        for layer in layers
        for key, value in layer.items()
        if value not in (None, "null", "~")
    }
