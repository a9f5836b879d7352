"""A worker's use of its machine, under the names of MLflow's system metrics."""

import time
from contextlib import suppress

import psutil
import torch


class Utilisation:
    def __init__(self, device: torch.device) -> None:
        self._device, self._last = device, (time.process_time(), time.monotonic())

    def read(self) -> dict[str, float]:
        """Measure this process since the last call. Its CPU use is a share of the whole machine."""
        (used, then), self._last = self._last, (time.process_time(), time.monotonic())
        cores = (self._last[0] - used) / max(self._last[1] - then, 1e-6)
        values = {
            "system/cpu_utilization_percentage": min(
                100.0, 100 * cores / (psutil.cpu_count() or 1)
            ),
            "system/system_memory_usage_megabytes": psutil.Process().memory_info().rss / 1e6,
        }
        if self._device.type == "cuda":
            busy = 0.0
            with suppress(Exception):  # NVML has errors of its own, and no figure for a MIG slice
                busy = torch.cuda.utilization(self._device)
            values["system/gpu_0_utilization_percentage"] = busy
            values["system/gpu_0_memory_usage_megabytes"] = (
                torch.cuda.memory_reserved(self._device) / 1e6
            )
        return values
