"""A linear probe: logistic regression on a frozen encoder's features."""

from collections.abc import Callable
from functools import partial
from typing import TYPE_CHECKING, Annotated, ClassVar

import torch
from pydantic import Field, PositiveFloat
from torch import Tensor, nn
from torch.nn import functional

from datasets_ingest.errors import GeosemiError
from geosemi.methods.base import Fit, Method, Run, State
from geosemi.methods.data import Data, Window
from geosemi.methods.encoders import EncoderConfig
from geosemi.methods.heads import fit_linear
from geosemi.methods.segmentation.quick.features import interpolated
from geosemi.nets.blocks import Weights
from geosemi.nets.ensemble import Ensemble
from geosemi.nets.probe import Probe, ProbeSpec, frozen_encoder
from geosemi.samples import WINDOW

if TYPE_CHECKING:
    from geosemi.nets.timm_encoder import TimmEncoder

_MOST_VALUES = 32_000_000  # of all features together

# Gives some cells' features, and their one-hot classes.
Guess = Callable[[Probe], tuple[Tensor, Tensor]]


class ProbeSettings(EncoderConfig):
    TAKES_DEFAULT_ENCODER: ClassVar[bool] = True

    encoder_zoom: Annotated[float, Field(ge=0.25, le=4)] = 1
    """Enlarge the imagery by this factor for the frozen encoder. Its features then lie closer
    together, at the square of the cost."""
    probe_penalty: PositiveFloat = 0.05
    """L2 penalty on the linear probe's weights."""
    probe_megapixels: PositiveFloat = 4
    """Maximum labelled imagery that the linear probe is fitted to."""

    @property
    def trained_encoder(self) -> str | None:
        return None

    def build_encoder(self, bands: int, weights: Weights | None) -> "TimmEncoder":
        return frozen_encoder(str(self.encoder), bands, weights)

    @property
    def advice_without_weights(self) -> str:
        return ", or use --method forest"

    def unused(self) -> dict[str, str]:
        trained = ("encoder_stride", "encoder_lr_mult", "freeze_norm")
        own = () if self.encoder else ("probe_penalty", "probe_megapixels")
        unused = super().unused() | dict.fromkeys(own, "there is no --encoder")
        return unused | dict.fromkeys(trained, "the encoder is frozen")


class ProbeConfig(ProbeSettings):
    def check(self) -> None:
        if not self.encoder:
            raise GeosemiError(
                "probe works on a pretrained network's features. Give --weights FILE, or use "
                "--method forest."
            )


class ProbeMethod(Method[ProbeConfig]):
    config_type = ProbeConfig
    has_loop = False
    least_window = WINDOW

    @classmethod
    def fit(cls, config: ProbeConfig, data: Data, run: Run) -> Fit:
        return Fit(Ensemble({"probe": fit_probe(config, data, run)}, {"probe": 1}))


def fit_probe(config: ProbeSettings, data: Data, run: Run, guess: Guess | None = None) -> Probe:
    """With `guess`, it is fitted a second time, with the cells that the first fit has guessed."""
    encoder, bands = run.pretrained.frozen_encoder(config, data)
    spec = ProbeSpec(
        encoder=str(config.encoder),
        bands=tuple(bands),
        zoom=config.encoder_zoom,
        classes=len(data.class_counts),
    )
    probe = Probe(spec, encoder)
    probe.head.load_state_dict(run.cached("probe", partial(_fit, config, data, run, probe, guess)))
    return probe


def _fit(config: ProbeSettings, data: Data, run: Run, probe: Probe, guess: Guess | None) -> State:
    windows = data.windows("labeled", config.probe_megapixels)
    found = run.map(
        "Probe",
        windows,
        _TwoViews(probe),
        partial(_labelled_cells, probe.spec.classes, data.point_worth),
    )
    features, shares = map(torch.cat, zip(*found, strict=True))
    found.clear()
    head = run.on_device("Fit", partial(_fit_head, features, shares, config.probe_penalty))
    if not guess:
        return head
    probe.head.load_state_dict(head)
    others, guessed = guess(probe)
    # The guesses weigh as much as the labels, however few those are.
    both = torch.cat([features, others]), torch.cat([shares, guessed * shares.sum() / len(others)])
    return run.on_device("Fit", partial(_fit_head, *both, config.probe_penalty))


def _fit_head(features: Tensor, shares: Tensor, penalty: float, device: torch.device) -> State:
    weight, bias = fit_linear(features.to(device).float(), shares.to(device), penalty)
    return {"weight": weight[..., None, None].cpu(), "bias": bias.cpu()}


def _turned(planes: Tensor) -> Tensor:
    return planes.flip(-2, -1).mT


class _TwoViews(nn.Module):
    """Encodes each window twice, since the features change when it is turned."""

    def __init__(self, probe: Probe) -> None:
        super().__init__()
        self.probe = probe

    def forward(self, image: Tensor) -> list[tuple[Tensor, Tensor]]:
        return list(zip(*map(self.probe.features, (image, _turned(image))), strict=True))


def _labelled_cells(
    classes: int, point_worth: float, views: tuple[Tensor, Tensor], window: Window
) -> tuple[Tensor, Tensor]:
    """Return the features of the cells that have labels, and each class's share of each cell.

    A point has a cell of its own, centred on it: the one that it lies in may be other ground.
    """
    indices = torch.arange(classes, device=window.target.device).view(-1, 1, 1)
    truth, is_point = window.target == indices, window.points()
    rows, shares = [], []
    for features, planes, points in (
        (views[0], truth.float(), is_point),
        (views[1], _turned(truth).float(), _turned(is_point)),
    ):
        grid = (features.shape[1], features.shape[2])
        at_points = interpolated(features.movedim(0, -1), points.shape, points.nonzero())
        rows += [features.flatten(1).T, at_points.to(features.dtype)]
        shares.append(functional.adaptive_avg_pool2d(planes * ~points, grid).flatten(1).T)
        shares.append(planes[:, points].T * (point_worth * grid[0] * grid[1] / points.numel()))
    cells = torch.cat(shares).any(dim=1).nonzero()[:, 0]
    most = -(-_MOST_VALUES // (len(features) * window.of))
    cells = cells[window.uniforms(len(cells)).argsort()[:most]]
    return torch.cat(rows)[cells].bfloat16().cpu(), torch.cat(shares)[cells].cpu()
