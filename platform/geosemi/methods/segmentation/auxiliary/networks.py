"""A segmenter with a second task (Castillo-Navarro et al., 2021, section 5.1)."""

from abc import ABC, abstractmethod

import torch
from torch import Tensor, nn

from geosemi.nets.segmenter import NetworkSpec, Perturb, Segmenter


class MultiTask(nn.Module, ABC):
    is_coarse = False  # whether the second answer may stay on the decoder's grid

    def __init__(self, segmenter: Segmenter, readout: nn.Module) -> None:
        """`readout` turns the second task's map into its answer."""
        super().__init__()
        self.segmenter, self.readout = segmenter, readout

    def forward(
        self,
        image: Tensor,
        segmented: slice,
        auxiliary: slice,
        perturb: Perturb | None = None,
        split_norm: bool = False,
    ) -> tuple[Tensor, Tensor]:
        """Return coarse logits of image[segmented], and the second answer for image[auxiliary].

        With `split_norm`, the segmented images, which come first, are a batch of their own.
        """
        if split_norm:
            parts = (self._shared(part, perturb) for part in image.tensor_split([segmented.stop]))
            shared = [torch.cat(level) for level in zip(*parts, strict=True)]
        else:
            shared = self._shared(image, perturb)
        logits, second = self._branch(shared, image, segmented, auxiliary)
        return self.segmenter.trim(logits, image), self.readout(second)

    def _shared(self, image: Tensor, perturb: Perturb | None) -> list[Tensor]:
        """Run the layers that both tasks share."""
        return [self.segmenter.decoder(self.segmenter.encode(image, perturb))]

    def _sized(self, maps: Tensor, image: Tensor) -> Tensor:
        return (self.segmenter.trim if self.is_coarse else self.segmenter.to_pixels)(maps, image)

    @abstractmethod
    def _branch(
        self, shared: list[Tensor], image: Tensor, segmented: slice, auxiliary: slice
    ) -> tuple[Tensor, Tensor]: ...


class BerundaLate(MultiTask):
    """The tasks share everything but their last convolution."""

    def __init__(self, segmenter: Segmenter, channels: int, readout: nn.Module) -> None:
        super().__init__(segmenter, readout)
        self.auxiliary_head = segmenter.make_head(channels)

    def _branch(
        self, shared: list[Tensor], image: Tensor, segmented: slice, auxiliary: slice
    ) -> tuple[Tensor, Tensor]:
        first, (decoded,) = self.segmenter, shared
        second = self.auxiliary_head(decoded[auxiliary])
        return first.head(decoded[segmented]), self._sized(second, image)


class BerundaEarly(MultiTask):
    """The tasks share the encoder, and have a decoder each."""

    def __init__(self, segmenter: Segmenter, channels: int, readout: nn.Module) -> None:
        super().__init__(segmenter, readout)
        self.auxiliary_decoder = segmenter.make_decoder()
        self.auxiliary_head = segmenter.make_head(channels)

    def _shared(self, image: Tensor, perturb: Perturb | None) -> list[Tensor]:
        return self.segmenter.encode(image, perturb)

    def _branch(
        self, shared: list[Tensor], image: Tensor, segmented: slice, auxiliary: slice
    ) -> tuple[Tensor, Tensor]:
        first = self.segmenter
        decoded = first.decoder([feature[segmented] for feature in shared])
        second = self.auxiliary_decoder([feature[auxiliary] for feature in shared])
        return first.head(decoded), self._sized(self.auxiliary_head(second), image)


class WNet(MultiTask):
    """A second network does the second task from the first one's class probabilities."""

    def __init__(self, segmenter: Segmenter, channels: int, readout: nn.Module) -> None:
        super().__init__(segmenter, readout)
        spec = segmenter.spec
        self.second = Segmenter(
            NetworkSpec(
                backbone=spec.backbone, width=spec.width, bands=spec.classes, classes=channels
            )
        )

    def _branch(
        self, shared: list[Tensor], image: Tensor, segmented: slice, auxiliary: slice
    ) -> tuple[Tensor, Tensor]:
        first = self.segmenter
        logits = first.head(shared[0])
        probabilities = first.to_pixels(logits[auxiliary], image).softmax(dim=1)
        return logits[segmented], self.second(probabilities, coarse=self.is_coarse)
