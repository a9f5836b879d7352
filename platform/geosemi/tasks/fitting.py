"""A fit, a refit and a cross-validation. Each wraps any method's `fit`."""

import logging
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, TypeVar

from geosemi.artifacts.metrics_file import Report
from geosemi.artifacts.run_dir import RunDir
from geosemi.engine.run import FolderRun
from geosemi.methods.base import Fit, T
from geosemi.methods.data import Data
from geosemi.methods.encoders import Pretrained
from geosemi.recipes.config import TrainConfig
from geosemi.runtime.executor import Executor
from geosemi.runtime.resources import TrainPlan

logger = logging.getLogger(__name__)


@dataclass(frozen=True)
class Task(ABC):
    """A config bound to its data: all that differs between segmentation and classification."""

    config: TrainConfig
    data: Data
    pretrained: Pretrained

    @abstractmethod
    def validate(self, module: Any, run: FolderRun) -> dict[str, float]:
        """Score a module on the validation data, under the names that a loop logs."""

    @abstractmethod
    def train(self, run: FolderRun, out: str) -> Report[Any]:
        """Do whatever the run has left to fit, and write the model and its results to `out`."""

    def training_data(self, run: FolderRun) -> Data:
        return self.data

    def run_in(
        self, folder: RunDir, executor: Executor, plan: TrainPlan, **listeners: Any
    ) -> FolderRun:
        return FolderRun(
            folder=folder,
            executor=executor,
            plan=plan,
            config=self.config,
            loop=self.config.loop,
            pretrained=self.pretrained,
            **listeners,
        )


AnyTask = TypeVar("AnyTask", bound=Task)


def fit_model(task: Task, run: FolderRun) -> Fit:
    fit = task.config.method_type.fit(task.config.method_config, task.training_data(run), run)
    if fit.curves or not task.data.may_validate:
        return fit
    scores = run.cached("scores", partial(task.validate, fit.module, run))  # no loop has logged any
    run.on_history(run.prefix, [(fit.step, {**fit.values, **scores})])
    return fit._replace(is_validated=True)


def refit(task: Task, first: Fit, run: FolderRun) -> Fit:
    """Fit to a task with more labels, with the settings that validation chose in the `first`."""
    logger.info("\nTraining again on all labels, for the saved model. --no-refit skips this.")
    options = task.config.method_config.model_copy(update=first.chosen)
    config, data = (
        replace(task.config, method_config=options),
        replace(task.data, may_validate=False),
    )
    return fit_model(replace(task, config=config, data=data), run.within("refit"))


def cross_validate(
    folds: Sequence[AnyTask], run: FolderRun, score: Callable[[AnyTask, Fit], T]
) -> list[T]:
    """Fit and score each fold in turn, so that only one model is held at a time."""
    return [
        score(fold, fit_model(fold, run.within(f"fold{number}")))
        for number, fold in enumerate(folds, 1)
    ]
