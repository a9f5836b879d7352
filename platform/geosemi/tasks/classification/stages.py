"""Runs the later stages of a classification method, on the run's data and workers."""

import logging
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, TypeVar

from numpy.typing import NDArray

from datasets_ingest.storage import uris
from datasets_ingest.stores.patches import Indices
from geosemi.engine.trainer import Trainer
from geosemi.figures.charts import draw_curves
from geosemi.inference.classification.inputs import Preprocessor
from geosemi.inference.classification.model import ClassifierModel
from geosemi.inference.classification.predictor import Predictor
from geosemi.methods.base import Method
from geosemi.methods.classification.base import ClassifierConfig
from geosemi.methods.classification.stages import Extractor
from geosemi.nets.blocks import Weights
from geosemi.nets.classifier import Classifier, ClassifierSpec
from geosemi.tasks.classification.batch_inference import StoreInput
from geosemi.tasks.classification.predictor_pool import PredictorPool
from geosemi.tasks.classification.task import ClassificationTask, initial_weights

logger = logging.getLogger(__name__)

T = TypeVar("T")
_VALIDATIONS = 15


@dataclass(frozen=True)
class TaskStages:
    """Implements `Stages`."""

    task: ClassificationTask
    trainer: Trainer

    @property
    def spec(self) -> ClassifierSpec:
        return self.task.card(step=0).network

    @property
    def seed(self) -> int:
        return self.task.config.feed.seed

    @property
    def labels(self) -> NDArray[Any]:
        return self.task.view.store.labels[self.task.split_indices.labelled]

    def cached(self, name: str, compute: Callable[[], Weights]) -> Weights:
        checkpoints = self.trainer.run.stage_checkpoints(name)
        if saved := checkpoints.load_latest():
            logger.info(f"The {name} stage has finished already.")
        else:
            checkpoints.save(0, saved := {"weights": compute()})
        return dict(saved["weights"])

    def train(
        self,
        name: str,
        method: type[Method[Any]],
        config: ClassifierConfig,
        steps: int,
        batch_size: int | None,
    ) -> Weights:
        task, main = self.task, self.task.config
        every = max(min(steps, 50), steps // _VALIDATIONS)
        timing = {"steps": steps, "val_every": every, "checkpoint_every": every, "patience": 0}
        stage = replace(
            main,
            method_type=method,
            method_config=config,
            loop=main.loop.model_copy(update=timing),
            feed=main.feed.model_copy(update={"batch_size": batch_size or main.feed.batch_size}),
        )
        weights = initial_weights(stage, task.view, task.ranges, self.trainer.pretrained)
        start = task.start._replace(weights=weights)
        task = replace(task, config=stage, start=start, extra=())
        state = self.trainer.fit(task, name)
        curves = self.trainer.run.path(f"figures/curves_{name}.png")
        uris.write_bytes(curves, draw_curves(state["history"]))
        return dict(state["best"]["weights"])

    def map_labelled(
        self, label: str, network: Classifier, work: Callable[[Extractor, NDArray[Any], int], T]
    ) -> list[T]:
        config, view = self.task.config, self.task.view
        card = replace(self.task, final_spec=network.spec).card(step=0)
        patches = StoreInput(view, Preprocessor(card, view.bands, None))
        model = ClassifierModel(card, network, {})
        pool = PredictorPool(model, config.predict, config.compute, self.trainer.executor)
        chunks = patches.chunks(self.task.split_indices.labelled)
        return pool.map(label, partial(_on_chunk, patches, work), chunks)


def _on_chunk(
    patches: StoreInput, work: Callable[..., T], predictor: Predictor, chunk: Indices
) -> T:
    return work(predictor, patches.read(chunk), int(chunk[0]))
