"""The config of a sweep, and that of each of its trials."""

from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from itertools import islice
from math import ceil
from typing import Annotated, Any, Self

from pydantic import Field, NonNegativeInt, PositiveInt

from datasets_ingest.errors import GeosemiError
from datasets_ingest.storage import uris
from datasets_ingest.stores.patches import PatchStore
from geosemi.recipes.config import FREE_ON_RESUME, Profile, TrainConfig
from geosemi.recipes.recipe import Recipe, given_settings, possible_profiles
from geosemi.recipes.search_space import Range, Space, Values, parse_space, show
from geosemi.settings import Settings, reject_unknown

_MAX_CHECKED_POINTS = 2000


class SweepConfig(Settings):
    HELP_GROUP = "Sweep"

    trials: PositiveInt = 16
    """Number of trials in a search, or fewer if its choices run out. Raise it to extend a sweep."""
    grace: Annotated[float, Field(gt=0, le=1)] = 0.25
    """Grace period: the fraction of its steps before a trial can be pruned. 1 turns pruning off."""
    concurrent: PositiveInt | None = None
    """Concurrent trials. Default: as many as fit the cluster, and at most half of a search's."""
    keep_checkpoints: NonNegativeInt = 2
    """Number of runner-up trials that keep their checkpoints."""
    retry_failed: bool = False
    """Run the trials that failed in an earlier command again."""


