"""DEGAN's stages, and the step of the first: a GAN whose discriminator also tells the classes."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import cast

import torch
from torch import Tensor, nn

from geosemi.losses.cross_entropy import masked_cross_entropy
from geosemi.methods.base import Batch, Context, Fit, LoopMethod, Run
from geosemi.methods.classification.degan import losses as adversarial
from geosemi.methods.classification.degan.config import DeganConfig
from geosemi.methods.classification.degan.fine_tuning import fine_tune
from geosemi.methods.classification.degan.fusion import fuse
from geosemi.methods.classification.degan.gan import NOISE, DiversityNetwork
from geosemi.methods.classification.degan.network import Fused, Gan
from geosemi.methods.data import Data
from geosemi.methods.optimisation import EMA
from geosemi.methods.single_network import optimiser_step
from geosemi.nets.blocks import evaluating, seeded

_BETAS = (0.5, 0.999)  # as in DCGAN: with more momentum, the two networks circle each other
_FIXED_SAMPLES = 64


class _DiscriminatorLogits(nn.Module):
    """Computes the K + 1 logits of patches."""

    def __init__(self, gan: Gan) -> None:
        super().__init__()
        self.encoder, self.head = gan.encoder, gan.head

    def forward(self, image: Tensor) -> Tensor:
        (maps,) = self.encoder(image.contiguous(memory_format=torch.channels_last))
        with torch.autocast(image.device.type, enabled=False):
            logits: Tensor = self.head(maps.float().mean(dim=(2, 3)))
        return logits

    def features(self, image: Tensor) -> Tensor:
        """Return the mean of every layer: the last alone gives a weak generator no gradient."""
        image = image.contiguous(memory_format=torch.channels_last)
        return torch.cat(self.encoder.layer_means(image), dim=1)


class _GeneratorWithDiversity(nn.Module):
    """Generates patches from noise, with their entropy bound if there is a diversity network."""

    def __init__(self, generator: nn.Module, diversity: DiversityNetwork | None) -> None:
        super().__init__()
        self.generator, self.diversity = generator, diversity

    def forward(self, noise: Tensor) -> tuple[Tensor, Tensor | None]:
        image = self.generator(noise)
        if not self.diversity:
            return image, None
        return image, adversarial.entropy_bound(noise, *self.diversity(image))


class Degan(LoopMethod[DeganConfig]):
    config_type = DeganConfig
    generates = True
    predictor: Gan

    @classmethod
    def fit(cls, config: DeganConfig, data: Data, run: Run) -> Fit:
        gan = run.train("", cls, config, data, config.unlabelled)
        spec, fusion = cast(Gan, gan.module).spec, config.fusion_spec(data.side)
        with seeded(data.seed):
            network = Fused(spec.model_copy(update={"fusion": fusion})).eval()
        network.load_state_dict(network.state_dict() | gan.module.state_dict())
        curves = dict(gan.curves)
        if network.transfer:
            tuned = fine_tune(config, data, run)
            network.transfer.load_state_dict(tuned.module.state_dict())
            curves |= tuned.curves
        fused = run.cached("fusion", lambda: fuse(network, config.svm_c, data, run))
        network.load_state_dict(fused["weights"])
        return Fit(network, gan.step, curves)

    def __init__(self, config: DeganConfig, context: Context) -> None:
        super().__init__(config, context)
        data, backend = context.data, context.backend
        self.student = cast(Gan, config.make_network(data))
        for layer in self.student.encoder.modules():
            if isinstance(layer, nn.BatchNorm2d):
                layer.momentum = config.norm_momentum
        counts = torch.tensor(context.data.class_counts, device=backend.device)
        self._class_shares = counts / counts.sum()
        diversity = None
        if config.diversity_weight:
            diversity = DiversityNetwork(len(data.bands.names), data.side, config.generator_width)
        self.discriminator = _DiscriminatorLogits(self.student)
        self.generator = _GeneratorWithDiversity(self.student.generator, diversity)
        self.network = nn.ModuleList([self.discriminator, self.generator])
        self._prepared = [backend.prepare(player) for player in self.network]
        self._optimisers = [
            torch.optim.AdamW(
                player.parameters(), betas=_BETAS, weight_decay=config.weight_decay, fused=True
            )
            for player in self.network
        ]
        self.predictor = self.student
        self.state = {"network": self.network}
        self.state["optimiser"], self.state["generator_optimiser"] = self._optimisers
        self._ema = EMA(self.student, config.ema) if config.ema else None
        if self._ema:
            self.predictor = self.state["average"] = self._ema.network
        with seeded(0):
            self._fixed_noise = torch.randn(_FIXED_SAMPLES, NOISE).to(backend.device)

    def step(self, batch: Batch) -> dict[str, Tensor]:
        backend, passes = self.context.backend, batch.split(self.config.accumulate)
        rate = self.config.rate_at(batch.step, self.context.steps) * self.lr_scale
        discriminator_terms = self.train_discriminator(passes, rate)
        # The generator's turn reads the batch statistics, so all workers need the same.
        backend.share_buffers(self.student)
        generator_terms = self.train_generator(passes, rate * self.config.generator_lr_mult)
        if self._ema:
            backend.share_buffers(self.student.generator)
            self._ema.update(batch.step)
        total = discriminator_terms["total"] + generator_terms["total"]
        return discriminator_terms | generator_terms | {"total": total}

    def _real(self, batch: Batch) -> Tensor:
        """Return the patches that the generator imitates. Their labels play no part."""
        return batch.image[-batch.labelled :].clamp(-1, 1)

    def draw_noise(self, count: int) -> Tensor:
        return torch.randn(count, NOISE, device=self.context.backend.device)

    def train_discriminator(self, passes: list[Batch], rate: float) -> dict[str, Tensor]:
        config, backend = self.config, self.context.backend
        count = sum(part.labelled for part in passes)
        # Early predictions are arbitrary, and lowering their entropy would fix them.
        ramp = min(1, (passes[0].step + 1) / max(1, config.entropy_ramp * self.context.steps))

        def losses(part: Batch) -> dict[str, Tensor]:
            with torch.no_grad(), backend.autocast():
                generated = self.student.generator(self.draw_noise(part.labelled))
            images = [config.augment(part.image[: part.labelled]), self._real(part), generated]
            with backend.autocast():  # in one batch, or its statistics would give them away
                labelled, real, fake = self._prepared[0](torch.cat(images)).chunk(3)
            labels = part.target[: part.labelled].flatten()
            terms = {
                "cross_entropy": masked_cross_entropy(labelled[:, :-1], labels) / count,
                "real": adversarial.real_cost(real).sum() / count,
                "fake": adversarial.fake_cost(fake).sum() / count,
            }
            game = config.adversarial_weight * (terms["real"] + terms["fake"])
            total = terms["cross_entropy"] + game
            if config.unlabelled:
                terms["conditional_entropy"] = adversarial.conditional_entropy(real).sum() / count
                imbalance = adversarial.class_imbalance(real, self._class_shares)
                terms["class_imbalance"] = imbalance * part.labelled / count
                total = total + ramp * config.entropy_weight * terms["conditional_entropy"]
                total = total + ramp * config.balance_weight * terms["class_imbalance"]
            return terms | {"total": total}

        return optimiser_step(backend, self._prepared[0], self._optimisers[0], rate, passes, losses)

    def train_generator(self, passes: list[Batch], rate: float) -> dict[str, Tensor]:
        backend, noises = self.context.backend, [self.draw_noise(part.labelled) for part in passes]
        count, describe = sum(map(len, noises)), self.discriminator.features
        with _fixed(self.discriminator), torch.no_grad(), backend.autocast():
            # A pass needs the whole step's gap. The first adds its own share to the others'.
            later = sum(describe(self.student.generator(z)).sum(dim=0) for z in noises[1:])
            others = later - sum(describe(self._real(part)).sum(dim=0) for part in passes)
        gap = None

        def losses(noise: Tensor) -> dict[str, Tensor]:
            nonlocal gap
            with backend.autocast():
                image, bound = self._prepared[1](noise)
                features = describe(image)
            if gap is None:
                gap = backend.sum(others + features.detach().sum(dim=0)) / (count * backend.workers)
            total = adversarial.feature_matching(features, gap).sum() / count
            total = total / len(gap) if self.config.feature_matching == "mean" else total
            terms = {"feature_matching": total}
            if bound is not None:
                terms["entropy_bound"] = bound.sum() / count
                total = total + self.config.diversity_weight * terms["entropy_bound"]
            return terms | {"total": total}

        with _fixed(self.discriminator):
            return optimiser_step(
                backend, self._prepared[1], self._optimisers[1], rate, noises, losses
            )

    @torch.no_grad()
    def samples(self) -> Tensor:
        with evaluating(self.predictor), self.context.backend.autocast():
            return self.predictor.generator(self._fixed_noise).cpu()  # type: ignore[no-any-return]

    @torch.no_grad()
    def before_validation(self) -> dict[str, float]:
        self.context.backend.share_buffers(self.predictor)
        samples, real = self.samples(), self.context.data.examples().clamp(-1, 1)
        with evaluating(self.predictor), self.context.backend.autocast():
            shares = self.predictor(samples.to(self.context.backend.device)).softmax(1).mean(0)
        spread = (samples.var(dim=0).mean() / real.var(dim=0).mean().clamp(min=1e-12)).sqrt()
        classes = torch.special.entr(shares).sum().exp()
        return {"diversity/spread": float(spread), "diversity/classes": float(classes)}


@contextmanager
def _fixed(network: nn.Module) -> Iterator[None]:
    """Freeze a network's weights and batch statistics."""
    network.requires_grad_(False)
    try:
        with evaluating(network):
            yield
    finally:
        network.requires_grad_(True)
