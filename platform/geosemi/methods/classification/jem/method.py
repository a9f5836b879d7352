"""Joint energy-based models (Castillo-Navarro et al., 2021 and 2022), and JEM with FixMatch."""

import math
from collections.abc import Mapping
from typing import Annotated, TypeVar

import torch
from pydantic import Field, NonNegativeFloat, PositiveFloat, PositiveInt
from torch import Tensor, nn

from geosemi.methods.base import Batch, Context
from geosemi.methods.classification.base import (
    ClassificationConfig,
    ClassificationMethod,
    Counts,
    Term,
)
from geosemi.methods.classification.fixmatch import FixMatch, FixMatchConfig
from geosemi.methods.classification.jem.losses import contrastive_divergence
from geosemi.methods.classification.jem.network import EnergyClassifier
from geosemi.nets.blocks import evaluating
from geosemi.nets.classifier import ClassifierSpec, Form, LangevinSpec
from geosemi.settings import Fraction

_LARGEST_ENERGY_GAP = 1000  # a sound run stays within tens, and a diverging one passes any bound
_MOST_NATS_ABOVE_CHANCE = 5  # --energy-penalty can hold the energies while the classifier collapses
_NOISE_SETTING = {"coupled": "sgld_decay", "preconditioned": "sgld_refresh"}


class JemConfig(ClassificationConfig):
    sgld: Form = "published"
    """The sampler. published is JEM's; fast starts from fitted textures and clamps; preconditioned
    also shapes each step by the texture's spectrum; coupled ties the noise to the step size, as in
    the Langevin equation."""
    sgld_steps: PositiveInt = 20
    """Langevin steps in each training step."""
    sgld_step_size: PositiveFloat = 1
    """Size of a Langevin step. With --sgld coupled, the variance of the first step."""
    sgld_noise: NonNegativeFloat = 0.01
    """Standard deviation of the noise in each Langevin step."""
    sgld_refresh: Fraction = 0.25
    """With --sgld preconditioned, the noise of a step, as a fraction of the texture's own."""
    sgld_decay: Fraction = 0.55
    """With --sgld coupled, step i has the variance --sgld-step-size / (1 + i)^decay."""
    chain_share: Annotated[float, Field(gt=0, le=1)] = 1
    """Langevin chains per step, as a fraction of --batch-size."""
    buffer_size: PositiveInt = 10_000
    """Size of the replay buffer of chains; at least --batch-size."""
    restart_share: Fraction = 0.05
    """Fraction of a step's chains that are reinitialised."""
    input_noise: NonNegativeFloat = 0.03
    """Standard deviation of the noise added to the real images of the density loss."""
    noisy_classifier: bool = False
    """Add --input-noise to labelled patches and to scored ones too, as JEM's code does."""
    density_weight: NonNegativeFloat = 1
    """Weight of the density loss."""
    energy_penalty: NonNegativeFloat = 0
    """Weight of the squared energies within the density loss, which stabilises training."""

    def augment(self, image: Tensor) -> Tensor:
        image = super().augment(image)
        return self.add_noise(image) if self.noisy_classifier else image

    def add_noise(self, image: Tensor) -> Tensor:
        return image.add(torch.randn(image.shape, device=image.device), alpha=self.input_noise)

    def unused(self) -> dict[str, str]:
        keys = {"sgld_noise", *_NOISE_SETTING.values()}
        keys.remove(_NOISE_SETTING.get(self.sgld, "sgld_noise"))
        return super().unused() | dict.fromkeys(keys, f"--sgld is {self.sgld}")

    def network_spec(self, bands: int, side: int, classes: int) -> ClassifierSpec:
        langevin = LangevinSpec(
            form=self.sgld,
            steps=self.sgld_steps,
            step_size=self.sgld_step_size,
            noise=self.sgld_refresh if self.sgld == "preconditioned" else self.sgld_noise,
            decay=self.sgld_decay,
        )
        changes = {"langevin": langevin, "input_noise": self.input_noise * self.noisy_classifier}
        return super().network_spec(bands, side, classes).model_copy(update=changes)


