"""The driver's side of training: launch Ray Train, and pass on what the workers report."""

import secrets
import threading
import time
from collections.abc import Iterator
from concurrent.futures import Future
from contextlib import suppress
from typing import Any

import ray
from pyarrow.fs import FSSpecHandler, PyFileSystem
from ray.train import FailureConfig, RunConfig, ScalingConfig
from ray.train.torch import TorchTrainer
from ray.util.queue import Empty, Queue

from datasets_ingest import uris
from datasets_ingest.errors import GeosemiError
from geosemi.tracking.tracker import Tracker
from geosemi.training.loop import RESTORED, ROLLBACKS, DivergedError
from geosemi.workflows.assignment import Assignment
from geosemi.workflows.events import event_queue
from geosemi.workflows.resources import TrainPlan
from geosemi.workflows.run_folder import LOG, RunFolder
from geosemi.workflows.terminal import Advance, Terminal
from geosemi.workflows.train_worker import WorkerJob
from geosemi.workflows.waiting import describe_free_resources

_SECONDS_OF_SILENCE = 120
_SECONDS_BETWEEN_DELIVERIES_THAT_FAIL = 60


def fit(
    assignment: Assignment, plan: TrainPlan, run: RunFolder, tracker: Tracker, terminal: Terminal
) -> None:
    """Train from the latest checkpoint to the last step."""
    config = assignment.config
    with event_queue() as events:
        job = WorkerJob(ray.put(assignment), plan, run.checkpoints, events)
        outcome = _launch(job, run, config.compute.max_restarts)
        with terminal.progress("Train") as advance:
            monitor = _Monitor(config.loop.steps, tracker, terminal, advance)
            for kind, payload in _until_done(events, outcome):
                monitor.handle(kind, payload)
    if outcome.exception():
        cause = monitor.first_failure or "a worker process died, perhaps for lack of memory."
        message = f"Training failed: {cause} The details are in {run.path(LOG)}"
        raise GeosemiError(message) from outcome.exception()
    for entry in uris.list_files(run.path(".ray")).values():
        uris.remove(entry.uri)


def _launch(job: WorkerJob, run: RunFolder, max_restarts: int) -> Future[object]:
    """In a thread: on the main one, Ray Train would take over Ctrl-C and exit with status 0."""
    plan, remote = job.plan, uris.is_remote(run.uri)
    trainer = TorchTrainer(
        lambda: job.run(),
        scaling_config=ScalingConfig(
            num_workers=plan.workers,
            use_gpu=plan.gpu,
            resources_per_worker={"CPU": plan.worker_cpus} | ({"GPU": 1} if plan.gpu else {}),
            placement_strategy="PACK" if plan.gpu else "SPREAD",
        ),
        run_config=RunConfig(
            name=secrets.token_hex(4),  # only our own checkpoints decide where a run resumes
            storage_path=run.path(".ray").removeprefix("s3://"),
            storage_filesystem=PyFileSystem(FSSpecHandler(uris.filesystem(run.uri)))
            if remote
            else None,
            failure_config=FailureConfig(max_failures=max_restarts),
        ),
    )
    outcome: Future[object] = Future()

    def train() -> None:
        try:
            outcome.set_result(trainer.fit())
        except BaseException as error:
            outcome.set_exception(error)

    threading.Thread(target=train, daemon=True).start()
    return outcome


def _until_done(events: Queue, outcome: Future[object]) -> Iterator[tuple[str, Any]]:
    heard = time.monotonic()
    while not (outcome.done() and events.empty()):
        with suppress(Empty):
            yield events.get(timeout=1)
            heard = time.monotonic()
        if time.monotonic() > heard + _SECONDS_OF_SILENCE:
            yield "silence", None
            heard = time.monotonic()


class _Monitor:
    def __init__(self, steps: int, tracker: Tracker, terminal: Terminal, advance: Advance) -> None:
        self._steps, self._tracker, self._terminal, self._advance = (
            steps,
            tracker,
            terminal,
            advance,
        )
        self._undelivered: list[tuple[int, dict[str, float]]] = []
        self._next_delivery = 0.0
        self._latest: dict[str, float] = {}
        self._starts = 0
        self.first_failure: str | None = None

    def handle(self, kind: str, payload: Any) -> None:
        say = self._terminal.say
        if kind == "step":
            step, values = payload
            if values and ROLLBACKS in values:
                say(
                    f"Training diverged by step {step}. Roll-back {values[ROLLBACKS]}: it goes on "
                    f"from the weights of step {values[RESTORED]}, at half the learning rate."
                )
            self._record([(step, values)] if values else [])
            self._advance(step, self._steps, self._note())
        elif kind == "started":
            step, history, precision = payload
            if self._starts:
                say(f"A worker failed. Training restarted from step {step}.")
            else:
                say(f"{f'Resuming from step {step}' if step else 'Starting'}, in {precision}.")
            self._starts += 1
            self._undelivered = []
            self._record(history)
        elif kind == "damaged":
            say(f"Passing over {payload}: it is incomplete or damaged.")
        elif kind == "silence":
            say(f"No step for {_SECONDS_OF_SILENCE} s. Free: {describe_free_resources()}.")
        elif kind == "failed":
            self.first_failure = self.first_failure or payload
        elif kind == "diverged":
            raise DivergedError(payload)

    def _record(self, rows: list[tuple[int, dict[str, float]]]) -> None:
        for _, values in rows:
            self._latest |= values
        self._undelivered += rows
        if self._undelivered and time.monotonic() > self._next_delivery:
            try:
                self._tracker.log_history(self._undelivered)
                self._undelivered = []
            except GeosemiError:
                self._terminal.say(
                    "MLflow does not answer. Training goes on; its metrics are kept."
                )
                self._next_delivery = time.monotonic() + _SECONDS_BETWEEN_DELIVERIES_THAT_FAIL

    def _note(self) -> str:
        formats = {
            "loss/total": "loss {:.3f}",
            "val_windows/miou": "val mIoU {:.3f}",
            "val_patches/oa": "val OA {:.3f}",
            "speed/samples_per_second": "{:.3g} samples/s",
        }
        return "  ".join(
            f.format(self._latest[key]) for key, f in formats.items() if key in self._latest
        )
