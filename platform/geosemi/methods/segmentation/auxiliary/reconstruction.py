"""L1, L2 and inpainting (Castillo-Navarro et al., 2020, equations 2 and 6)."""

from torch import Tensor


def reconstruction_error(output: Tensor, image: Tensor, scored: Tensor, power: int) -> Tensor:
    """Average the error of (B, C, H, W) over bands, and sum it where `scored` (B, H, W)."""
    error = (output.float() - image).abs() ** power
    return (error * scored.unsqueeze(1)).sum() / image.shape[1]
