"""Builds a config from the recipe, then a YAML file, then flags."""

from collections.abc import Callable, Iterable, Mapping
from contextlib import suppress
from dataclasses import dataclass, field, replace
from statistics import median_high
from typing import Any, NamedTuple

from pydantic.fields import FieldInfo

from datasets_ingest.errors import GeosemiError, suggest
from datasets_ingest.schema.manifest import Manifest
from datasets_ingest.storage import uris
from datasets_ingest.storage.documents import read_yaml
from datasets_ingest.stores.patches import PatchManifest
from geosemi.feed.patches import PatchFeedConfig
from geosemi.feed.sampler import FeedConfig
from geosemi.inference.classification.predictor import ScoringConfig
from geosemi.inference.segmentation.sliding_window import PredictConfig
from geosemi.methods.base import Method
from geosemi.methods.optimisation import OptimiserConfig
from geosemi.methods.registry import CLASSIFIERS, SEGMENTERS
from geosemi.nets.hub_encoders import DEFAULT_ENCODER
from geosemi.recipes.config import (
    Config,
    InitConfig,
    Profile,
    Selection,
    TrainConfig,
)
from geosemi.recipes.upgrades import upgraded
from geosemi.settings import (
    ComputeConfig,
    DataConfig,
    Settings,
    WeightsConfig,
    by_key,
    reject_unknown,
)
from geosemi.training.loop import LoopConfig


@dataclass(frozen=True)
class TaskSchema:
    """The methods, and the kinds of settings, of segmentation or of classification."""

    methods: Mapping[str, type[Method[Any]]]
    start: type[Settings]
    feed: type[Settings]
    predict: type[Settings]

    @property
    def parts(self) -> dict[str, type[Settings]]:
        return {
            "source": DataConfig,
            "selection": Selection,
            "init": self.start,
            "loop": LoopConfig,
            "feed": self.feed,
            "predict": self.predict,
            "compute": ComputeConfig,
        }

    @property
    def owners(self) -> tuple[type[Settings], ...]:
        """List the configs. Where methods share a key, a user's method says what it takes."""
        methods = sorted(self.methods.values(), key=lambda m: m.__module__.startswith("geosemi."))
        return (*self.parts.values(), *(method.config_type for method in methods))

    def typed(self, key: str, value: Any) -> Any:
        """Validate one setting's value, and return it as a config would hold it."""
        owner = next(settings for settings in self.owners if key in settings.fields())
        return owner.parse({key: value}).model_dump()[key]

    def settings(self) -> dict[str, FieldInfo]:
        """Collect the fields of all parts and methods. The first to declare a key describes it."""
        fields: dict[str, FieldInfo] = {}
        for settings in self.owners:
            fields |= {key: info for key, info in settings.fields().items() if key not in fields}
        return fields

    def parse(self, values: Mapping[str, Any]) -> TrainConfig:
        if (method := values["method"]) not in self.methods:
            raise GeosemiError(f"There is no method {method}. {suggest(method, self.methods)}")
        options = self.methods[method].config_type
        parts: dict[str, Any] = {name: part.parse(values) for name, part in self.parts.items()}
        return Config(
            **parts, method_config=options.parse(values), method_type=self.methods[method]
        )


SEGMENTATION = TaskSchema(SEGMENTERS, InitConfig, FeedConfig, PredictConfig)
CLASSIFICATION = TaskSchema(CLASSIFIERS, WeightsConfig, PatchFeedConfig, ScoringConfig)


class Preferred(NamedTuple):
    """The default method. Where a command has a setting that it lacks, the profile's stands in."""

    method: str
    needs_encoder: bool = True
    lacks: tuple[str, ...] = ()  # settings that its config has, but never uses
    instead: Callable[[Mapping[str, Any]], str | None] | None = None  # a better one for some data


