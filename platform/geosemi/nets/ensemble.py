"""Several segmenters whose log probabilities are averaged."""

from collections.abc import Mapping
from typing import Self

import torch
from pydantic import PositiveFloat, model_validator
from torch import Tensor, nn

from datasets_ingest.storage.documents import Record
from geosemi.nets.forest import Forest, ForestSpec
from geosemi.nets.probe import Probe, ProbeSpec
from geosemi.nets.segmenter import NetworkSpec, Segmenter

Member = Segmenter | Probe | Forest


class EnsembleSpec(Record):
    """The members beside a model's `network`, and the weights of all."""

    weights: dict[str, PositiveFloat]  # by member: network, probe or forest
    probe: ProbeSpec | None = None
    forest: ForestSpec | None = None

    @model_validator(mode="after")
    def _has_members(self) -> Self:
        present = {name for name in ("probe", "forest") if getattr(self, name)}
        if not present or self.weights.keys() - {"network"} != present:
            raise ValueError("the weights are not those of the members")
        return self


class Ensemble(nn.Module):
    """Maps (B, bands, H, W) to the weighted mean of its members' log probabilities."""

    def __init__(self, members: Mapping[str, Member], weights: Mapping[str, float]) -> None:
        super().__init__()
        self.members = nn.ModuleDict({name: members[name] for name in weights})
        self.weights = dict(weights)
        self.eval()

    @property
    def spec(self) -> EnsembleSpec:
        others = {name: member.spec for name, member in self.members.items() if name != "network"}
        return EnsembleSpec.model_validate({"weights": self.weights} | others)

    def forward(self, image: Tensor) -> Tensor:
        total = sum(self.weights.values())
        first, *others = (
            member(image).contiguous().log_softmax(1, torch.float32) * (self.weights[name] / total)
            for name, member in self.members.items()
        )
        mean: Tensor = sum(others, start=first)
        return mean


def combine(members: Mapping[str, Member], weights: Mapping[str, float]) -> Segmenter | Ensemble:
    """Join the members whose weight is above 0. A network alone needs no ensemble."""
    used = {name: weight for name, weight in weights.items() if weight}
    network = members.get("network")
    if isinstance(network, Segmenter) and used.keys() == {"network"}:
        return network
    return Ensemble(members, used)


def build(network: NetworkSpec | None, ensemble: EnsembleSpec | None) -> Segmenter | Ensemble:
    """Build a saved model's module, without its weights."""
    members: dict[str, Member] = {"network": Segmenter(network)} if network else {}
    if ensemble and ensemble.probe:
        members["probe"] = Probe(ensemble.probe)
    if ensemble and ensemble.forest:
        members["forest"] = Forest(ensemble.forest)
    return combine(members, ensemble.weights if ensemble else {"network": 1})


def segmenter_of(module: nn.Module) -> Segmenter | None:
    """Return the trained network in a saved model's module. A forest or a probe alone has none."""
    return next((part for part in module.modules() if isinstance(part, Segmenter)), None)
