"""The one config of a run. Each part owns its settings; users see one flat list of keys."""

from dataclasses import dataclass, field
from typing import Annotated, Any, Generic, Literal, TypeVar

import torch
from pydantic import BeforeValidator

from datasets_ingest.errors import GeosemiError
from geosemi.feed.patches import PatchFeedConfig
from geosemi.feed.sampler import FeedConfig
from geosemi.inference.classification.predictor import ScoringConfig
from geosemi.inference.segmentation.sliding_window import PredictConfig
from geosemi.methods.base import Method
from geosemi.methods.classification.base import ClassifierConfig
from geosemi.methods.encoders import EncoderConfig
from geosemi.methods.optimisation import OptimiserConfig
from geosemi.methods.segmentation.base import SegmentationConfig
from geosemi.nets.precision import choose_dtype
from geosemi.settings import ComputeConfig, DataConfig, Settings, Uri, WeightsConfig
from geosemi.training.loop import LoopConfig

Profile = Literal["paper", "cpu"]


def _gpu_is_paper(name: object) -> object:
    return "paper" if name == "gpu" else name


class Selection(Settings):
    HELP_GROUP = "Compute"

    profile: Annotated[Profile, BeforeValidator(_gpu_is_paper)] | None = None
    """The set of defaults. Default: cpu, unless there are GPUs or the cluster can scale up to
    some."""
    method: str | None = None
    """The training method."""


class InitConfig(WeightsConfig):
    HELP_GROUP = "Network"

    init_from: Uri | None = None
    """A saved geosemi model to fine-tune. Its architecture is kept; its classes may change."""


# The settings that may change when a run resumes: where the data is, and what it runs on.
FREE_ON_RESUME = {*DataConfig.fields(), *ComputeConfig.fields(), "accumulate", "max_rollbacks"}

# Those of them that belong to one command, and that a resumed run does not inherit.
PLACEMENT = {"engine", "device", "workers"}

# Those that only a training loop reads.
_OF_THE_LOOP = {*LoopConfig.fields(), "batch_size", "window", "augment", "class_sampling"}
_OF_THE_LOOP = (_OF_THE_LOOP | {"init_from", "readers", "compile", "compress_gradients"}) - {
    "val_megapixels"
}

MethodConfigT = TypeVar("MethodConfigT", bound=EncoderConfig, covariant=True)
FeedConfigT = TypeVar("FeedConfigT", bound=FeedConfig | PatchFeedConfig, covariant=True)
PredictConfigT = TypeVar("PredictConfigT", bound=PredictConfig | ScoringConfig, covariant=True)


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

    @property
    def has_short_steps(self) -> bool:
        """Whether it trains one of the `cpu` profile's small networks in bfloat16."""
        settings = self.flat()
        is_small = settings.get("arch", "fpn").startswith("fpn") and settings["profile"] == "cpu"
        dtype = choose_dtype(settings["precision"], torch.device("cpu"))
        has_encoder = getattr(self.method_config, "trained_encoder", None)
        return is_small and not has_encoder and dtype == torch.bfloat16

    @property
    def has_loop(self) -> bool:
        return self.method_type.has_loop

    @property
    def extra_sources(self) -> list[str]:
        """The data sets of --extra-unlabelled, if the method uses unlabelled patches."""
        return [uri for uri in self.flat().get("extra_unlabelled", "").split(",") if uri]

    def flat(self, only_set: bool = False) -> dict[str, Any]:
        """Return the settings that have an effect, or those that a recipe has set."""
        unused = {} if only_set else self.unused()
        return {
            key: value
            for part in vars(self).values()
            if isinstance(part, Settings)
            for key, value in part.model_dump(exclude_none=True, exclude_unset=only_set).items()
            if key not in unused
        }

    def unused(self) -> dict[str, str]:
        """Return the keys that the other settings leave without effect, each with the reason."""
        unused = self.method_config.unused() | self.feed.unused()
        if isinstance(self.method_config, ClassifierConfig) and not self.method_config.unlabelled:
            unused |= dict.fromkeys(
                ("extra_unlabelled", "extra_classes"), "no unlabelled patch is used"
            )
        if not self.has_loop:
            unused |= dict.fromkeys(_OF_THE_LOOP, f"{self.method} takes no training steps")
        is_inherited = isinstance(self.init, InitConfig) and self.init.init_from
        if is_inherited and self.method_config.encoder == self.method_config.trained_encoder:
            return unused | dict.fromkeys(("pretrained", "weights"), "--init-from has the weights")
        if not self.method_config.encoder or "encoder" in unused:
            return dict.fromkeys(("pretrained", "weights"), "there is no --encoder") | unused
        needless = () if self.init.pretrained else ("weights", "peer_weights", "freeze_norm")
        return unused | dict.fromkeys(needless, "--no-pretrained is set")

    def check(self) -> None:
        self.method_config.check()
        self.feed.check()
        self.compute.check()
        if self.has_loop:
            check_batch(self.method_config, self.feed.batch_size, self.compute.workers or 1)


def check_batch(options: Settings, batch: int, workers: int) -> None:
    if batch % workers:
        raise GeosemiError(
            f"A batch of {batch} cannot be shared evenly between {workers} workers. Make "
            "--batch-size a multiple of --workers."
        )
    if isinstance(options, OptimiserConfig) and options.accumulate > batch // workers:
        raise GeosemiError(
            f"--accumulate {options.accumulate} splits each worker's share of the batch, which is "
            f"only {batch // workers}. Lower it, or raise --batch-size."
        )
    if isinstance(options, SegmentationConfig):
        windows = batch // workers // options.accumulate
        if windows < options.fewest_windows:
            raise GeosemiError(
                f"--arch {options.arch} needs {options.fewest_windows} windows in each pass, but "
                f"has {windows}. Raise --batch-size, or lower --accumulate."
            )


TrainConfig = Config[Any, Any, Any]
SegmentationRun = Config[SegmentationConfig, FeedConfig, PredictConfig]
ClassificationRun = Config[ClassifierConfig, PatchFeedConfig, ScoringConfig]
