"""The default: a network, a linear probe and a forest, whose joint maps teach the network."""

import logging
from functools import partial
from typing import Any

from pydantic import NonNegativeFloat, PositiveFloat

from geosemi.methods.segmentation.distillation import StudentConfig, StudentMethod
from geosemi.methods.segmentation.forest import ForestSettings, fit_forest
from geosemi.methods.segmentation.held_out import FEWEST_BLOCKS, choose_weights, predict_held_out
from geosemi.methods.segmentation.probe import ProbeSettings, fit_probe
from geosemi.methods.segmentation.stages import Outcome, Stages, Teacher
from geosemi.nets.ensemble import Ensemble, Member, combine
from geosemi.nets.segmenter import Segmenter

logger = logging.getLogger(__name__)


class EnsembleConfig(ForestSettings, ProbeSettings, StudentConfig):
    teacher_steps: PositiveFloat = 0.5
    """Steps on the labels alone, before any pseudo-labels, as a multiple of --steps."""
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

    def unused(self) -> dict[str, str]:
        needless = () if self.encoder else ("probe_weight", "probe_prior")
        return super().unused() | dict.fromkeys(needless, "there is no --encoder")


class EnsembleMethod(StudentMethod[EnsembleConfig]):
    config_type = EnsembleConfig

    @staticmethod
    def make_teacher(config: EnsembleConfig, stages: Stages) -> Teacher:
        members = _fit_members(config, stages)
        network = stages.train_supervised(config.teacher_steps)
        weights = _weigh(config, stages, members | {"network": network}, "teacher")
        teacher = combine(members | {"network": network}, weights)
        return Teacher(teacher, stages.bands, network.state_dict())

    @staticmethod
    def finish(config: EnsembleConfig, network: Segmenter | None, stages: Stages) -> Outcome:
        assert network
        members = _fit_members(config, stages) | {"network": network}
        weights = _weigh(config, stages, members, "model")
        chosen = {f"{name}_weight": weights[name] for name in members if name != "network"}
        baselines = {"forest": Ensemble(members, {"forest": 1})}
        return Outcome(combine(members, weights), baselines, chosen)


def _fit_members(config: EnsembleConfig, stages: Stages) -> dict[str, Member]:
    members: dict[str, Member] = {"forest": fit_forest(config, stages)}
    if config.encoder and config.probe_weight != 0:
        members["probe"] = fit_probe(config, stages)
    return members


def _weigh(
    config: EnsembleConfig, stages: Stages, members: dict[str, Member], use: str
) -> dict[str, float]:
    """Return the members' weights. Only the network changes, so the others are validated once."""
    asked = {"network": 1, "probe": config.probe_weight, "forest": config.forest_weight}
    given = {name: weight for name in members if (weight := asked[name]) is not None}
    weights = {name: config.probe_prior if name == "probe" else 1.0 for name in members} | given
    is_fixed = given.keys() == members.keys()  # by flags, or for a refit by the first training
    reason = "fixed in advance" if is_fixed else "the defaults without validation"
    if stages.may_validate and not is_fixed:

        def held_out(name: str) -> dict[str, Any]:
            stage = f"{use if name == 'network' else name}-validation"
            return stages.cached(stage, partial(predict_held_out, members[name], stages))

        reason, first = "the defaults for so few validation labels", held_out("network")
        if first["blocks"] >= FEWEST_BLOCKS:
            log_p = {n: (first if n == "network" else held_out(n))["log_p"] for n in members}
            weights, reason = choose_weights(log_p, first["labels"], given), "chosen on validation"
    listed = ", ".join(f"{name} {weights[name]:g}" for name in asked if name in weights)
    logger.info(f"The {use}'s weights are {listed}: {reason}.")
    return weights
