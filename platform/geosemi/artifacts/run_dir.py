"""The folder of one run, and the rule by which a command may resume it."""

import json
from collections.abc import Mapping, Sequence
from contextlib import AbstractContextManager
from typing import Annotated, Any, ClassVar

import yaml
from pydantic import BeforeValidator, Field

from datasets_ingest.errors import GeosemiError
from datasets_ingest.schema.file_names import RUN_MARKER, SWEEP_MARKER
from datasets_ingest.schema.legend import Legend, default_colour
from datasets_ingest.storage import uris
from datasets_ingest.storage.documents import Document
from datasets_ingest.storage.locks import folder_lock
from geosemi.artifacts.data_identity import DataIdentity
from geosemi.artifacts.metrics_file import METRICS, SCORED_MODEL, Report, read_report
from geosemi.inference.model_files import CARD
from geosemi.recipes.config import FREE_ON_RESUME, PLACEMENT, TrainConfig
from geosemi.recipes.recipe import Recipe
from geosemi.recipes.upgrades import upgraded
from geosemi.settings import DataConfig, reject_unknown
from geosemi.training.checkpoints import Checkpoints

CONFIG = "config.yaml"
LOG = "ray.log"
SAMPLES = "figures/samples"
REVIEW_FILE = "labels_review.gpkg"
_OUTPUTS = (
    RUN_MARKER,
    SWEEP_MARKER,
    CONFIG,
    "metrics.json",
    "report.html",
    REVIEW_FILE,
    "model/",
    "model.footprints.json",
    f"{SCORED_MODEL}/",
    "checkpoints/",
    "figures/",
    "predictions/",
)


StoredSettings = Annotated[dict[str, Any], BeforeValidator(lambda stored: upgraded(stored))]


class RunRecord(Document):
    """The record of a run. Its version is that of the whole folder."""

    FORMAT: ClassVar[str] = "geosemi-run"
    VERSION: ClassVar[int] = 3

    recipe: str
    settings: StoredSettings
    data_fingerprint: str
    mlflow_run: Annotated[str, Field(pattern=r"^\w+$")]
    valid_pixels: int | None = None
    weak_labels: str | None = None


class RunDir:
    def __init__(self, uri: str) -> None:
        self.uri = uri
        files = files_of("run", uri, RUN_MARKER)
        self.record = RunRecord.read(self.path(RUN_MARKER)) if RUN_MARKER in files else None

    def path(self, name: str) -> str:
        return uris.join(self.uri, name)

    def checkpoints(self, stage: str) -> Checkpoints:
        return Checkpoints(self.path(f"checkpoints/{stage}".rstrip("/")))

    def stages(self) -> set[str]:
        """Name the stages that have checkpoints. The main one has an empty name."""
        return {path.rpartition("/")[0] for path in uris.list_files(self.path("checkpoints"))}

    def metrics(self) -> Report[Any] | None:
        """Read the final scores, which only a finished run has."""
        return read_report(self.path(METRICS)) if uris.find_file(self.path(METRICS)) else None

    def resumed_config(self, recipe: Recipe, given: Mapping[str, Any]) -> TrainConfig:
        """Return the recorded config, with those of the `given` settings that may change.

        Raises if another one differs from the record.
        """
        assert self.record
        recorded = self.record.settings
        if self.record.recipe != recipe.name:
            self._refuse([f"the recipe there is {self.record.recipe}"])
        reject_unknown(given, recipe.task.settings())
        given = {key: recipe.task.typed(key, value) for key, value in given.items()}
        there = recipe.restore(recorded).flat()
        # --no-pretrained declines the default encoder, and the record then has neither.
        idle = set() if "encoder" in there or given.get("pretrained") else {"pretrained"}
        if changed := sorted(
            k for k in given.keys() - FREE_ON_RESUME - idle if given[k] != there.get(k)
        ):
            self._refuse([f"{k} is {there.get(k)} there and {given[k]} here" for k in changed])
        # The options for reading raw files go with their data, and a store takes none.
        has_moved = given.get("data") not in (None, recorded.get("data"))
        dropped = PLACEMENT | (DataConfig.fields().keys() if has_moved else set())
        return recipe.restore({k: v for k, v in recorded.items() if k not in dropped} | given)

    def _refuse(self, differences: Sequence[str]) -> None:
        raise GeosemiError(
            f"{self.uri} holds a run with another config: {'; '.join(differences[:5])}. Choose "
            "another --out, or leave those settings out to resume it."
        )

    def write_record(
        self, recipe: Recipe, config: TrainConfig, data: DataIdentity, mlflow_run: str
    ) -> None:
        settings = config.flat()
        self.record = RunRecord(
            recipe=recipe.name,
            settings=settings,
            data_fingerprint=data.fingerprint,
            valid_pixels=data.valid_pixels,
            weak_labels=data.weak_labels,
            mlflow_run=mlflow_run,
        )
        self.record.write(self.path(RUN_MARKER))
        write_config(self.path(CONFIG), recipe, settings)


def check_same_classes(out: str, legend: Legend) -> None:
    """Raise if a finished run's model names or colours its classes otherwise than the data now."""
    if not (uris.find_file(out, METRICS) and uris.find_file(out, "model", CARD)):
        return
    saved = Legend.model_validate(
        json.loads(uris.read_bytes(uris.join(out, "model", CARD)))["legend"]
    )
    for index, (then, now) in enumerate(zip(saved.classes, legend.classes, strict=False)):
        if then.name != now.name or now.colour not in (
            then.colour,
            default_colour(index),
            default_colour(now.value - 1),
        ):
            raise GeosemiError(
                f"{out} holds a finished run with other classes: {then.value} is {then.name} "
                f"({then.colour}) there, and {now.name} ({now.colour}) here. Choose another --out."
            )


def sample_picture(folder: str, step: int) -> str:
    return uris.join(folder, f"step-{step:08d}.png")


def files_of(
    kind: str, uri: str, marker: str, outputs: tuple[str, ...] = ()
) -> dict[str, uris.Entry]:
    """List a folder, and raise if it lacks `marker` but has files that a run would write."""
    uris.check_writable(uri)
    if uris.find_file(uri):
        raise GeosemiError(f"{uri} is a file. Give --out a folder.")
    files = uris.list_files(uri)
    taken = [name for name in files if name.startswith((*_OUTPUTS, *outputs))]
    if taken and marker not in files:
        raise GeosemiError(
            f"{uri} holds {taken[0]}, but is not a geosemi {kind}. Choose another --out."
        )
    return files


def write_config(uri: str, recipe: Recipe, settings: Mapping[str, Any]) -> None:
    text = yaml.safe_dump(dict(settings), sort_keys=False, allow_unicode=True)
    uris.write_bytes(uri, f"# geosemi train {recipe.name}\n{text}".encode())


def locked(uri: str) -> AbstractContextManager[bool]:
    """Lock a run's or a sweep's folder against a second command."""

    def refuse() -> None:
        raise GeosemiError(
            f"Another command is training into {uri}. Wait, or choose another --out."
        )

    return folder_lock(uri, refuse)