@dataclass(frozen=True)
class Recipe:
    name: str
    task: TaskSchema
    profiles: Mapping[Profile, TrainConfig]
    derived_defaults: Callable[[Mapping[str, Any]], Mapping[str, Any]]  # from the other settings
    generate: Callable[[str], None]  # writes stand-in data to a folder
    generated_defaults: Mapping[str, Any]  # a short run, since that data teaches little
    with_encoder: Mapping[str, Any] = field(default_factory=dict)  # defaults, given --encoder
    search: Mapping[str, str] = field(default_factory=dict)  # what a sweep tries unless told
    # Other ranges, where a setting is in use.
    search_with: Mapping[str, Mapping[str, str]] = field(default_factory=dict)
    search_depends_on: tuple[str, ...] = ()  # the settings that give those values their meaning
    has_paper: bool = True  # if not, its `paper` profile is shown as `gpu`
    preferred: Preferred | None = None
    has_default_encoder: bool = True  # not for a sweep that began without it
    # Defaults that follow from which settings are given.
    implied: Callable[[Mapping[str, Any]], Mapping[str, Any]] | None = None
    data: Mapping[str, Any] = field(default_factory=dict)  # what `derived_defaults` may know of it

    first_trial: Mapping[str, Any] = field(default_factory=dict)  # of a sweep that is resumed

    def for_data(self, manifest: Manifest | PatchManifest) -> "Recipe":
        if not isinstance(manifest, Manifest):
            patches = sum(shard.patches for shard in manifest.shards)
            sizes = {"patch_side": manifest.form.side, "patches": patches}
            return replace(self, data={"data_layout": manifest.layout, **sizes})
        labels = {
            "labelled_pixels": sum(manifest.class_pixels("labeled")),
            "held_out_features": manifest.held_out_features if "test" in manifest.held_out else 0,
            "is_sparse": bool(manifest.features),
        }
        imagery = {"metres": manifest.resolution, "dtype": manifest.bands.dtype}
        imagery["is_series"] = bool(manifest.bands.series)
        side = median_high(max(tile.box.height, tile.box.width) for tile in manifest.tiles)
        facts = {"data_layout": manifest.layout, "tile_side": side, **labels, **imagery}
        return replace(self, data=facts)

    def configure(self, given: Mapping[str, Any], default_profile: Profile) -> TrainConfig:
        config = self.merge(given, default_profile)
        self.reject_unused(given.keys() - config.flat().keys(), config, given)
        return config

    def configure_best(self, given: Mapping[str, Any], default_profile: Profile) -> TrainConfig:
        """Take the method that suits the data, if it has all the settings that are given."""
        if (
            self.preferred
            and self.preferred.instead
            and (name := self.preferred.instead(self.data))
        ):
            with suppress(GeosemiError):
                return self.configure({"method": name, **given}, default_profile)
        return self.configure(given, default_profile)

    def draft(self, given: Mapping[str, Any]) -> TrainConfig:
        """Configure before the hardware is known. Raises only if no possible profile would do."""
        profiles = possible_profiles(given)
        try:
            return self.configure(given, profiles[0])
        except GeosemiError:
            with suppress(GeosemiError):
                return self.configure(given, profiles[-1])
            raise

    def restore(self, recorded: Mapping[str, Any]) -> TrainConfig:
        """Rebuild a run's config from its recorded settings, without the recipe's defaults.

        A setting that the record lacks was unset, or did not exist yet, and takes its field's
        default. So recipes may change their defaults, but a field's default must stay.
        """
        config = self.task.parse(recorded)
        config.check()
        return config

    def profile_name(self, profile: Profile | None) -> str:
        return "gpu" if profile == "paper" and not self.has_paper else str(profile)

    def merge(self, given: Mapping[str, Any], default_profile: Profile) -> TrainConfig:
        """Merge the defaults with `given`, ignoring settings that have no effect."""
        task = self.task
        reject_unknown(given, task.settings())
        name = Selection.parse(given).profile or default_profile
        profile = self.profiles[name].flat(only_set=True)
        named = {**self._implied(given), **(self.implied(given) if self.implied else {}), **given}
        profile |= self.with_encoder if "encoder" in named else {}
        chosen = {**({} if "data" in given else self.generated_defaults), **named}
        derived = self.derived_defaults({**task.parse(profile | chosen).flat(), **self.data})
        defaults = {**profile, **derived}
        if side := self.data.get("tile_side"):  # a larger window would be mostly padding
            defaults["window"] = min(defaults["window"], side + -side % 32)
            defaults |= self._as_the_sweep_began(task.parse(defaults | chosen).flat(), chosen)
        config = task.parse(defaults | chosen)
        config.check()
        return config

    def _as_the_sweep_began(
        self, settings: Mapping[str, Any], chosen: Mapping[str, Any]
    ) -> dict[str, Any]:
        """Keep the defaults that differ between releases, or its trials could not be compared."""
        first = {"warm_up": OptimiserConfig().warm_up, **self.first_trial}
        keys = ("method", "profile", "encoder", *chosen.keys() & {"arch", "steps"})
        if any(first.get(key) != settings.get(key) for key in keys):
            return {}
        kept = ("arch", "window", "steps", "val_every", "checkpoint_every", "warm_up")
        return {key: first[key] for key in kept if key in first}

    def _implied(self, given: Mapping[str, Any]) -> dict[str, Any]:
        """Choose the method and the encoder, where the user has not."""
        has_encoder = self.has_default_encoder and WeightsConfig.parse(given).pretrained
        method = given.get("method") or ("distill" if "teacher" in given else None)
        if not method and self.preferred and not self.against_preferred(given):
            method = (
                self.preferred.method if has_encoder or not self.preferred.needs_encoder else None
            )
        if not method or method not in self.task.methods:
            return {}
        takes_encoder = getattr(self.task.methods[method].config_type, "TAKES_DEFAULT_ENCODER", 0)
        return {"method": method} | (
            {"encoder": DEFAULT_ENCODER} if takes_encoder and has_encoder else {}
        )

    def against_preferred(self, given: Mapping[str, Any]) -> list[str]:
        """List the settings that only other methods than the default can use."""
        if not (preferred := self.preferred):
            return []
        options = self.task.methods[preferred.method].config_type
        own = {key for part in (*self.task.parts.values(), options) for key in part.fields()}
        foreign = sorted(given.keys() - (own - set(preferred.lacks)))
        is_random = not WeightsConfig.parse(given).pretrained  # which a frozen encoder would stay
        needs_one = preferred.needs_encoder or "encoder" in given
        return foreign + ["no_pretrained"] * (is_random and needs_one)

    def why_not_preferred(self, given: Mapping[str, Any], config: TrainConfig) -> list[str]:
        """Say which setting has chosen another method than the default, if one has."""
        flags = [f"--{key.replace('_', '-')}" for key in self.against_preferred(given)]
        if not (self.preferred and flags) or given.keys() & {"method", "teacher"}:
            return []
        return [
            f"The method is {config.method}, since the default, {self.preferred.method}, does not "
            f"go with {' or '.join(flags)}. --method chooses one."
        ] * (config.method != self.preferred.method)

    def reject_unused(
        self, keys: Iterable[str], config: TrainConfig, given: Mapping[str, Any] = {}
    ) -> None:
        unused, task = config.unused(), self.task
        declines_encoder = self.preferred and not WeightsConfig.parse(given).pretrained
        for key in sorted({*keys} - ({"pretrained"} if declines_encoder else set())):
            if key in unused:
                raise GeosemiError(f"The setting {key} has no effect: {unused[key]}. Leave it out.")
            others = [n for n, m in task.methods.items() if key in m.config_type.fields()]
            raise GeosemiError(
                f"The method {config.method} has no setting {key}. Leave it out, or use --method "
                f"{' or '.join(others)}."
            )


def possible_profiles(given: Mapping[str, Any]) -> tuple[Profile, ...]:
    """List the default profiles that --device leaves open."""
    by_device: dict[object, tuple[Profile, ...]] = {"cpu": ("cpu",), "gpu": ("paper",)}
    return by_device.get(given.get("device"), ("cpu", "paper"))


def given_settings(file: uris.Location | None, overrides: Mapping[str, Any]) -> dict[str, Any]:
    """Collect what the user set, under the keys that config.yaml uses."""
    layers = [overrides]
    if file:
        uri = uris.resolve(file)
        layers.insert(0, content := upgraded(read_yaml(uri) or {}, overrides.get("method")))
        if not isinstance(content, dict):
            raise GeosemiError(
                f"{uri} is not a list of settings. Write lines such as `steps: 500`."
            )
    return {
        key: value
        for layer in layers
        for key, value in by_key(layer).items()
        if value not in (None, "null", "~")
    }
