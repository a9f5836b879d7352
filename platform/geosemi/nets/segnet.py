"""SegNet (Badrinarayanan et al., 2017): VGG-16's 13 convolutions, and their mirror image."""

from torch import Tensor, nn
from torch.nn import functional

from geosemi.nets.blocks import Decoder, Encoder, convolutions


def _stages(first: int, width: int) -> list[list[int]]:
    """List the channels before, between and after each stage's convolutions."""
    stages = [[first, width, width]]
    for factor, count in ((2, 2), (4, 3), (8, 3), (8, 3)):
        stages.append([stages[-1][-1], *[width * factor] * count])
    return stages


class SegNetEncoder(Encoder):
    """Gives the indices of each pooling, and then its one feature map."""

    def __init__(self, bands: int, width: int) -> None:
        super().__init__()
        self.strides, self.channels = (32,), (8 * width,)
        self.down = nn.ModuleList(convolutions(*stage) for stage in _stages(bands, width))

    def forward(self, x: Tensor) -> list[Tensor]:
        indices = []
        for block in self.down:
            x, largest = functional.max_pool2d(block(x), 2, return_indices=True)
            indices.append(largest)
        return [*indices, x]


class SegNetDecoder(Decoder):
    head_kernel = 3  # the head is the 13th convolution

    def __init__(self, encoder: Encoder, width: int) -> None:
        super().__init__()
        self.channels = width
        mirrored = [stage[::-1] for stage in reversed(_stages(width, width))]
        mirrored[-1].pop()
        self.up = nn.ModuleList(convolutions(*stage) for stage in mirrored)

    def forward(self, features: list[Tensor]) -> Tensor:
        x, *indices = reversed(features)
        for largest, block in zip(indices, self.up, strict=True):
            x = block(functional.max_unpool2d(x, largest, (2, 2)))
        return x
