"""A sweep in MLflow: a parent run, with a child for each trial."""

from __future__ import annotations

import logging
import textwrap
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

from datasets_ingest.schema.file_names import RUN_MARKER
from datasets_ingest.storage import uris
from geosemi.artifacts.data_identity import DataIdentity
from geosemi.artifacts.metrics_file import METRICS, read_report
from geosemi.artifacts.run_dir import RunRecord
from geosemi.artifacts.sweep_dir import BEST, TABLE, SweepDir, Trial
from geosemi.engine.mlflow_sync import SyncedLog, local_copy, log_results
from geosemi.recipes.sweep import Sweep
from geosemi.reports.pages import REPORT
from geosemi.reports.tables import literal
from geosemi.tracking.server import page

logger = logging.getLogger(__name__)


if TYPE_CHECKING:
    from geosemi.tracking.tracker import Tracker

_STATUS = {
    "waiting": "KILLED",
    "running": "RUNNING",
    "finished": "FINISHED",
    "pruned": "KILLED",
    "failed": "FAILED",
}
_SCORE, _SYNCED = "sweep/score", "delivered"
_TRIALS_IN_THE_NOTE = 10
_MOST_IN_A_TAG = 8000


@dataclass
class SweepLog(SyncedLog):
    """A sweep's parent run in MLflow, and its children."""

    sweep_dir: SweepDir
    sweep: Sweep
    tags: dict[str, Any]
    children: dict[int, Tracker] = field(default_factory=dict)
    _synced: dict[int, str] = field(default_factory=dict)  # how each child was last described
    _shown: object = None

    def resume_advice(self, error: BaseException) -> str | None:
        advice = f"To continue this sweep, give the same command --out {self.sweep_dir.uri}"
        return advice if any(trial.state != "failed" for trial in self.sweep_dir.trials) else None

    def model_run(self) -> Tracker:
        published = self.sweep_dir.published
        return self.tracker if published is None else self.children[published]

    def sync(self) -> None:
        status, sweep_dir = self.status, self.sweep_dir
        for trial in (trials := sweep_dir.trials):
            self._sync_trial(trial, stopped=status != "RUNNING")
        if (shown := (status, [trial.state for trial in trials])) == self._shown:
            return
        tags = {"out": sweep_dir.uri, "mlflow.note.content": self._note()}
        if winner := sweep_dir.winner if self.sweep.space.search else None:
            tags |= {f"best.{key}": value for key, value in winner.label.items()}
            over = sum(trial.is_over for trial in trials)
            self.tracker.log_history([(over, {"sweep/best_score": winner.score or 0})])
        self.tracker.set_tags(self.tags | tags)
        if status in ("FINISHED", "FAILED"):
            self._sync_results(len(trials))
        self.tracker.set_status(status)
        self._shown = shown

    def _sync_results(self, step: int) -> None:
        names = ("figures", TABLE, BEST, METRICS, REPORT, "comparison.md", "comparison.csv")
        with local_copy(self.sweep_dir.uri, names) as folder:
            self.tracker.log_folder(folder)
        if (published := self.sweep_dir.published) is not None:
            self.tracker.log_history([(step, read_report(self.sweep_dir.path(METRICS)).tracked())])
            self.tracker.adopt_model(self.children[published], step)

    def _sync_trial(self, trial: Trial, stopped: bool) -> None:
        number, folder = trial.number, self.sweep_dir.folder(trial)
        state = "waiting" if stopped and not trial.is_over else trial.state
        best = number == self.sweep_dir.published
        marks = {"pruned": "pruned", "failed": "failed", "waiting": "interrupted"}
        mark = "best" if best else marks.get(state)
        name = f"{f'[{mark}] ' if mark else ''}{trial.name}"[:200]
        if number not in self.children:
            child, known = self.tracker.child(number, name, trial.started)
            self._synced[number] = known.get(_SYNCED, "")
            if not self._synced[number]:
                child.log_params({"recipe": self.sweep.recipe.name} | trial.settings)
            record = RunRecord.read(marker := uris.join(folder, RUN_MARKER))
            if record.mlflow_run != child.run_id:
                record.model_copy(update={"mlflow_run": child.run_id}).write(marker)
            self.children[number] = child
        child, version = self.children[number], f"{mark or state} {trial.ended or 0:.0f}"
        if self._synced[number] == version and trial.is_over:
            return
        child.log_history([*trial.history, *((s, {_SCORE: score}) for s, score in trial.scores)])
        if self._synced[number] == version:
            return
        tags = {"out": folder, "state": mark or state, "mlflow.runName": name}
        child.set_tags(self.tags | tags | {"mlflow.note.content": literal(trial.cause or "")})
        child.log_dataset(self.tags["data.source"], self.tags["data.fingerprint"])
        if best or (state == "finished" and self.sweep.space.grid):
            out = self.sweep_dir.uri if best else folder
            log_results(child, out, read_report(uris.join(out, METRICS)), trial.steps)
        child.set_status(_STATUS[state], trial.ended)
        child.set_tags({_SYNCED: version})  # last, so that a later command can rely on it
        self._synced[number] = version

    def _note(self) -> str:
        """Write the parent run's description: what was swept, and links to the best trials."""
        sweep_dir, space = self.sweep_dir, self.sweep.space
        lines = [f"{'Search' if space.search else 'Grid'} over {literal(str(space))}."]
        if sweep_dir.published is not None:
            best = sweep_dir[sweep_dir.published]
            link = self._link(best, "model-metrics")
            pictures = self._link(best, f"artifacts/{self._picture()}")
            plots = page("", f"{self.tracker.path}/artifacts/figures/sweep_parameters.png")
            lines.insert(
                0,
                f"**Best: [{literal(best.name)}]({self._link(best)})**, with its "
                f"[curves]({link}) and [pictures]({pictures}). "
                f"[Plots of the sweep]({plots}).",
            )
        rows = [
            f"- {t.score:.4f}, {t.state}: [{literal(t.name)}]({self._link(t)})"
            for t in sweep_dir.ranked[:_TRIALS_IN_THE_NOTE]
            if t.number in self.children and t.score is not None
        ]
        if space.grid and self.status == "FINISHED":
            table = uris.read_bytes(sweep_dir.path("comparison.md")).decode()
            lines.append(textwrap.indent(table, "    "))  # MLflow's own tables have no margins
        elif rows:
            lines += [f"By {sweep_dir.score_name}:", "\n".join(rows)]
        return "\n\n".join(lines)[:_MOST_IN_A_TAG]

    def _picture(self) -> str:
        """Name the figure of the winner that shows imagery."""
        names = uris.list_files(self.sweep_dir.path("figures"))
        return f"figures/{next((n for n in names if n.startswith(('panels', 'examples'))), '')}"

    def _link(self, trial: Trial, tab: str = "") -> str:
        return page("", f"{self.children[trial.number].path}/{tab}".rstrip("/"))


def open_sweep_log(
    tracker: Tracker, sweep_dir: SweepDir, sweep: Sweep, data: DataIdentity, tags: dict[str, Any]
) -> SweepLog:
    """Reopen or create the parent run, and write its id and the sweep to the sweep's folder."""
    if not (sweep_dir.record and tracker.reopen(sweep_dir.record.mlflow_run)):
        if sweep_dir.record:
            logger.info("This MLflow experiment does not have the sweep yet, so it gets a copy.")
        recipe, space = sweep.recipe.name, sweep.space
        place = uris.name(sweep_dir.uri).removeprefix(f"{recipe}-sweep-")
        name = f"{'sweep' if space.search else 'grid'} {place}: {', '.join(space.keys)}"
        searched = {f"search.{key}": values for key, values in space.describe().items()}
        tracker.create(name, {"recipe": recipe} | sweep.fixed | (searched if space.search else {}))
    sweep_dir.write_record(sweep, data, tracker.run_id)
    return SweepLog(tracker, sweep_dir, sweep, tags)
