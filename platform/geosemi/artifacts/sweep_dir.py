"""The folder of a sweep, which is its only state: Tune, Optuna and MLflow follow it."""

from dataclasses import replace
from typing import Any, ClassVar, Literal

from pydantic import model_validator

from datasets_ingest.errors import GeosemiError
from datasets_ingest.schema.file_names import SWEEP_MARKER
from datasets_ingest.storage import uris
from datasets_ingest.storage.documents import Document
from geosemi.artifacts.data_identity import DataIdentity
from geosemi.artifacts.run_dir import files_of
from geosemi.methods.base import History
from geosemi.recipes.recipe import Recipe
from geosemi.recipes.search_space import Space, Values, show
from geosemi.recipes.sweep import Sweep, name_of
from geosemi.recipes.upgrades import upgraded

TRIAL, TABLE, BEST = "geosemi-trial.json", "trials.csv", "best.yaml"
SCORE_NAMES = {"val_windows/miou": "validation mIoU", "val_patches/oa": "validation OA"}
MODEL_SCORE = "val_model/"  # the prefix of the fitted model's, where that is more than the network

TrialStatus = Literal["waiting", "running", "finished", "pruned", "failed"]


class _WithSettings(Document):
    @model_validator(mode="before")
    @classmethod
    def _upgraded(cls, stored: Any) -> Any:
        settings = isinstance(stored, dict) and stored.get("settings")
        return upgraded(stored, isinstance(settings, dict) and settings.get("method"))


class Trial(_WithSettings):
    FORMAT: ClassVar[str] = "geosemi-trial"
    VERSION: ClassVar[int] = 2

    number: int
    values: Values  # as they were drawn
    label: Values  # those that have an effect
    settings: dict[str, Any]
    steps: int
    state: TrialStatus = "waiting"
    cause: str | None = None  # of a failure
    started: float
    ended: float | None = None
    history: History = ()

    @property
    def name(self) -> str:
        return name_of(self.label) or "defaults"

    @property
    def step(self) -> int:
        return self.history[-1][0] if self.history else 0

    @property
    def is_over(self) -> bool:
        return self.state not in ("waiting", "running")

    @property
    def scores(self) -> list[tuple[int, float]]:
        """After each validation, the score of the best network so far."""
        scores, best = [], (-float("inf"), 0.0)
        for step, values in self.history:
            for key in SCORE_NAMES.keys() & values.keys():
                best = max(best, (values.get("val_patches/elbo", values[key]), values[key]))
                scores.append((step, best[1]))
        return scores

    @property
    def score(self) -> float | None:
        """The fitted model's score, where that is more than the network. Else the last one."""
        last = self.history[-1][1] if self.history else {}
        if fitted := [value for key, value in last.items() if key.startswith(MODEL_SCORE)]:
            return fitted[0]
        return scores[-1][1] if (scores := self.scores) else None


class SweepRecord(_WithSettings):
    """The record of a sweep. Its version is that of the whole folder."""

    FORMAT: ClassVar[str] = "geosemi-sweep"
    VERSION: ClassVar[int] = 4

    recipe: str
    settings: dict[str, Any]
    space: Space
    data_fingerprint: str
    mlflow_run: str
    published: int | None = None  # the trial that model/ and metrics.json are from
    valid_pixels: int | None = None
    weak_labels: str | None = None
    # The defaults that new trials keep. Up to version 2, recipes had neither.
    has_preferred_method: bool = False
    has_default_encoder: bool = False
    has_implied_settings: bool = False  # nor this, up to version 3

    ranks_models: bool = False  # up to version 3, trials are ranked by their loop's network

    @property
    def data(self) -> DataIdentity:
        return DataIdentity(self.data_fingerprint, self.valid_pixels, self.weak_labels)


