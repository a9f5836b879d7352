"""The device, the precision and the other workers, as a method sees them."""

from contextlib import AbstractContextManager, nullcontext

import torch
from torch import Tensor, distributed, nn
from torch._C._distributed_c10d import GradBucket
from torch.distributed.algorithms.ddp_comm_hooks.default_hooks import bf16_compress_hook
from torch.nn.parallel import DistributedDataParallel

from geosemi.nets.blocks import on_device
from geosemi.nets.precision import autocast, choose_dtype
from geosemi.samples import hashed_uniforms
from geosemi.settings import Precision

_DTYPES = (torch.float32, torch.float16, torch.bfloat16)  # a GPU with one has those before it


def _all_reduce_in_bfloat16(
    group: distributed.ProcessGroup, bucket: GradBucket
) -> torch.futures.Future[Tensor]:
    """Under its own name, DDP refuses this hook on gloo, which does have bfloat16."""
    return bf16_compress_hook(group, bucket)


class TorchBackend:
    """The backend on the default process group, if any: NCCL on GPUs, gloo on CPUs.

    No call of a step waits for the GPU.
    """

    def __init__(self, device: torch.device, precision: Precision, compile: bool = False) -> None:
        self.device, self._compile = device, compile
        self.rank = distributed.get_rank() if distributed.is_initialized() else 0
        self.workers = distributed.get_world_size() if distributed.is_initialized() else 1
        self.dtype = choose_dtype(precision, device)
        if precision == "auto" and self.workers > 1:
            # A worker that scaled its gradients for float16 would spoil those of the others.
            own = torch.tensor([_DTYPES.index(self.dtype)], device=device)
            self.dtype = _DTYPES[int(self.gather(own).min())]
        # On CPUs this stops DDP from regrouping gradients after its first step. That changes the
        # order of sums over three or more workers, and a resumed run would not be exact.
        self.find_unused_parameters = device.type == "cpu"
        self.compresses_gradients = False
        self.scaler = torch.amp.GradScaler(device.type, enabled=self.dtype == torch.float16)
        if device.type == "cuda":
            torch.backends.cudnn.benchmark = True  # every window has one size

    def seed(self, *key: object) -> None:
        """Seed only this device's generators: torch.manual_seed visits every accelerator."""
        seed = int(2**53 * hashed_uniforms(*key)[0])
        torch.default_generator.manual_seed(seed)
        if self.device.type == "cuda":
            torch.cuda.manual_seed(seed)

    def prepare(self, network: nn.Module) -> nn.Module:
        """Move to the device. Calling the result shares gradients between the workers."""
        on_device(network, self.device)
        if self._compile:  # in place: the weights keep their names, and Langevin steps gain too
            network.compile(dynamic=False)
        if self.workers == 1:
            return network
        shared = DistributedDataParallel(
            network,
            device_ids=[self.device] if self.device.type == "cuda" else None,
            gradient_as_bucket_view=True,
            find_unused_parameters=self.find_unused_parameters,
        )
        # `share_buffers` does it when they must be alike. The argument's name varies with torch.
        shared.broadcast_buffers = False
        if self.compresses_gradients:
            shared.register_comm_hook(None, _all_reduce_in_bfloat16)
        return shared

    def autocast(self) -> torch.autocast:
        return autocast(self.dtype, self.device)

    def accumulating(self, prepared: nn.Module, last: bool) -> AbstractContextManager[None]:
        """Wrap a forward and a backward pass. Only the last one exchanges gradients."""
        if last or not isinstance(prepared, DistributedDataParallel):
            return nullcontext()
        return prepared.no_sync()

    def backward(self, loss: Tensor) -> None:
        self.scaler.scale(loss).backward()

    def update(self, optimiser: torch.optim.Optimizer) -> None:
        self.scaler.step(optimiser)
        self.scaler.update()

    def sum(self, value: Tensor) -> Tensor:
        if self.workers > 1:
            value = value.to(self.device, copy=True)
            distributed.all_reduce(value)
        return value

    def peak_memory(self) -> float | None:
        """Return the most GPU memory that any worker's tensors have taken, in bytes."""
        if self.device.type != "cuda":
            return None
        own = torch.tensor([torch.cuda.max_memory_allocated(self.device)], device=self.device)
        return float(self.gather(own).max())

    def gather(self, rows: Tensor) -> Tensor:
        if self.workers == 1:
            return rows
        parts = [rows.new_empty(rows.shape) for _ in range(self.workers)]
        distributed.all_gather(parts, rows.contiguous())
        return torch.cat(parts)

    def share_buffers(self, network: nn.Module) -> None:
        """Give every worker the batch statistics of the first, whose network is the one saved."""
        if self.workers > 1 and (
            buffers := [b for b in network.buffers() if b.is_floating_point()]
        ):
            joined = torch.cat([buffer.flatten() for buffer in buffers])  # one message, not many
            distributed.broadcast(joined, src=0)
            pieces = joined.split([buffer.numel() for buffer in buffers])
            shaped = [piece.view_as(buffer) for piece, buffer in zip(pieces, buffers, strict=True)]
            torch._foreach_copy_(buffers, shaped)
