"""A frozen transformer's blocks, rearranged for a CPU's caches and for oneDNN.

torch's own attention and its float32 products go through MKL, which on AMD's processors takes
over twice as long.
"""

import weakref
from functools import cache, partial
from itertools import product
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn import functional

from geosemi.nets.precision import cpu_has_bfloat16

_SCORES = 1 << 19  # of attention that are held at once


_USUAL_TOKENS = 677
_SHIFT = 64  # of the scores: e to the -64 is far from float32's smallest number, e to the -87
_STILL_EXPONENTIAL = 1e-5  # the sigmoid's relative error is its value


def linear(rows: Tensor, weight: Tensor, bias: Tensor | None = None, then: str = "none") -> Any:
    """Compute `functional.linear`, and then optionally gelu or sigmoid."""
    kind = "none" if then == "gelu" else ""
    return torch.ops.mkldnn._linear_pointwise(rows, weight, bias, then, [], kind)


def _packed(layer: nn.Linear, dtype: torch.dtype, scale: Tensor | int = 1) -> tuple[Tensor, Tensor]:
    """Return a layer's weight in oneDNN's layout and its bias, with each output times `scale`."""
    bias = torch.zeros(layer.out_features) if layer.bias is None else layer.bias.data
    weight = (layer.weight.data.T * scale).T.to(dtype).contiguous()
    return torch.ops.mkldnn._reorder_linear_weight(weight, _USUAL_TOKENS), (bias * scale).to(dtype)


class _Block(nn.Module):
    """The residual stream and the normalisations stay in float32, as they do under autocast."""

    def __init__(self, block: Any, dtype: torch.dtype) -> None:
        super().__init__()
        attention, width = block.attn, block.attn.proj.in_features
        self._heads, self._dtype = attention.num_heads, dtype
        self.norm1, self.norm2 = block.norm1, block.norm2
        self._gains = [getattr(ls, "gamma", torch.ones(1)).data for ls in (block.ls1, block.ls2)]
        of_queries = torch.where(torch.arange(3 * width) < width, attention.scale, 1)
        self._qkv = _packed(attention.qkv, dtype, of_queries)
        self._project = _packed(attention.proj, dtype)
        self._widen, self._narrow = _packed(block.mlp.fc1, dtype), _packed(block.mlp.fc2, dtype)

    def forward(self, tokens: Tensor, **masks: Any) -> Tensor:
        with torch.autocast("cpu", enabled=False):
            qkv = linear(self.norm1(tokens.float()).to(self._dtype), *self._qkv)
            parts = qkv.unflatten(2, (3, self._heads, -1)).permute(2, 0, 3, 1, 4)
            mixed = self._attend(*parts).transpose(1, 2).flatten(2)
            tokens = tokens.float().addcmul(linear(mixed, *self._project), self._gains[0])
            hidden = linear(self.norm2(tokens).to(self._dtype), *self._widen, "gelu")
            return tokens.addcmul_(linear(hidden, *self._narrow), self._gains[1])

    def _attend(self, queries: Tensor, keys: Tensor, values: Tensor) -> Tensor:
        """All are (B, heads, tokens, channels)."""
        if (count := keys.shape[2]) < 128 or torch.cpu._is_amx_tile_supported():
            return functional.scaled_dot_product_attention(queries, keys, values, scale=1)
        # This changes no softmax, and brings each query's highest score to 0 or a little above.
        keys = (keys - keys.mean(dim=2, keepdim=True)).contiguous()
        mixed = torch.empty_like(
            queries.transpose(1, 2), memory_format=torch.contiguous_format
        ).transpose(1, 2)
        values, rows = values.mT.contiguous(), max(64, _SCORES // count)
        for image, head, first in product(*map(range, keys.shape[:2]), range(0, count, rows)):
            own, some = (image, head), (image, head, slice(first, first + rows))
            _mix(queries[some].contiguous(), keys[own], values[own], mixed[some])
        return mixed


def _mix(queries: Tensor, keys: Tensor, values_cn: Tensor, out: Tensor) -> None:
    """Weigh the values by the softmax of the scores.

    oneDNN can end a product with a sigmoid, which far below 0 is the exponential.
    """
    weights = linear(queries, keys, keys.new_full((len(keys),), -_SHIFT), "sigmoid")
    if (totals := weights.sum(dim=1, keepdim=True)).max() < _STILL_EXPONENTIAL:
        torch.div(linear(weights, values_cn), totals, out=out)
    else:
        out.copy_(linear(linear(queries, keys).softmax(dim=1), values_cn))


def _is_plain(block: Any) -> bool:
    """Tell a block of timm's that has no further normalisation, gate or other activation."""
    kinds = {name: type(layer).__name__ for name, layer in block.named_modules()}
    spare = ("Identity", "Dropout", "DropPath", "LayerScale")
    return {name: kind for name, kind in kinds.items() if kind not in spare} == {
        "": "Block",
        "attn": "Attention",
        "mlp": "Mlp",
        "mlp.act": "GELU",
        **dict.fromkeys(("norm1", "norm2"), "LayerNorm"),
        **dict.fromkeys(("attn.qkv", "attn.proj", "mlp.fc1", "mlp.fc2"), "Linear"),
    }


def fix_positions(transformer: Any) -> None:
    """Resample the position embedding once for each grid, and not in every pass."""
    # Through a proxy: a cycle would keep the weights until the next full collection.
    embed = partial(type(transformer)._pos_embed, weakref.proxy(transformer))

    @cache
    def of_grid(*shape: int) -> Any:
        with torch.no_grad(), torch.autocast("cpu", enabled=False):
            return embed(torch.zeros(1, *shape))  # with any class and register tokens

    def add(patches: Tensor) -> Any:
        fixed, rows = of_grid(*map(int, patches.shape[1:])), patches.flatten(1, -2)
        return fixed + functional.pad(rows, (0, 0, fixed.shape[1] - rows.shape[1], 0))

    transformer._pos_embed = add


def transformers_in(module: nn.Module) -> list[Any]:
    return [part for part in module.modules() if type(part).__name__ == "VisionTransformer"]


def tune_transformers(module: nn.Module, dtype: torch.dtype) -> None:
    """Change any transformers in a module in place, after which they can only predict."""
    is_native = dtype == torch.float32 or (dtype == torch.bfloat16 and cpu_has_bfloat16())
    if not (is_native and torch.backends.mkldnn.is_available()):
        return
    for transformer in transformers_in(module):
        fix_positions(transformer)
        blocks = (_Block(each, dtype) if _is_plain(each) else each for each in transformer.blocks)
        transformer.blocks = nn.Sequential(*blocks)
