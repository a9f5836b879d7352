"""Runs the stages around a segmentation method's main one, on the run's data and workers."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any, Literal

from torch import nn

from datasets_ingest.schema.manifest import Bands
from geosemi.engine.trainer import Trainer
from geosemi.feed.pseudo_labelled import PseudoLabels
from geosemi.feed.sampler import class_pixels, labelled_areas, unlabelled_areas
from geosemi.feed.tiling import choose_windows
from geosemi.methods.segmentation.held_out import confusion_of, predict_held_out
from geosemi.methods.segmentation.stages import Module, T, Teacher, Window
from geosemi.metrics.segmentation import score
from geosemi.nets.ensemble import segmenter_of
from geosemi.nets.segmenter import Segmenter
from geosemi.tasks.segmentation.window_pass import WindowPass

if TYPE_CHECKING:
    from geosemi.tasks.segmentation.task import SegmentationTask


@dataclass(frozen=True)
class TaskStages:
    """Implements `Stages`."""

    task: "SegmentationTask"
    trainer: Trainer
    parent: str  # the stage that these belong to: empty, or a fold

    @property
    def bands(self) -> Bands:
        return self.task.start.bands

    @property
    def class_counts(self) -> Sequence[int]:
        return class_pixels(labelled_areas(self.task.store.manifest, self.task.config.feed))

    @property
    def seed(self) -> int:
        return self.task.config.feed.seed

    @property
    def may_validate(self) -> bool:
        return not self.task.config.feed.folds and bool(self.task.store.manifest.scorable("val"))

    @property
    def _pass(self) -> WindowPass:
        return WindowPass(self.task.store, self.task.config, self.trainer.executor)

    def _stage(self, name: str) -> str:
        return f"{self.parent}-{name}" if self.parent else name

    def frozen_encoder(self) -> tuple[nn.Module, list[int]]:
        return self.trainer.pretrained.frozen_encoder(self.bands, self.task.config)

    def saved_teacher(self) -> Teacher:
        model = self.trainer.pretrained.teacher
        assert model
        network, student = segmenter_of(model.network), self.task.network_spec
        start = network.state_dict() if network and network.spec == student else None
        same_scale = model.card.bands == self.bands
        return Teacher(model.network, model.card.bands, start if same_scale else None)

    def cached(self, name: str, compute: Callable[[], dict[str, Any]]) -> dict[str, Any]:
        checkpoints = self.trainer.run.stage_checkpoints(self._stage(name))
        if not (saved := checkpoints.load_latest()):
            checkpoints.save(0, saved := compute())
        return saved

    def map_windows(
        self,
        label: str,
        split: Literal["labeled", "val"],
        module: Module,
        work: Callable[[Module, Window], T],
        megapixels: float | None = None,
    ) -> list[T]:
        config, manifest = self.task.config, self.task.store.manifest
        budget = megapixels or config.loop.val_megapixels
        if split == "val":
            windows = choose_windows(manifest, manifest.scorable("val"), True, budget)
        else:  # every class must get in, however rare
            areas = labelled_areas(manifest, config.feed)
            windows = choose_windows(manifest, areas, True, budget, self.seed, class_sampling=1)
        return self._pass.map(label, windows, self.bands, module, work)

    def train_supervised(self, share: float) -> Segmenter:
        task, loop = self.task, self.task.config.loop
        steps = max(1, round(share * loop.steps))
        loop = loop.model_copy(update={"steps": steps, "val_every": steps, "patience": 0})
        stage = replace(task, config=replace(task.config, loop=loop), is_taught=True)
        return task.network_of(self.trainer.fit(stage, self._stage("supervised")))

    def pseudo_label(self, teacher: Teacher) -> PseudoLabels | None:
        """Map some unlabelled imagery with the teacher, if there is any and it is wanted."""
        manifest = self.task.store.manifest
        areas, budget = unlabelled_areas(manifest), self.task.config.flat()["unlabelled_megapixels"]
        if not (areas and budget):
            return None
        windows = choose_windows(manifest, areas, False, budget, self.seed)

        def compute() -> dict[str, Any]:
            return {"labels": self._pass.pseudo_label(windows, teacher.bands, teacher.module)}

        return PseudoLabels(windows, self.cached("pseudo-labels", compute)["labels"].numpy())

    def finish_without_steps(self, module: nn.Module) -> None:
        """Write the last checkpoint of a method that has no loop, with its validation score."""
        manifest, values = self.task.store.manifest, {}
        if manifest.scorable("val"):
            found = predict_held_out(module, self)
            scores = score(confusion_of(found["log_p"], found["labels"]), manifest.legend)
            values = {"val_windows/oa": scores.oa, "val_windows/miou": scores.miou}
        best = {"step": 1, "score": values.get("val_windows/miou", 0)}
        state = {"step": 1, "history": [(1, values)], "best": best}
        self.trainer.run.stage_checkpoints(self.parent).save(1, state)
