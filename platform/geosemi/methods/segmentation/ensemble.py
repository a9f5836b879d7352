"""The default: a network, a linear probe and a forest, whose joint maps teach the network."""

import logging
from functools import partial
from typing import cast

from pydantic import NonNegativeFloat

from datasets_ingest.errors import GeosemiError
from geosemi.methods.base import Fit, Run, State
from geosemi.methods.data import Data
from geosemi.methods.segmentation.distillation import StudentConfig, StudentMethod, pseudo_label
from geosemi.methods.segmentation.forest import ForestSettings, fit_forest
from geosemi.methods.segmentation.held_out import FEWEST_BLOCKS, choose_weights, predict_held_out
from geosemi.methods.segmentation.probe import Guess, ProbeSettings, fit_probe
from geosemi.methods.segmentation.smoothing import smoothed_guesses
from geosemi.nets.blocks import Weights
from geosemi.nets.ensemble import Ensemble, Member, combine
from geosemi.nets.forest import Forest
from geosemi.nets.segmenter import Segmenter
from geosemi.samples import PseudoLabels

logger = logging.getLogger(__name__)


class EnsembleConfig(ForestSettings, ProbeSettings, StudentConfig):
    teacher_steps: NonNegativeFloat = 0.5
    """Steps on the labels alone, before any pseudo-labels, as a multiple of --steps. Default: 0.5,
    and 0 without pseudo-labels."""
    probe_weight: NonNegativeFloat | None = None
    """Weight of the linear probe in the ensemble, where the network's is 1. Default: chosen on
    validation."""
    forest_weight: NonNegativeFloat | None = None
    """Weight of the forest in the ensemble. Default: chosen on validation."""
    probe_prior: NonNegativeFloat = 1
    """The probe's weight where validation is too small to choose one. The forest's is then 1."""

    @property
    def advice_without_weights(self) -> str:
        return ", or train a weaker ensemble without: --no-pretrained"

    def check(self) -> None:
        super().check()
        if self.unlabelled_megapixels and not self.teacher_steps:
            raise GeosemiError(
                "Pseudo-labels need a network that has learnt the labels. Give --teacher-steps "
                "above 0, or --unlabelled-megapixels 0."
            )

    def unused(self) -> dict[str, str]:
        needless = () if self.encoder else ("probe_weight", "probe_prior")
        idle = () if self.unlabelled_megapixels else ("smoothed_pixels",)
        return (
            super().unused()
            | dict.fromkeys(idle, "--unlabelled-megapixels is 0")
            | dict.fromkeys(needless, "there is no --encoder")
        )


class EnsembleMethod(StudentMethod[EnsembleConfig]):
    config_type = EnsembleConfig

    is_staged = True

    @classmethod
    def fit(cls, config: EnsembleConfig, data: Data, run: Run) -> Fit:
        alone = {} if config.unlabelled_megapixels else {"smoothed_pixels": 0}
        forest = fit_forest(config.model_copy(update=alone), data, run)
        members: dict[str, Member] = {"forest": forest}
        if config.encoder and config.probe_weight != 0:
            members["probe"] = fit_probe(config, data, run, _guess(config, data, run, forest))

        labels, start = (
            _teach(cls, config, data, run, members) if config.teacher_steps else (0, None)
        )
        student = run.train("", cls, config, data, labels, start)
        members["network"] = cast(Segmenter, student.module)
        weights = _weigh(config, data, run, members, "model")
        return Fit(
            combine(members, weights),
            student.step,
            student.curves,
            chosen={f"{name}_weight": weights[name] for name in members if name != "network"},
            baselines={"forest": Ensemble(members, {"forest": 1})},
        )


def _teach(
    method: type[EnsembleMethod],
    config: EnsembleConfig,
    data: Data,
    run: Run,
    others: dict[str, Member],
) -> tuple[PseudoLabels | int, Weights]:
    """Train a network on the labels alone. Return its ensemble's maps, and its weights."""
    steps = max(1, round(config.teacher_steps * run.steps))
    first = run.train("supervised", method, config, data, steps=steps, val_every=steps, patience=0)
    members = others | {"network": cast(Segmenter, first.module)}
    teacher = combine(members, _weigh(config, data, run, members, "teacher"))
    return pseudo_label(config, data, run, teacher, data.bands), first.module.state_dict()


def _guess(config: EnsembleConfig, data: Data, run: Run, forest: Forest) -> Guess | None:
    if data.bands.series or not (config.smoothed_pixels and config.unlabelled_megapixels):
        return None
    if not (unlabelled := data.windows("unlabeled", config.unlabelled_megapixels)).windows:
        return None
    return partial(
        smoothed_guesses, unlabelled, config.smoothed_pixels, run, forest, config.probe_prior
    )


def _weigh(
    config: EnsembleConfig, data: Data, run: Run, members: dict[str, Member], use: str
) -> dict[str, float]:
    """Return the members' weights. Only the network changes, so the others are validated once."""
    asked = {"network": 1, "probe": config.probe_weight, "forest": config.forest_weight}
    given = {name: weight for name in members if (weight := asked[name]) is not None}
    weights = {name: config.probe_prior if name == "probe" else 1.0 for name in members} | given
    is_fixed = given.keys() == members.keys()  # by flags, or for a refit by the first training
    reason = "fixed in advance" if is_fixed else "the defaults without validation"
    if data.may_validate and not is_fixed:

        def held_out(name: str) -> State:
            stage = f"{use if name == 'network' else name}-validation"
            return run.cached(stage, partial(predict_held_out, members[name], data, run))

        reason, first = "the defaults for so few validation labels", held_out("network")
        if first["blocks"] >= FEWEST_BLOCKS:
            log_p = {n: (first if n == "network" else held_out(n))["log_p"] for n in members}
            weights, reason = choose_weights(log_p, first["labels"], given), "chosen on validation"
    listed = ", ".join(f"{name} {weights[name]:g}" for name in asked if name in weights)
    logger.info(f"The {use}'s weights are {listed}: {reason}.")
    return weights
