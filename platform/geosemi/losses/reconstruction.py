"""L1, L2 and inpainting (Castillo-Navarro et al., 2020, equations 2 and 6)."""

from torch import Tensor


def reconstruction_error(output: Tensor, image: Tensor, scored: Tensor, power: int) -> Tensor:
    """A mean over bands, summed over the `scored` pixels (B, H, W). The others are (B, C, H, W)."""
    error = (output.float() - image).abs() ** power
    return (error * scored.unsqueeze(1)).sum() / image.shape[1]