class ReplayBuffer(nn.Module):
    """The persistent chains, used in rotation.

    Every worker holds all, so workers can change on resume.
    """

    chains: Tensor
    filled: Tensor

    def __init__(self, size: int, bands: int, side: int) -> None:
        super().__init__()
        # Half of float32's bytes in each checkpoint, and still far finer than a step's noise.
        self.register_buffer("chains", torch.zeros(size, bands, side, side, dtype=torch.float16))
        self.register_buffer("filled", torch.zeros(size, dtype=torch.bool))

    def slots(self, step: int, count: int) -> Tensor:
        first = step * count % len(self.chains)
        return torch.arange(first, first + count, device=self.chains.device) % len(self.chains)

    def take(self, slots: Tensor, fresh: Tensor, restart_share: float) -> Tensor:
        goes_on = self.filled[slots] & (torch.rand_like(fresh[:, 0, 0, 0]) >= restart_share)
        return torch.where(goes_on.view(-1, 1, 1, 1), self.chains[slots].float(), fresh)

    def put(self, slots: Tensor, samples: Tensor) -> None:
        self.chains.index_copy_(0, slots, samples.half())
        self.filled.index_fill_(0, slots, True)


Config = TypeVar("Config", bound=JemConfig)


class Jem(ClassificationMethod[Config]):
    config_type = JemConfig
    generates = has_density = True
    student: EnergyClassifier

    def __init__(self, config: Config, context: Context) -> None:
        super().__init__(config, context)
        buffer = ReplayBuffer(
            max(config.buffer_size, context.data.batch_size),
            len(context.data.bands.names),
            context.data.side,
        )
        self._buffer = self.state["buffer"] = buffer.to(context.backend.device)
        share = config.chain_share * context.data.batch_size / context.backend.workers
        self._chains = max(math.ceil(share), config.accumulate)  # every pass needs one
        self._starts: list[Tensor] = []  # for each pass that this step has yet to make
        self._samples: list[Tensor] = []

    def build(self, student: EnergyClassifier) -> nn.Module:  # type: ignore[override]
        if student.textures:
            student.textures.fit(self.context.data.examples().clamp(-1, 1))
        return student

    def step(self, batch: Batch) -> dict[str, Tensor]:
        backend, count = self.context.backend, self._chains
        slots = self._buffer.slots(batch.step, count * backend.workers)
        starts = self._buffer.take(
            slots.split(count)[backend.rank],
            self.student.initial_samples(count),
            self.config.restart_share,
        )
        self._starts, self._samples = list(starts.tensor_split(self.config.accumulate)), []
        terms = super().step(batch)
        self._buffer.put(slots, backend.gather(torch.cat(self._samples)))
        return terms

    def terms(self, batch: Batch, counts: Counts) -> list[Term]:
        count, config, network = batch.labelled, self.config, self.student
        starts = self._starts.pop(0)
        # Not through `prepared`: a Langevin step has no gradient to exchange.
        with evaluating(network), self.context.backend.autocast():
            samples = network.run_chains(starts.contiguous(memory_format=torch.channels_last))
        self._samples.append(samples)
        real = config.add_noise(batch.image[count : 2 * count].clamp(-1, 1))

        def losses(logits: Tensor) -> dict[str, Tensor]:
            gap, squares = contrastive_divergence(
                logits[:count], logits[count:], counts.labelled, self._chains
            )
            total = config.density_weight * (gap + config.energy_penalty * squares)
            return {"total": total, "energy_gap": gap, "energy_squares": squares}

        return [*super().terms(batch, counts), Term(torch.cat([real, samples]), losses)]

    def instability(self, values: Mapping[str, float]) -> str | None:
        if abs(gap := values["loss/energy_gap"]) > _LARGEST_ENERGY_GAP:
            return f"The energies of samples and images drew {abs(gap):.3g} apart"
        chance = math.log(len(self.context.data.legend.classes))
        if (loss := values["loss/cross_entropy"]) > chance + _MOST_NATS_ABOVE_CHANCE:
            return f"The cross-entropy rose to {loss:.3g}, far above chance"
        return None


class JemFixMatchConfig(FixMatchConfig, JemConfig):
    pass


class JemFixMatch(FixMatch[JemFixMatchConfig], Jem[JemFixMatchConfig]):
    config_type = JemFixMatchConfig
