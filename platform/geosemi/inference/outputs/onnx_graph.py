"""A model as one ONNX graph that follows the contract of Deepness, the QGIS plugin.

It takes pixels over 255, whatever their type, and gives calibrated probabilities.
"""

import copy
import json
from collections.abc import Callable
from functools import partial
from typing import Any

import onnx
import torch
from torch import Tensor, nn

import geosemi
from datasets_ingest.rasters.pixels import bilinear_weights
from geosemi.inference.classification.model import ClassifierModel
from geosemi.inference.segmentation.model import Model
from geosemi.nets.cpu_transformer import transformers_in
from geosemi.nets.forest import SMOOTHING, Forest
from geosemi.nets.inputs import Normaliser

DIVISOR = 255
_OPSET, _TREES_OPSET, _IR_VERSION = 18, 3, 8  # which ONNX Runtime 1.17, Deepness's newest, reads
_TREES = "TreeEnsembleRegressor"


def side_of(model: Model | ClassifierModel) -> int:
    return model.card.window if isinstance(model, Model) else model.card.data.side


def _turned(image: Tensor, d4: int, back: bool = False) -> Tensor:
    axes = [axis for bit, axis in ((1, 3), (2, 2)) if d4 & bit]
    image = image.transpose(2, 3) if d4 & 4 and back else image
    image = image.flip(axes) if axes else image
    return image.transpose(2, 3) if d4 & 4 and not back else image


class _Standalone(nn.Module):
    def __init__(self, model: Model | ClassifierModel) -> None:
        super().__init__()
        self.network: Any = copy.deepcopy(model.network).eval().requires_grad_(False)
        self._card, self._views = model.card, range(8 if model.card.tta else 1)
        bands = model.card.bands if isinstance(model, Model) else model.card.bands.scaling
        self._normalise = Normaliser(bands, torch.device("cpu"))
        self._is_segmenter = isinstance(model, Model)
        if isinstance(model, ClassifierModel):
            sides = model.card.data.side, model.card.network.side
            self._resize = torch.from_numpy(bilinear_weights(*sides))

    def forward(self, given: Tensor) -> Tensor:
        # Deepness pads with 0.
        valid = (given.abs().sum(dim=1, keepdim=True) > 0).expand_as(given)
        pixels = torch.where(valid, DIVISOR * given, 0)
        return (self._segment if self._is_segmenter else self._classify)(pixels, valid)

    def _segment(self, pixels: Tensor, valid: Tensor) -> Tensor:
        image = self._normalise(pixels, valid[:, 0])
        found = [_turned(self.network(_turned(image, d4)), d4, True) for d4 in self._views]
        logits = torch.stack(found).softmax(dim=2).sum(dim=0).log() if found[1:] else found[0]
        return (logits / (self._card.temperature or 1)).softmax(dim=1)

    def _classify(self, pixels: Tensor, valid: Tensor) -> Tensor:
        """Deepness has no classifiers, so the patch's probabilities fill all of its pixels."""
        count = valid.float().sum(dim=(2, 3), keepdim=True).clamp(min=1)
        filled = torch.where(valid, pixels, pixels.sum(dim=(2, 3), keepdim=True) / count)
        image = self.network.as_trained(self._normalise(self._resize @ filled @ self._resize.T))
        logits = torch.stack([self.network(_turned(image, d4)) for d4 in self._views]).mean(dim=0)
        shares = (logits / (self._card.temperature or 1)).softmax(dim=1)
        return shares[..., None, None].expand(-1, -1, *pixels.shape[2:])


def _trees_head(forest: Forest, rows: Tensor) -> Tensor:
    """Stand in for `Forest.head`, which leaves torch and so cannot be traced."""
    rows, shape = forest.textures.completed(rows), (rows.shape[0], forest.spec.classes)
    name = f"ai.onnx.ml::{_TREES}"
    votes = torch.onnx.ops.symbolic(
        name, [rows], dtype=rows.dtype, shape=shape, version=_TREES_OPSET
    )
    return (votes + SMOOTHING).log()


