"""The stages of a fit, wherever they are kept and whatever runs them."""

import logging
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any, Self

from geosemi.methods.base import Fit, History, LoopMethod, State
from geosemi.methods.data import Data
from geosemi.methods.encoders import NetworkConfig, Pretrained
from geosemi.nets.blocks import Weights
from geosemi.samples import PseudoLabels
from geosemi.training.checkpoints import Checkpoints
from geosemi.training.job import LoopJob
from geosemi.training.loop import LoopConfig

logger = logging.getLogger(__name__)


@dataclass(frozen=True, kw_only=True)
class StagedRun(ABC):
    """What `MemoryRun` and `FolderRun` share of `Run`."""

    loop: LoopConfig = field(default_factory=LoopConfig)
    pretrained: Pretrained = field(default_factory=Pretrained)
    on_history: Callable[[str, History], None] = lambda stage, history: None
    prefix: str = ""  # of its stages' names
    known: Mapping[str, State] = field(default_factory=dict)  # stages that a sweep's trials share

    @property
    def steps(self) -> int:
        return self.loop.steps

    def within(self, name: str) -> Self:
        """Return the run of a further fit, such as a fold's, whose stages are its own."""
        return replace(self, prefix=self._named(name))

    def _named(self, stage: str) -> str:
        return "-".join(filter(None, (self.prefix, stage)))

    @abstractmethod
    def checkpoints(self, stage: str) -> Checkpoints: ...

    @abstractmethod
    def launch(self, job: LoopJob, stage: str) -> State:
        """Train from the stage's latest checkpoint to the end, and return the last one."""

    def cached(self, stage: str, compute: Callable[[], State]) -> State:
        checkpoints = self.checkpoints(self._named(stage))
        if not (saved := checkpoints.load_latest()):
            checkpoints.save(0, saved := self.known.get(stage) or compute())
        return saved

    def train(
        self,
        stage: str,
        method: type[LoopMethod[Any]],
        config: NetworkConfig,
        data: Data,
        unlabelled: int | PseudoLabels = 0,
        start: Weights | None = None,
        **loop: int,
    ) -> Fit:
        timing, stage = self.loop.model_copy(update=loop), self._named(stage)
        if not data.may_validate:  # a choice of step would flatter a fold's scores
            timing = timing.model_copy(update={"val_every": timing.steps, "patience": 0})
        if state := self.final_state(stage, timing):
            logger.info(f"{f'The {stage} stage' if stage else 'Training'} has finished already.")
        else:
            weights = start or self.pretrained.weights(config, data)
            state = self.launch(LoopJob(method, config, timing, data, unlabelled, weights), stage)
        best, history = state["best"], [(step, values) for step, values in state["history"]]
        self.on_history(stage, history)
        if state["step"] < timing.steps:
            logger.info(f"Validation stopped improving, so training ended at step {state['step']}.")
        if not stage and data.may_validate:
            logger.info(f"The model of step {best['step']} was best on validation.")
        network = config.make_network(data).eval()
        network.load_state_dict(best["weights"])
        return Fit(network, best["step"], {stage: history}, True, last=state["parts"]["network"])

    def final_state(self, stage: str, loop: LoopConfig) -> State | None:
        checkpoints = self.checkpoints(stage)
        if not loop.patience and loop.steps not in checkpoints.steps():
            return None  # no need to load one
        state = checkpoints.load_latest()
        return state if state and loop.is_finished(state["step"], state["best"]) else None
