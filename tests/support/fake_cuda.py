"""Runs real code on fake CUDA tensors, which have a device, a type and a shape but no values.

It finds tensors on the wrong device and types that CUDA's autocast does not allow. It sees no
kernels, streams or NCCL.
"""

import os
import pickle
import traceback
from contextlib import ExitStack
from unittest import mock

import torch
from torch import nn
from torch._subclasses.fake_tensor import FakeTensorMode

CUDA = torch.device("cuda", 0)


def _replace_tensors(module, convert, recurse=True):
    """Stand in for `Module._apply`, whose swap in place a fake tensor does not allow."""
    for child in module.children():
        child._apply(convert)
    for name, weight in module._parameters.items():
        if weight is not None:
            module._parameters[name] = nn.Parameter(convert(weight.detach()), weight.requires_grad)
    for name, buffer in module._buffers.items():
        if buffer is not None:
            module._buffers[name] = convert(buffer)
    return module


def _autocast_as_with_cuda(self, *arguments, _original=torch.autocast.__init__, **settings):
    with (
        mock.patch("torch.cuda.is_available", return_value=True),
        mock.patch("torch.cuda.is_bf16_supported", return_value=True),
    ):
        _original(self, *arguments, **settings)


def _gradients(outputs, inputs):
    return (torch.empty_like(inputs),)


def _run(work):
    with ExitStack() as stack:
        for target, name, replacement in (
            (nn.Module, "_apply", _replace_tensors),
            (torch.autocast, "__init__", _autocast_as_with_cuda),
            # Autograd's engine would start a thread for the device.
            (torch.Tensor, "backward", lambda *arguments, **settings: None),
            (torch.autograd, "grad", _gradients),
            (torch.optim.AdamW, "step", lambda self: None),
            (torch, "_sample_dirichlet", torch.empty_like),  # it has no kernel for shapes alone
        ):
            stack.enter_context(mock.patch.object(target, name, replacement))
        work(stack.enter_context(FakeTensorMode(allow_non_fake_inputs=True)))


def failure_on_fake_cuda(work):
    """Return the traceback of `work(mode)`, or None. It forks: the mode cannot be entered twice."""
    reading, writing = os.pipe()
    if not (child := os.fork()):
        try:
            _run(work)
            outcome = None
        except BaseException:
            outcome = traceback.format_exc()
        with os.fdopen(writing, "wb") as pipe:
            pickle.dump(outcome, pipe)
        os._exit(0)
    os.close(writing)
    with os.fdopen(reading, "rb") as pipe:
        outcome = pickle.load(pipe)
    os.waitpid(child, 0)
    return outcome
