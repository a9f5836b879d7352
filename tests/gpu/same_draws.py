"""Makes a GPU draw the random numbers that the CPU would, so that their steps can be compared."""

import torch
from torch.nn import functional
from torch.overrides import TorchFunctionMode
from torch.utils._pytree import tree_map_only

_FROM_SHAPES = {torch.rand, torch.randn, torch.randint, torch.randperm}
_IN_PLACE = {torch.Tensor.uniform_, torch.Tensor.normal_}
_FROM_TENSORS = {torch.rand_like, torch.randn_like, torch.multinomial, torch._sample_dirichlet}
_FROM_TENSORS |= {torch.Tensor.multinomial, functional.dropout, functional.dropout2d}


CAUGHT = _FROM_SHAPES | _IN_PLACE | _FROM_TENSORS


def _plain(tensor):
    """The type and the memory layout both change what is drawn."""
    return tensor.float().cpu().contiguous()


class DrawnOnTheCpu(TorchFunctionMode):
    def __torch_function__(self, function, types, arguments=(), options=None):
        options = dict(options or {})
        if function in _FROM_SHAPES:
            device = options.pop("device", None)
            return function(*arguments, **options).to(device)
        if function in _IN_PLACE:
            return arguments[0].copy_(function(_plain(arguments[0]), *arguments[1:], **options))
        if function in _FROM_TENSORS and options.get("training", True) and options.get("p", 1):
            drawn = function(*tree_map_only(torch.Tensor, _plain, arguments), **options)
            return drawn.to(arguments[0] if drawn.is_floating_point() else arguments[0].device)
        return function(*arguments, **options)
