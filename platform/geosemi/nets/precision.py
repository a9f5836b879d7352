"""Mixed precision, where the device has it natively. Emulated, it is slower than float32."""

import torch

from geosemi.settings import Precision


def cpu_has_bfloat16() -> bool:
    """oneDNN is asked too, since ONEDNN_MAX_CPU_ISA may limit it."""
    is_native = torch.cpu._is_avx512_bf16_supported()
    return bool(is_native and torch.ops.mkldnn._is_mkldnn_bf16_supported())


def choose_dtype(precision: Precision, device: torch.device) -> torch.dtype:
    if precision != "auto":
        dtype: torch.dtype = getattr(torch, precision)
        return dtype
    if device.type == "cuda":
        major, _ = torch.cuda.get_device_capability(device)
        return torch.bfloat16 if major >= 8 else torch.float16 if major == 7 else torch.float32
    return torch.bfloat16 if cpu_has_bfloat16() else torch.float32


def autocast(dtype: torch.dtype, device: torch.device) -> torch.autocast:
    mixed = dtype != torch.float32
    return torch.autocast(device.type, dtype if mixed else None, enabled=mixed)
