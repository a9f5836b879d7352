"""OUT: the files of one run, and whether a command may continue it."""

import fcntl
import os
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Annotated, Any, ClassVar

import yaml
from pydantic import Field

from datasets_ingest.errors import GeosemiError
from datasets_ingest.schema.file_names import RUN_MARKER, SWEEP_MARKER
from datasets_ingest.storage import uris
from datasets_ingest.storage.documents import Document
from geosemi.recipes.config import TrainConfig
from geosemi.recipes.recipe import Recipe
from geosemi.training.checkpoints import Checkpoints

CONFIG = "config.yaml"
LOG = "ray.log"
SAMPLES = "figures/samples"
_OUTPUTS = (
    RUN_MARKER,
    SWEEP_MARKER,
    CONFIG,
    "metrics.json",
    "model/",
    "checkpoints/",
    "figures/",
    "predictions/",
)


class RunRecord(Document):
    """Its version is that of the whole folder."""

    FORMAT: ClassVar[str] = "geosemi-run"
    VERSION: ClassVar[int] = 1

    recipe: str
    settings: dict[str, Any]
    data_fingerprint: str
    mlflow_run: Annotated[str, Field(pattern=r"^\w+$")]


class RunDir:
    def __init__(self, uri: str) -> None:
        self.uri = uri
        self.checkpoints = Checkpoints(self.path("checkpoints"))
        files = files_of("run", uri, RUN_MARKER)
        self.record = RunRecord.read(self.path(RUN_MARKER)) if RUN_MARKER in files else None

    def path(self, name: str) -> str:
        return uris.join(self.uri, name)

    def check_config(self, recipe: Recipe, config: TrainConfig) -> None:
        if self.record:
            differences = config.differences(recipe.configure(self.record.settings, "cpu"))
            if self.record.recipe != recipe.name:
                differences.insert(0, f"the recipe there is {self.record.recipe}")
            if differences:
                raise GeosemiError(
                    f"{self.uri} holds a run with another config: {'; '.join(differences[:5])}. "
                    f"Choose another --out, or resume with --config {self.path(CONFIG)}."
                )

    def check_data(self, source: str, fingerprint: str) -> None:
        if self.record:
            check_same_data(self.uri, source, fingerprint, self.record.data_fingerprint)

    def write_record(
        self, recipe: Recipe, config: TrainConfig, fingerprint: str, mlflow_run: str
    ) -> None:
        settings = config.flat()
        self.record = RunRecord(
            recipe=recipe.name,
            settings=settings,
            data_fingerprint=fingerprint,
            mlflow_run=mlflow_run,
        )
        self.record.write(self.path(RUN_MARKER))
        write_config(self.path(CONFIG), recipe, settings)


def sample_picture(folder: str, step: int) -> str:
    return uris.join(folder, f"step-{step:08d}.png")


def files_of(
    kind: str, uri: str, marker: str, outputs: tuple[str, ...] = ()
) -> dict[str, uris.Entry]:
    """Raises if, without its `marker`, the folder has files that a run or sweep would write."""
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


def check_same_data(out: str, source: str, fingerprint: str, recorded: str) -> None:
    if fingerprint != recorded:
        raise GeosemiError(
            f"{out} holds a run on other data: the pixels, labels or splits of {source} differ. "
            "Choose another --out."
        )


@contextmanager
def locked(uri: str) -> Iterator[None]:
    """Against a second command on this machine. S3 has no lock that a kill would release."""
    if uris.is_remote(uri):
        yield
        return
    with uris.storage_errors(uri):
        os.makedirs(uri, exist_ok=True)
        folder = os.open(uri, os.O_RDONLY)
    try:
        try:
            fcntl.flock(folder, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            raise GeosemiError(
                f"Another command is training into {uri}. Wait, or choose another --out."
            ) from None
        yield
    finally:
        os.close(folder)
