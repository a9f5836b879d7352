"""One MLflow run, which a resumed training run continues."""

import copy
import io
import json
import os
import re
import tempfile
import time
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from zipfile import ZIP_DEFLATED, ZipFile

import mlflow.pyfunc
from mlflow import MlflowClient
from mlflow.entities import (
    Dataset,
    DatasetInput,
    InputTag,
    LoggedModelOutput,
    Metric,
    Param,
    Run,
    RunTag,
)
from mlflow.exceptions import MlflowException, RestException
from PIL import Image

from datasets_ingest.errors import GeosemiError
from geosemi.tracking.database import artifacts_beside, ensure_database
from geosemi.tracking.server import TrackingServer, page

_OPENER = """import os, sys
sys.path.insert(0, os.path.join(os.path.dirname(__file__), "geosemi.zip"))
from geosemi.inference.pyfunc import _load_pyfunc
"""
# Without it, MLflow's UI opens an experiment on its pages for language models.
_TRAINING_EXPERIMENT = {"mlflow.experimentKind": "custom_model_development"}


def _failure(server: TrackingServer, error: Exception) -> GeosemiError:
    """Convert an error of MLflow's into a message.

    MLflow passes on the errors of requests, SQLAlchemy and boto3.

    Only a server's own explanation is shown: the others' text can hold the URI with a password.
    """
    if isinstance(error, GeosemiError):
        return error
    code = error.error_code if isinstance(error, MlflowException) else type(error).__name__
    if code == "UNAUTHENTICATED" or "error code 401" in str(error):
        return server.failure("it wants MLFLOW_TRACKING_USERNAME and MLFLOW_TRACKING_PASSWORD")
    if "Invalid Host header" in str(error):
        return server.failure("its --allowed-hosts lacks this name")
    if isinstance(error, RestException) and (said := error.json.get("message")):
        return server.failure(f"{code}: {re.sub(r'://[^/ ]*@', '://', said.splitlines()[0])[:300]}")
    unanswered = "API request to" in str(error) and code == "INTERNAL_ERROR"
    return server.failure("no answer" if unanswered else code)


def _connect(server: TrackingServer) -> MlflowClient:
    if server.database:
        ensure_database(server.database)
    return MlflowClient(server.uri, server.uri)


def check_login(server: TrackingServer) -> None:
    try:
        _connect(server).search_experiments(max_results=1)
    except Exception as error:
        raise _failure(server, error) from error


def latest_runs_path(server: TrackingServer) -> str:
    """Return the page of the newest run's experiment.

    From the list of all, MLflow opens its LLM view.
    """
    try:
        client = _connect(server)
        runs = client.search_runs(
            [e.experiment_id for e in client.search_experiments()], max_results=1
        )
    except Exception as error:
        raise _failure(server, error) from error
    return f"experiments/{runs[0].info.experiment_id}/runs" if runs else "experiments"


