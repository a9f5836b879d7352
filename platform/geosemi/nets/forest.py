"""A tree ensemble on each pixel's bands and texture, held in tensors so that it needs no pickle."""

from collections.abc import Mapping
from functools import cached_property
from typing import Any, Self

import numpy as np
import torch
from pydantic import PositiveInt
from torch import Tensor, nn
from torch.nn import functional

from datasets_ingest.storage.documents import Record
from geosemi.nets.features import Textures

SMOOTHING = 0.01  # keeps a class that no tree votes for possible
_CHUNK_PIXELS = 1 << 14  # each pixel holds a leaf's index for every tree
_CHUNK_VALUES = 1 << 21  # of their features, which should stay in the cache
_CHUNK_DESCENTS = 1 << 25  # on a GPU, at about 40 bytes each
_LEVELS_A_ROUND = 6  # after which the descents that have ended are dropped


class ForestSpec(Record):
    bands: int
    classes: int
    trees: int
    nodes: int  # of all trees
    textured: tuple[int, ...] = ()  # the bands that have a texture. Up to version 6: every n-th
    series: tuple[PositiveInt, PositiveInt] | None = None  # its steps and variables


class Forest(nn.Module):
    """Maps (B, bands, H, W) to log probabilities (B, classes, H, W)."""

    roots: Tensor  # (trees,): the first node of each
    branches: Tensor  # (nodes, 2): left and right, counted from the tree's root. -1 at a leaf
    feature: Tensor
    threshold: Tensor
    shares: Tensor  # (nodes, classes)

    def __init__(self, spec: ForestSpec) -> None:
        super().__init__()
        self.spec, self.textures = spec, Textures(spec.textured, spec.series)
        self.register_buffer("roots", torch.zeros(spec.trees, dtype=torch.int32))
        self.register_buffer("branches", torch.full((spec.nodes, 2), -1, dtype=torch.int32))
        self.register_buffer("feature", torch.zeros(spec.nodes, dtype=torch.int32))
        self.register_buffer("threshold", torch.zeros(spec.nodes, dtype=torch.float64))
        self.register_buffer("shares", torch.zeros(spec.nodes, spec.classes))
        self._trees: list[Any] = []
        self.register_load_state_dict_post_hook(_check_loaded)

    @classmethod
    def from_sklearn(
        cls, fitted: Any, bands: int, classes: int, textures: Textures | None = None
    ) -> Self:
        trees = [estimator.tree_ for estimator in fitted.estimators_]
        sizes = [tree.node_count for tree in trees]
        shape = {"bands": bands, "classes": classes, "trees": len(trees), "nodes": sum(sizes)}
        seen = textures or Textures(())
        forest = cls(ForestSpec(**shape, textured=tuple(seen.chosen), series=seen.series))

        def joined(name: str) -> Tensor:
            return torch.from_numpy(np.concatenate([getattr(tree, name) for tree in trees]))

        forest.roots[1:] = torch.tensor(sizes[:-1]).cumsum(0)
        forest.branches[:] = torch.stack([joined("children_left"), joined("children_right")], 1)
        forest.feature[:], forest.threshold[:] = joined("feature"), joined("threshold")
        forest.shares[:, fitted.classes_.tolist()] = joined("value")[:, 0].float()
        return forest

    def forward(self, image: Tensor) -> Tensor:
        features = self.textures(image).movedim(1, -1)
        return self.head(features.flatten(0, 2)).view(*features.shape[:3], -1).movedim(-1, 1)

    def head(self, rows: Tensor) -> Tensor:
        """Return the log probabilities (N, classes) of features (N, D)."""
        with torch.autocast(self.roots.device.type, enabled=False):
            descend, most = self._by_sklearn, min(_CHUNK_PIXELS, _CHUNK_VALUES // self._features)
            if self.runs_on_tensors(rows.device):
                descend = self._by_tensors
                most = max(1, _CHUNK_DESCENTS // max(self.spec.trees, self._features))
            leaves = map(descend, map(self.textures.completed, rows.split(most)))
            votes = [functional.embedding_bag(nodes, self.shares, mode="mean") for nodes in leaves]
            return (torch.cat(votes) + SMOOTHING).log()

    @staticmethod
    def runs_on_tensors(device: torch.device) -> bool:
        """On a CPU, scikit-learn's trees descend ten times as fast as tensor operations."""
        return device.type != "cpu"

    def limits(self) -> Tensor:
        """Round the thresholds down to float32, so that every float32 value stays on its side."""
        limit = self.threshold.float()
        return torch.where(limit > self.threshold, limit.nextafter(limit - torch.inf), limit)

    def _by_sklearn(self, rows: Tensor) -> Tensor:
        """Return the leaf (N, trees) that each row reaches."""
        array = rows.contiguous().numpy()
        leaves = np.stack([tree.apply(array) for tree in self._compiled()], axis=1)
        return torch.from_numpy(leaves) + self.roots

    def _by_tensors(self, rows: Tensor) -> Tensor:
        """Do the same for all pairs of a tree and a row at once, without leaving the device.

        The tables have two entries a node, so that a comparison's result picks the branch.
        """
        count, device = len(rows), rows.device
        own = torch.arange(self.spec.nodes, dtype=torch.int32, device=device)
        root = self.roots[torch.bucketize(own, self.roots, right=True) - 1]
        is_leaf = self.branches[:, 0] < 0
        right_left = torch.where(
            is_leaf[:, None], own[:, None], self.branches.flip(1) + root[:, None]
        )
        following = 2 * right_left.flatten()
        start, limit, is_leaf = (
            table[:, None].expand(-1, 2).flatten()
            for table in (self.feature.clamp(min=0) * count, self.limits(), is_leaf)
        )
        values = rows.T.flatten()  # a feature's values side by side, as neighbours read them
        pair = torch.arange(self.spec.trees * count, dtype=torch.int32, device=device)
        node, row = 2 * self.roots[:, None].expand(-1, count).flatten(), pair % count
        leaves = torch.empty_like(node)
        while len(node):
            for _ in range(_LEVELS_A_ROUND):
                value = values.index_select(0, start.index_select(0, node).add_(row))
                node = following.index_select(0, node.add_(value <= limit.index_select(0, node)))
            leaves[pair] = node
            going = (~is_leaf.index_select(0, node)).nonzero()[:, 0]
            node, row, pair = node[going], row[going], pair[going]
        return (leaves.view(-1, count).T // 2).contiguous()

    def _compiled(self) -> list[Any]:
        if not self._trees:
            arrays = {name: tensor.cpu().numpy() for name, tensor in self.named_buffers()}
            starts = [*arrays["roots"], self.spec.nodes]
            spans = map(slice, starts, starts[1:])
            self._trees = [_sklearn_tree(arrays, span, self._features) for span in spans]
        return self._trees

    @cached_property
    def _features(self) -> int:
        pixel = self.textures(torch.zeros(1, self.spec.bands, 1, 1)).flatten(1)
        return self.textures.completed(pixel).shape[1]


def _check_loaded(forest: Forest, _: object) -> None:
    """Raise unless every descent stays in its tree and ends: the compiled code checks nothing."""
    forest._trees = []
    sizes = torch.cat([forest.roots, forest.roots.new_tensor([forest.spec.nodes])]).diff()
    if forest.roots[0] != 0 or (sizes <= 0).any():
        raise RuntimeError("The forest's trees are out of order.")
    own = torch.arange(forest.spec.nodes) - forest.roots.repeat_interleave(sizes)
    in_tree = (forest.branches > own[:, None]) & (
        forest.branches < sizes.repeat_interleave(sizes)[:, None]
    )
    splits = in_tree.all(dim=1) & (forest.feature >= 0) & (forest.feature < forest._features)
    if not (splits | (forest.branches[:, 0] == -1)).all():
        raise RuntimeError("A node of the forest points outside its tree.")


def _sklearn_tree(arrays: Mapping[str, Any], span: slice, features: int) -> Any:
    from sklearn.tree._tree import NODE_DTYPE, Tree

    nodes = np.zeros(span.stop - span.start, NODE_DTYPE)
    nodes["left_child"], nodes["right_child"] = arrays["branches"][span].T
    nodes["feature"], nodes["threshold"] = arrays["feature"][span], arrays["threshold"][span]
    tree = Tree(features, np.ones(1, np.intp), 1)
    values = np.zeros((len(nodes), 1, 1))
    tree.__setstate__({"max_depth": 0, "node_count": len(nodes), "nodes": nodes, "values": values})
    return tree
