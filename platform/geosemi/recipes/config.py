"""The one config of a run. Each part owns its settings; users see one flat list of keys."""

from dataclasses import dataclass, field
from typing import Any, Generic, Literal, TypeVar

from pydantic import NonNegativeInt, PositiveInt

from datasets_ingest.errors import GeosemiError
from geosemi.feed.patches import PatchFeedConfig
from geosemi.feed.sampler import FeedConfig
from geosemi.inference.classification.predictor import ScoringConfig
from geosemi.inference.segmentation.sliding_window import PredictConfig
from geosemi.methods.base import Method
from geosemi.methods.classification.base import ClassifierConfig
from geosemi.methods.optimisation import OptimiserConfig
from geosemi.methods.segmentation.base import SegmentationConfig
from geosemi.settings import DataConfig, DeviceConfig, Settings, Uri
from geosemi.training.loop import LoopConfig

Profile = Literal["paper", "cpu"]


class Selection(Settings):
    profile: Profile | None = None
    """Default: paper where the cluster has, or can scale up to, GPUs, else cpu."""
    method: str | None = None
    """How the network learns."""


class WeightsConfig(Settings):
    pretrained: bool = True
    """Start --encoder from pretrained weights: those of --weights, else those on the hub."""
    weights: Uri | None = None
    """A .safetensors or .pth file with the weights of the timm network."""


class InitConfig(WeightsConfig):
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

MethodConfigT = TypeVar("Options", bound=SegmentationConfig | ClassifierConfig, covariant=True)
FeedConfigT = TypeVar("Feeding", bound=FeedConfig | PatchFeedConfig, covariant=True)
PredictConfigT = TypeVar("Predicting", bound=PredictConfig | ScoringConfig, covariant=True)


@dataclass(frozen=True)
class Config(Generic[MethodConfigT, FeedConfigT, PredictConfigT]):
    selection: Selection
    method_config: MethodConfigT
    feed: FeedConfigT
    loop: LoopConfig
    predict: PredictConfigT
    init: WeightsConfig = field(default_factory=WeightsConfig)
    source: DataConfig = field(default_factory=DataConfig)
    compute: ComputeConfig = field(default_factory=ComputeConfig)
    # It travels with the config, since workers do not know the methods that a user has registered.
    method_type: type[Method[Any]] = Method  # type: ignore[type-abstract]

    @property
    def method(self) -> str:
        return str(self.selection.method)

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
        unused = self.method_config.unused() | self.feed.unused()
        if isinstance(self.method_config, ClassifierConfig) and not self.method_config.unlabelled:
            unused |= dict.fromkeys(("borrow", "borrow_classes"), "no unlabelled patch is used")
        if isinstance(self.init, InitConfig) and self.init.fine_tune:
            return unused | dict.fromkeys(("pretrained", "weights"), "--fine-tune has the weights")
        if not self.method_config.encoder:
            return unused | dict.fromkeys(("pretrained", "weights"), "there is no --encoder")
        needless = () if self.init.pretrained else ("weights", "freeze_norm")
        return unused | dict.fromkeys(needless, "--no-pretrained is set")

    def check(self) -> None:
        self.method_config.check()
        self.feed.check()
        batch, workers = self.feed.batch_size, self.compute.workers or 1
        if batch % workers:
            raise GeosemiError(
                f"A batch of {batch} cannot be shared evenly between {workers} workers. Make "
                "--batch-size a multiple of --workers."
            )
        if (
            isinstance(self.method_config, OptimiserConfig)
            and self.method_config.accumulate > batch // workers
        ):
            raise GeosemiError(
                f"--accumulate {self.method_config.accumulate} splits each worker's share of the batch, "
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
