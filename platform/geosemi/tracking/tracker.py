"""One MLflow run, which a resumed training run continues."""

import logging
import os
import tempfile
import time
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path

import mlflow.pyfunc
from mlflow import MlflowClient
from mlflow.entities import LoggedModelOutput, Metric, Param, RunTag
from mlflow.exceptions import MlflowException

from datasets_ingest.errors import GeosemiError
from geosemi.tracking.server import TrackingServer, page

# Without it, MLflow's UI opens an experiment on its pages for language models.
_TRAINING_EXPERIMENT = {"mlflow.experimentKind": "custom_model_development"}

for _chatty in ("mlflow", "alembic"):
    logging.getLogger(_chatty).setLevel(logging.ERROR)


class Tracker:
    """Uses only MLflow's client, so that the caller's own active run is left alone."""

    def __init__(self, server: TrackingServer, experiment: str) -> None:
        self._server = server
        self._logged: dict[str, int] = {}  # the last step of each metric
        self.run_id = ""
        with self._explained():
            self._client = MlflowClient(server.uri)
            self._experiment = self._find_experiment(
                os.environ.get("MLFLOW_EXPERIMENT_NAME") or experiment
            )

    @contextmanager
    def _explained(self) -> Iterator[None]:
        try:
            yield
        except Exception as error:  # MLflow passes on those of requests, SQLAlchemy and boto3
            # Its own text is left out: it can hold the URI with a password.
            code = error.error_code if isinstance(error, MlflowException) else type(error).__name__
            cause = (
                "no answer" if "API request to" in str(error) and code == "INTERNAL_ERROR" else code
            )
            raise GeosemiError(
                f"MLflow at {self._server} failed ({cause}). Check MLFLOW_TRACKING_URI, the login "
                "and that the server is up, then run the same command again."
            ) from error

    def _find_experiment(self, name: str) -> str:
        if not self._client.get_experiment_by_name(name):
            database = self._server.database
            artifacts = (database.parent / "mlflow-artifacts").as_uri() if database else None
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
    def location(self) -> str:
        if self._server.is_web:
            return page(str(self._server), f"experiments/{self._experiment}/runs/{self.run_id}")
        return f"run {self.run_id} in {self._server}; `geosemi ui` opens it"

    def reopen(self, run_id: str) -> str | None:
        """The run's status, or None if this server does not have it."""
        with self._explained():
            found = self._client.search_runs([self._experiment], f"attributes.run_id = '{run_id}'")
            if not found:
                return None
            self.run_id = run_id
            for key in found[0].data.metrics:
                self._logged[key] = max(
                    m.step for m in self._client.get_metric_history(run_id, key)
                )
            return str(found[0].info.status)

    def create(self, name: str, params: Mapping[str, object]) -> None:
        with self._explained():
            self.run_id = self._client.create_run(self._experiment, run_name=name).info.run_id
            self._client.log_batch(
                self.run_id, params=[Param(k, str(v)) for k, v in params.items()]
            )

    def set_tags(self, tags: Mapping[str, object]) -> None:
        with self._explained():
            self._client.log_batch(self.run_id, tags=[RunTag(k, str(v)) for k, v in tags.items()])

    def set_status(self, status: str) -> None:
        with self._explained():
            if status == "RUNNING":
                self._client.update_run(self.run_id, status)
            else:
                self._client.set_terminated(self.run_id, status)

    def has_logged(self, key: str, step: int) -> bool:
        return self._logged.get(key, -1) >= step

    def log_history(self, history: Iterable[tuple[int, Mapping[str, float]]]) -> None:
        """Sends what the server lacks. MLflow would store a repeated step twice."""
        now = int(1000 * time.time())
        metrics = [
            Metric(key, value, now, step)
            for step, values in history
            for key, value in values.items()
            if not self.has_logged(key, step)
        ]
        for start in range(0, len(metrics), 1000):
            with self._explained():
                self._client.log_batch(self.run_id, metrics=metrics[start : start + 1000])
            self._logged.update((m.key, m.step) for m in metrics[start : start + 1000])

    def log_folder(self, folder: Path) -> None:
        with self._explained():
            self._client.log_artifacts(self.run_id, str(folder))

    def log_model(
        self,
        folder: Path,
        loader: str,
        code: Sequence[Path],
        requirements: Sequence[str],
        step: int,
    ) -> None:
        """As code plus weights: a traced model would take only one image size."""
        with self._explained(), tempfile.TemporaryDirectory(prefix="geosemi-") as scratch:
            outputs = self._client.get_run(self.run_id).outputs
            if outputs and outputs.model_outputs:
                return
            packaged = os.path.join(scratch, "model")
            mlflow.pyfunc.save_model(
                packaged,
                loader_module=loader,
                data_path=str(folder),
                code_paths=[str(path) for path in code],
                pip_requirements=list(requirements),
            )
            model = self._client.create_logged_model(
                self._experiment, "model", self.run_id
            ).model_id
            self._client.log_model_artifacts(model, packaged)
            self._client.finalize_logged_model(model, "READY")
            self._client.log_outputs(self.run_id, [LoggedModelOutput(model, step)])
