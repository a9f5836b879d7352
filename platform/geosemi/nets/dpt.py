"""DPT's decoder (Ranftl et al., 2021) as UniMatch V2 has it: without any normalisation."""

from torch import Tensor, nn
from torch.nn import functional

from geosemi.nets.blocks import Decoder, Encoder, resize


def _enlarged(maps: Tensor, size: list[int]) -> Tensor:
    return functional.interpolate(maps, size, mode="bilinear", align_corners=True)


class _Residual(nn.Sequential):
    def __init__(self, width: int) -> None:
        first, second = (nn.Conv2d(width, width, 3, padding=1) for _ in range(2))
        super().__init__(nn.ReLU(), first, nn.ReLU(), second)

    def forward(self, input: Tensor) -> Tensor:
        change: Tensor = super().forward(input)
        return input + change


def _rescaling(channels: int, level: int) -> nn.Module:
    """Bring a transformer's block to four, two, one or half times its own resolution."""
    if level < 2:
        return nn.ConvTranspose2d(channels, channels, 4 >> level, 4 >> level)
    return nn.Identity() if level == 2 else nn.Conv2d(channels, channels, 3, 2, padding=1)


class PlainDpt(Decoder):
    """Reads four blocks of a transformer, or a pyramid from stride 4 on."""

    stride = 2

    def __init__(self, encoder: Encoder, width: int) -> None:
        super().__init__()
        self.channels, self._first = width, sum(stride < 4 for stride in encoder.strides)
        self._finest, is_flat = encoder.strides[self._first], len(set(encoder.strides)) == 1
        self.inputs, self.fusions = nn.ModuleList(), nn.ModuleList()
        levels = encoder.channels[self._first :]
        for level, given in enumerate(levels):
            own = max(1, 3 * width // 4) << level
            self.inputs.append(
                nn.Sequential(
                    nn.Conv2d(given, own, 1),
                    _rescaling(own, level) if is_flat else nn.Identity(),
                    nn.Conv2d(own, width, 3, padding=1, bias=False),
                    _Residual(width) if level < len(levels) - 1 else nn.Identity(),
                )
            )
            # Its 1 x 1 convolution commutes with the enlargement, and is cheaper before it.
            self.fusions.append(nn.Sequential(_Residual(width), nn.Conv2d(width, width, 1)))
        self.output = nn.Sequential(nn.Conv2d(width, width, 3, padding=1), nn.ReLU())

    def forward(self, features: list[Tensor]) -> Tensor:
        levels = features[self._first :]
        skips = [read(level) for read, level in zip(self.inputs, levels, strict=True)]
        sizes = [[2 * side for side in skips[0].shape[-2:]], *(list(s.shape[-2:]) for s in skips)]
        path = None
        for level in reversed(range(len(skips))):
            joined = skips[level] if path is None else path + skips[level]
            path = _enlarged(self.fusions[level](joined), sizes[level])
        wanted = [side * self._finest // self.stride for side in levels[0].shape[-2:]]
        return resize(self.output(path), wanted)