class Tracker:
    """One MLflow run. It uses only MLflow's client, so the caller's active run is left alone."""

    def __init__(self, server: TrackingServer, experiment: str) -> None:
        self.server = server
        self._logged: dict[str, int] | None = {}  # the last step of each metric, if known
        self.run_id = ""
        with self._mlflow_errors():
            self._client = _connect(server)
            self._experiment = self._find_experiment(
                os.environ.get("MLFLOW_EXPERIMENT_NAME") or experiment
            )

    @contextmanager
    def _mlflow_errors(self) -> Iterator[None]:
        try:
            yield
        except Exception as error:
            self._logged = None  # a request without an answer may still have arrived
            raise _failure(self.server, error) from error

    def _find_experiment(self, name: str) -> str:
        if not self._client.get_experiment_by_name(name):
            database = self.server.database
            artifacts = artifacts_beside(database).as_uri() if database else None
            try:
                self._client.create_experiment(name, artifacts, _TRAINING_EXPERIMENT)
            except MlflowException as error:
                if error.error_code != "RESOURCE_ALREADY_EXISTS":  # by a run that started with us
                    raise
        experiment = self._client.get_experiment_by_name(name)
        assert experiment
        if experiment.lifecycle_stage == "deleted":  # MLflow keeps the name taken
            self._client.restore_experiment(experiment.experiment_id)
        return str(experiment.experiment_id)

    @property
    def path(self) -> str:
        """The path of the run's page in MLflow's UI."""
        return f"experiments/{self._experiment}/runs/{self.run_id}"

    @property
    def location(self) -> str:
        if self.server.is_web:
            return page(str(self.server), self.path)
        return f"run {self.run_id} in {self.server}; `geosemi ui` opens it"

    def reopen(self, run_id: str) -> str | None:
        """Reopen a run and return its status, or None if this server does not have it."""
        found = self._open(f"attributes.run_id = '{run_id}'")
        return str(found.info.status) if found else None

    def _open(self, condition: str) -> Run | None:
        with self._mlflow_errors():
            found = self._client.search_runs([self._experiment], condition)
        if not found:
            return None
        self.run_id, self._logged = found[0].info.run_id, None
        run: Run = found[0]
        return run

    def child(self, number: int, name: str, started: float) -> tuple["Tracker", dict[str, str]]:
        """Return this run's child of that number, made if need be, and its tags."""
        child, tags = copy.copy(self), {"mlflow.parentRunId": self.run_id, "trial": str(number)}
        if found := child._open(" and ".join(f"tags.`{k}` = '{v}'" for k, v in tags.items())):
            return child, found.data.tags
        with self._mlflow_errors():
            run = self._client.create_run(self._experiment, int(1000 * started), tags, name)
        child.run_id, child._logged = run.info.run_id, {}
        return child, tags

    def create(self, name: str, params: Mapping[str, object]) -> None:
        with self._mlflow_errors():
            self.run_id = self._client.create_run(self._experiment, run_name=name).info.run_id
        self.log_params(params)

    def log_params(self, params: Mapping[str, object]) -> None:
        with self._mlflow_errors():
            self._client.log_batch(
                self.run_id, params=[Param(k, str(v)) for k, v in params.items()]
            )

    def set_tags(self, tags: Mapping[str, object]) -> None:
        with self._mlflow_errors():
            self._client.log_batch(self.run_id, tags=[RunTag(k, str(v)) for k, v in tags.items()])

    def log_dataset(self, source: str, fingerprint: str) -> None:
        """Record the run's data. MLflow keeps one entry, however often this is called."""
        kind = source.partition("://")[0] if "://" in source else "local"
        name, uri = source.rpartition("/")[2][:200], json.dumps({"uri": source})
        used = DatasetInput(
            Dataset(name, fingerprint, kind, uri), [InputTag("mlflow.data.context", "training")]
        )
        with self._mlflow_errors():
            self._client.log_inputs(self.run_id, [used])

    def set_status(self, status: str, ended: float | None = None) -> None:
        with self._mlflow_errors():
            if status == "RUNNING":
                self._client.update_run(self.run_id, status)
            else:
                self._client.set_terminated(
                    self.run_id, status, int(1000 * ended) if ended else None
                )

    def _last_steps(self) -> dict[str, int]:
        if self._logged is None:
            with self._mlflow_errors():
                self._logged = {
                    key: max(m.step for m in self._client.get_metric_history(self.run_id, key))
                    for key in self._client.get_run(self.run_id).data.metrics
                }
        return self._logged

    def log_history(self, history: Iterable[tuple[int, Mapping[str, float]]]) -> None:
        """Send the metrics that the server lacks. MLflow would store a repeated step twice."""
        now, logged = int(1000 * time.time()), self._last_steps()
        metrics = [
            Metric(key, value, now, step)
            for step, values in history
            for key, value in values.items()
            if step > logged.get(key, -1)
        ]
        for start in range(0, len(metrics), 1000):
            with self._mlflow_errors():
                self._client.log_batch(self.run_id, metrics=metrics[start : start + 1000])
            logged.update((m.key, m.step) for m in metrics[start : start + 1000])

    def pictured_steps(self) -> set[int]:
        with self._mlflow_errors():
            files = self._client.list_artifacts(self.run_id, "images")
        return {int(m[1]) for file in files if (m := re.search(r"step\W(\d+)\W.*png", file.path))}

    def log_picture(self, key: str, step: int, png: bytes) -> None:
        """Log an image, which MLflow shows among the charts with a slider for the step."""
        with self._mlflow_errors():
            picture = Image.open(io.BytesIO(png))
            self._client.log_image(self.run_id, picture, key=key, step=step, synchronous=True)

    def log_folder(self, folder: Path) -> None:
        with self._mlflow_errors():
            self._client.log_artifacts(self.run_id, str(folder))

    def log_model(
        self, folder: Path, code: Sequence[Path], requirements: Sequence[str], step: int
    ) -> None:
        """Log the model as code plus weights: a traced model would take only one image size.

        The code is one archive, since each file costs MLflow a request.
        """
        if self._models():
            return
        with self._mlflow_errors(), tempfile.TemporaryDirectory(prefix="geosemi-") as scratch:
            packaged = os.path.join(scratch, "model")
            with ZipFile(Path(scratch, "geosemi.zip"), "w", ZIP_DEFLATED) as archive:
                for package in code:
                    for path in [*package.rglob("*.py"), *package.rglob("*.html")]:
                        archive.write(path, path.relative_to(package.parent))
            (opener := Path(scratch, "geosemi_loader.py")).write_text(_OPENER)
            mlflow.pyfunc.save_model(
                packaged,
                loader_module=opener.stem,
                data_path=str(folder),
                code_paths=[str(archive.filename), str(opener)],
                pip_requirements=list(requirements),
            )
            model = self._client.create_logged_model(
                self._experiment, "model", self.run_id
            ).model_id
            self._client.log_model_artifacts(model, packaged)
            self._client.finalize_logged_model(model, "READY")
            self._client.log_outputs(self.run_id, [LoggedModelOutput(model, step)])

    def _models(self) -> list[str]:
        with self._mlflow_errors():
            outputs = self._client.get_run(self.run_id).outputs
        return [output.model_id for output in outputs.model_outputs] if outputs else []

    def adopt_model(self, child: "Tracker", step: int) -> None:
        """List the child's model as this run's too."""
        for model in set(child._models()) - set(self._models()):
            with self._mlflow_errors():
                self._client.log_outputs(self.run_id, [LoggedModelOutput(model, step)])

    def register(self, name: str) -> str:
        """Register the run's model under `name`, once, and return its version."""
        model = self._models()[0]
        with self._mlflow_errors():
            if not self._client.search_registered_models(f"name = '{name}'"):
                self._client.create_registered_model(name)
            found = self._client.search_model_versions(
                f"name = '{name}' and run_id = '{self.run_id}'"
            )
            source = f"models:/{model}"
            if not self.server.is_web:  # MLflow would look that up in its default database
                source = self._client.get_logged_model(model).artifact_location
            entry = next(iter(found), None) or self._client.create_model_version(
                name, source, self.run_id, model_id=model
            )
        return str(entry.version)