@dataclass(frozen=True)
class Sweep:
    recipe: Recipe
    given: Values  # the settings of all trials; for a searched one, its first value
    space: Space
    config: SweepConfig
    profile: Profile = "cpu"  # unless it is given

    @classmethod
    def parse(
        cls,
        recipe: Recipe,
        file: uris.Location | None,
        flags: Mapping[str, Any],
        default_data: str | None = None,
    ) -> Self:
        task, known = recipe.task, recipe.task.settings()
        written, flagged = given_settings(file, {}), given_settings(None, flags)
        if default_data:
            written.setdefault("data", default_data)
        try:
            space = parse_space(task, written.pop("search", None), written.pop("sweep_grid", None))
        except GeosemiError as error:
            raise GeosemiError(f"{file}: {error}") from error
        asked = parse_space(task, flagged.pop("search", None), flagged.pop("sweep_grid", None))
        given, own = written | flagged, SweepConfig.fields()
        reject_unknown(given, [*known, *own, "search", "sweep_grid"])
        config = SweepConfig.parse(given)
        given = {key: task.typed(key, value) for key, value in given.items() if key not in own}

        # A flag takes its setting out of the sweep, unless another flag searches it.
        fixed = flagged.keys() - asked.search.keys()
        if space.keys or asked.keys:
            space = space.overridden(asked)
        else:
            usual = recipe.draft(given).flat()
            ranges = next((r for k, r in recipe.search_with.items() if k in usual), recipe.search)
            space = parse_space(task, {k: v for k, v in ranges.items() if k in usual}, None)
        space = space.without(fixed)
        if not space.keys:
            raise GeosemiError(
                "Nothing is left to sweep. Name a setting with --search or --sweep-grid."
            )
        if space.grid and space.search:
            raise GeosemiError(
                f"The sweep both searches {', '.join(space.search)} and has a grid. Search first, "
                "then run the grid with --config best.yaml."
            )
        if space.grid and (needless := sorted(config.model_fields_set & {"trials", "grace"})):
            raise GeosemiError(f"A grid runs every point to its end. Leave {needless[0]} out.")
        if "folds" in (*given, *space.keys):
            raise GeosemiError("A sweep needs one validation split. Leave --folds out.")
        # All trials have one default method, so a swept setting that it lacks rules it out.
        points = (given | point for point in islice(space.grid_points(), _MAX_CHECKED_POINTS))
        if any(map(recipe.against_preferred, points)):
            recipe = replace(recipe, preferred=None)
        return cls(recipe, given, space, config)

    def with_possible_profile(self) -> "Sweep":
        """Take a default profile that suits the settings, until the hardware is known."""
        sweeps = [replace(self, profile=profile) for profile in possible_profiles(self.given)]
        for sweep in sweeps:
            with suppress(GeosemiError):
                sweep.check()
                return sweep
        return sweeps[0]

    @property
    def fixed(self) -> Values:
        """The settings that may not change when the sweep resumes."""
        settings = {"profile": self.profile} | self.given
        return {key: value for key, value in settings.items() if key not in FREE_ON_RESUME}

    def configure(self, values: Values) -> TrainConfig:
        """Build a trial's config, ignoring settings that have no effect with these values."""
        given = {key: value for key, value in (self.given | values).items() if value is not None}
        config = self.recipe.merge(given, self.profile)
        first_judged = ceil(config.loop.steps * self.config.grace)
        if self.space.search and "val_every" not in given and config.loop.val_every > first_judged:
            return replace(config, loop=config.loop.model_copy(update={"val_every": first_judged}))
        return config

    def label(self, values: Values) -> Values:
        """Select those of `values` that have an effect."""
        used = self.configure(values).flat()
        return {key: value for key, value in values.items() if key in used and value is not None}

    def check(self) -> list[TrainConfig]:
        """Return the configs of the space's grid points.

        Raises unless every setting is used in one.
        """
        configs: list[TrainConfig] = []
        refused: dict[tuple[str, Any], tuple[Values, GeosemiError]] = {}
        served: set[tuple[str, Any]] = set()
        grid_points = list(
            islice(self.space.grid_points(), None if self.space.grid else _MAX_CHECKED_POINTS)
        )
        for values in grid_points:
            try:
                configs.append(self.configure(values))
                served.update(values.items())
            except GeosemiError as error:
                refused |= dict.fromkeys(values.items(), (values, error))
        for value, (values, cause) in refused.items():
            if self.space.grid or value not in served:  # a search goes round bad combinations
                raise GeosemiError(f"With {name_of(values)}: {cause}")
        used = {key for config in configs for key in config.flat()}
        chosen = {
            key for values in grid_points for key, value in values.items() if value is not None
        }
        self.recipe.reject_unused((self.given.keys() | chosen) - used, configs[0], self.given)
        return configs

    def check_data(self, store: PatchStore) -> None:
        """Raise for too few labels, or a missing band."""
        feeds = (config.feed.model_copy(update={"seed": 0}) for config in self.check())
        for feed in dict.fromkeys(feeds):
            feed.choose(store)

    def starts(self) -> list[Values]:
        """List a search's first trials: the given values, the paper's and the profile's."""
        others = {k: v for k, v in self.given.items() if k not in self.space.search}
        bases = [self.given] * (others != self.given) + [others | {"profile": "paper"}, others]
        starts, ours = [], self.recipe.merge(self.given, self.profile).flat()
        for base in bases:
            with suppress(GeosemiError):  # a profile may not go with the other settings
                theirs = self.recipe.merge(base, self.profile).flat()
                if all(theirs.get(key) == ours.get(key) for key in self.recipe.search_depends_on):
                    starts.append(self._nearest(theirs))
        return [
            start for index, start in enumerate(starts) if start and start not in starts[:index]
        ]

    def _nearest(self, settings: Values) -> Values:
        nearest = {}
        for key, dimension in self.space.search.items():
            value = settings.get(key)
            if isinstance(dimension, Range):
                if value is not None:
                    nearest[key] = min(max(value, dimension.low), dimension.high)
            elif value in dimension:
                nearest[key] = value
            elif all(type(number) in (int, float) for number in (value, *dimension)):
                nearest[key] = min((abs(choice - value), choice) for choice in dimension)[1]
        return nearest


def name_of(values: Values) -> str:
    return " ".join(f"{key}={show(value)}" for key, value in values.items())
