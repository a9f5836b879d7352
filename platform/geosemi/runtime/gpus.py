"""The check that a GPU can run a network."""

from functools import cache

from datasets_ingest.errors import GeosemiError


def gpu_advice() -> str:
    import torch

    if not torch.version.cuda:
        return "Install a PyTorch with CUDA, or run on the CPU: --device cpu."
    return (
        f"This PyTorch needs an NVIDIA driver for CUDA {torch.version.cuda} and a GPU that it "
        "supports; CUDA 13 supports none older than the T4. Check `nvidia-smi`, or run on the "
        "CPU: --device cpu."
    )


@cache
def check_gpu(index: int) -> str:
    """Run a convolution forward and backward, which needs cuDNN. Returns the GPU's name."""
    import socket

    import torch

    name = f"GPU {index} of {socket.gethostname()}"
    try:
        model = torch.cuda.get_device_name(index)
        name += f", a {model},"
        with torch.enable_grad():
            image = torch.ones(2, 8, 32, 32, device=f"cuda:{index}", requires_grad=True)
            torch.conv2d(image, image.new_ones(8, 8, 3, 3)).sum().backward()
        torch.cuda.synchronize(index)
    except (RuntimeError, AssertionError) as error:
        cause = str(error).strip().partition("\n")[0].partition(". ")[0]
        raise GeosemiError(f"{name} cannot be used ({cause}). {gpu_advice()}") from error
    return model