def _trees_attributes(forest: Forest) -> dict[str, Any]:
    nodes = torch.arange(forest.spec.nodes, dtype=torch.int32)
    tree = torch.bucketize(nodes, forest.roots, right=True) - 1
    own, is_leaf = nodes - forest.roots[tree], forest.branches[:, 0] < 0
    leaf, label = (forest.shares * is_leaf[:, None]).nonzero(as_tuple=True)
    left, right = forest.branches.clamp(min=0).T
    columns = {
        "nodes_treeids": tree,
        "nodes_nodeids": own,
        "nodes_featureids": forest.feature.clamp(min=0),
        "nodes_values": forest.limits(),
        "nodes_truenodeids": left,
        "nodes_falsenodeids": right,
        "target_treeids": tree[leaf],
        "target_nodeids": own[leaf],
        "target_ids": label,
        "target_weights": forest.shares[leaf, label],
    }
    modes = ["LEAF" if each else "BRANCH_LEQ" for each in is_leaf.tolist()]
    fixed = {
        "nodes_modes": modes,
        "n_targets": forest.spec.classes,
        "aggregate_function": "AVERAGE",
    }
    return {name: column.tolist() for name, column in columns.items()} | fixed


def _with_fixed_positions(embed: Callable[[Tensor], Tensor]) -> Callable[[Tensor], Tensor]:
    """Keep the first call's position embedding, since ONNX resamples it otherwise than torch."""
    kept: list[Tensor] = []

    def add(patches: Tensor) -> Tensor:
        kept[:] = kept or [embed(torch.zeros_like(patches[:1]))]
        rows = patches.flatten(1, -2)
        return kept[0] + nn.functional.pad(rows, (0, 0, kept[0].shape[1] - rows.shape[1], 0))

    return add


def metadata_of(model: Model | ClassifierModel) -> dict[str, Any]:
    card, side = model.card, side_of(model)
    metres = model.card.resolution if isinstance(model, Model) else model.card.data.resolution
    return {
        "model_type": "Segmentor",
        "class_names": dict(enumerate(card.legend.names)),
        "tile_size": side,
        "tiles_size": side,  # as its documentation spells it
        "tiles_overlap": round(100 * model.card.overlap) if isinstance(model, Model) else 0,
        **({"resolution": round(100 * metres, 4)} if metres else {}),
        "geosemi_legend": [each.model_dump() for each in card.legend.classes],
        "geosemi_bands": card.bands.names,
        "geosemi_input": f"the values that the model was trained on, divided by {DIVISOR}",
    }


def to_onnx(model: Model | ClassifierModel) -> bytes:
    from onnxscript import opset18 as op

    module, side = _Standalone(model), side_of(model)
    for transformer in transformers_in(module):
        transformer._pos_embed = _with_fixed_positions(transformer._pos_embed)
    example = torch.ones(2, len(model.card.bands.names), side, side)
    with torch.no_grad():
        module(example[:1])
    forests = [part for part in module.modules() if isinstance(part, Forest)]
    for forest in forests:
        forest.head = partial(_trees_head, forest)  # type: ignore[method-assign]
    program = torch.onnx.export(
        module.eval(),
        (example,),
        input_names=["pixels"],
        output_names=["probabilities"],
        opset_version=_OPSET,
        dynamic_shapes=({0: "batch"},),
        custom_translation_table={
            torch.ops.aten.hypot.default: lambda x, y: op.Sqrt(op.Add(op.Mul(x, x), op.Mul(y, y)))
        },
        verbose=False,
    )
    assert program
    graph = program.model_proto
    for node in graph.graph.node:
        del node.metadata_props[:]  # which hold the paths of this machine's source files
        if node.op_type == _TREES:
            attributes = _trees_attributes(forests[0]).items()
            node.attribute.extend(onnx.helper.make_attribute(*pair) for pair in attributes)
    graph.ir_version, graph.producer_name = _IR_VERSION, "geosemi"
    graph.producer_version = geosemi.__version__
    onnx.helper.set_model_props(graph, {k: json.dumps(v) for k, v in metadata_of(model).items()})
    return bytes(graph.SerializeToString())