class SweepDir:
    def __init__(self, uri: str) -> None:
        self.uri = uri
        files = files_of("sweep", uri, SWEEP_MARKER, (TABLE, BEST, "trials/", "comparison."))
        self.record = SweepRecord.read(self.path(SWEEP_MARKER)) if SWEEP_MARKER in files else None
        found = [f.uri for n, f in files.items() if n.startswith("trials/") and n.endswith(TRIAL)]
        self._trials = {trial.number: trial for trial in uris.map_requests(Trial.read, found)}

    def path(self, name: str) -> str:
        return uris.join(self.uri, name)

    def restore(self, recipe: Recipe) -> Recipe:
        """Give the recipe the defaults that the sweep began with."""
        if not self.record:
            return recipe
        record, preferred = self.record, self.record.has_preferred_method and recipe.preferred
        if preferred and self.trials and "method" not in {*record.settings, *record.space.keys}:
            method = self.trials[0].settings["method"]
            preferred = method != recipe.profiles["cpu"].method and preferred._replace(
                method=method
            )
        return replace(
            recipe,
            preferred=preferred or None,
            has_default_encoder=record.has_default_encoder,
            implied=recipe.implied if record.has_implied_settings else None,
            first_trial=self.trials[0].settings if self.trials else {},
        )

    def folder(self, trial: Trial) -> str:
        return self.path(f"trials/{trial.number:03d}")

    def __getitem__(self, number: int) -> Trial:
        return self._trials[number]

    @property
    def trials(self) -> list[Trial]:
        """A snapshot, which another thread may read."""
        return [trial for _, trial in sorted(self._trials.copy().items())]

    @property
    def ranked(self) -> list[Trial]:
        """The trials from best to worst, finished ones first. On a tie, the earlier one leads."""
        return sorted(self.trials, key=lambda t: (t.state != "finished", -(t.score or 0)))

    @property
    def winner(self) -> Trial | None:
        return next((trial for trial in self.ranked if trial.state == "finished"), None)

    @property
    def score_name(self) -> str:
        keys = (key for trial in self.trials for _, values in trial.history for key in values)
        return next((SCORE_NAMES[key] for key in keys if key in SCORE_NAMES), "validation score")

    def put(self, trial: Trial, *, write: bool = True, **changes: Any) -> Trial:
        trial = trial.model_copy(update=changes)
        if write:
            trial.write(uris.join(self.folder(trial), TRIAL))
        self._trials[trial.number] = trial
        return trial

    def check_sweep(self, sweep: Sweep) -> None:
        """Raise if the folder holds another sweep.

        A grid may grow, but a search space may not change.
        """
        if not self.record:
            return
        there, here = (
            {"recipe": recipe, "the search": space if space.search else "a grid"} | fixed
            for recipe, space, fixed in (
                (self.record.recipe, self.record.space, self.record.settings),
                (sweep.recipe.name, sweep.space, sweep.fixed),
            )
        )
        if changed := [key for key in there | here if there.get(key) != here.get(key)]:
            key = changed[0]
            raise GeosemiError(
                f"{self.uri} holds another sweep: {key} is {show(there.get(key))} there and "
                f"{show(here.get(key))} here. Choose another --out, or repeat its command."
            )

    def write_record(self, sweep: Sweep, data: DataIdentity, mlflow_run: str) -> None:
        self._write(
            SweepRecord(
                recipe=sweep.recipe.name,
                settings=sweep.fixed,
                space=sweep.space,
                data_fingerprint=data.fingerprint,
                valid_pixels=data.valid_pixels,
                weak_labels=data.weak_labels,
                mlflow_run=mlflow_run,
                published=self.published,
                has_preferred_method=bool(sweep.recipe.preferred),
                has_default_encoder=sweep.recipe.has_default_encoder,
                has_implied_settings=bool(sweep.recipe.implied),
                ranks_models=not self.record or self.record.ranks_models,
            )
        )

    @property
    def published(self) -> int | None:
        return self.record.published if self.record else None

    def note_published(self, number: int | None) -> None:
        assert self.record
        self._write(self.record.model_copy(update={"published": number}))

    def _write(self, record: SweepRecord) -> None:
        record.write(self.path(SWEEP_MARKER))
        self.record = record

    def drop_checkpoints(self, losers: int) -> None:
        """Delete the checkpoints of ended trials, except the winner's and the next `losers`."""
        over = [trial for trial in self.ranked if trial.is_over]
        folders = tuple(uris.join(self.folder(t), "checkpoints/") for t in over[1 + losers :])
        for entry in uris.list_files(self.path("trials")).values() if folders else ():
            if entry.uri.startswith(folders):
                uris.remove(entry.uri)
