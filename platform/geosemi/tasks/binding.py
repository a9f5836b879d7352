"""The one place where the kind of store decides the task."""

from collections.abc import Sequence

from datasets_ingest.stores.patches import PatchStore
from datasets_ingest.stores.scenes import Store
from geosemi.engine.data import AnyStore
from geosemi.engine.initialisation import Sources
from geosemi.recipes.config import TrainConfig
from geosemi.tasks.classification.data import PatchData
from geosemi.tasks.classification.task import ClassificationTask
from geosemi.tasks.fitting import Task
from geosemi.tasks.segmentation.task import SegmentationTask


def make_task(config: TrainConfig, stores: Sequence[AnyStore], sources: Sources) -> Task:
    """Bind a config to its store. Any further stores hold extra unlabelled patches."""
    store, *others = stores
    if isinstance(store, Store):
        return SegmentationTask.of(config, store, sources)
    extra = [other for other in others if isinstance(other, PatchStore) and config.extra_sources]
    return ClassificationTask(config, PatchData.of(store, extra, config), sources.load(config))
