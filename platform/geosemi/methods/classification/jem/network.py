"""JEM's network: a classifier whose logits are also a density."""

from collections.abc import Callable

from torch import Tensor

from geosemi.methods.classification.jem.langevin import Langevin, gradient_of
from geosemi.methods.classification.jem.textures import Textures
from geosemi.nets.classifier import ClassifierSpec
from geosemi.nets.generative import Density

_ROUNDS_A_SAMPLE = 20  # a chain in training lives for about as many visits


class EnergyClassifier(Density):
    """Logits read as log p(x, y) (Grathwohl et al., 2020)."""

    def __init__(self, spec: ClassifierSpec) -> None:
        super().__init__(spec)
        assert spec.langevin
        self.langevin = Langevin(**spec.langevin.model_dump())
        self.textures = Textures(spec.bands, spec.side) if self.langevin.has_textures else None

    def log_density(self, image: Tensor) -> Tensor:
        """Return the network's part of log p(x), up to a constant, as (B,)."""
        logits: Tensor = self(image)
        return logits.logsumexp(dim=1)

    @property
    def _base(self) -> Textures | None:
        """The density that the network's multiplies, if the chains keep to it."""
        return self.textures if self.langevin.form == "preconditioned" else None

    def density_score(self, image: Tensor, levels: list[Tensor], logits: Tensor) -> Tensor:
        learnt = logits.logsumexp(dim=1)
        return learnt + self._base.log_density(image) if self._base else learnt

    def ood_scores(self, image: Tensor) -> dict[str, Tensor]:
        slope = gradient_of(self.log_density, image)
        return {"minus_gradient_norm": -slope.flatten(1).norm(dim=1)}

    def run_chains(
        self,
        start: Tensor,
        steps: int | None = None,
        target: Callable[[Tensor], Tensor] | None = None,
    ) -> Tensor:
        """Take Langevin steps on `target`, by default `log_density`."""
        base = self._base.likeliest(start) if self._base else None
        return self.langevin.run(target or self.log_density, start, steps, base=base)

    def initial_samples(self, count: int) -> Tensor:
        if self.textures:
            return self.textures.draw(count)
        side = self.spec.side
        return self.head.weight.new_empty(count, self.spec.bands, side, side).uniform_(-1, 1)

    def refine(self, initial: Tensor, labels: Tensor | None, steps: int | None) -> Tensor:
        def joint(image: Tensor) -> Tensor:
            return self.log_density(image) if labels is None else self(image).gather(1, labels)

        return self.run_chains(initial, steps or _ROUNDS_A_SAMPLE * self.langevin.steps, joint)

    def fill(self, image: Tensor, missing: Tensor, steps: int | None) -> Tensor:
        if not self.textures:
            return self.langevin.run(self.log_density, image, steps, missing)
        gaussians, unknown = self.textures.likeliest(image), (missing > 0.5).float()
        image = gaussians.conditional_mean(image, unknown).clamp(-1, 1)
        if not self._base:
            return self.langevin.run(self.log_density, image, steps, missing)
        for _ in range(1 if steps is None else steps):  # towards the mode of the two's product
            image = gaussians.conditional_mean(image, unknown, gradient_of(self.log_density, image))
        return image.clamp(-1, 1)
