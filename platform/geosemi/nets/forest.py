"""A tree ensemble on each pixel's bands and texture, held in tensors so that it needs no pickle."""

from collections.abc import Mapping
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn import functional

from datasets_ingest.storage.documents import Record
from geosemi.nets.features import texture_features

_SMOOTHING = 0.01  # keeps a class that no tree votes for possible
_CHUNK_PIXELS = 1 << 14  # each pixel holds a leaf's index for every tree


class ForestSpec(Record):
    bands: int
    classes: int
    trees: int
    nodes: int  # of all trees
    textured: tuple[int, ...] = ()  # the bands that have a texture. Up to version 6: every n-th


class Forest(nn.Module):
    """Maps (B, bands, H, W) to log probabilities (B, classes, H, W). The trees run on the CPU."""

    roots: Tensor  # (trees,): the first node of each
    branches: Tensor  # (nodes, 2): left and right, counted from the tree's root. -1 at a leaf
    feature: Tensor
    threshold: Tensor
    shares: Tensor  # (nodes, classes)

    def __init__(self, spec: ForestSpec) -> None:
        super().__init__()
        self.spec = spec
        self.register_buffer("roots", torch.zeros(spec.trees, dtype=torch.int32))
        self.register_buffer("branches", torch.full((spec.nodes, 2), -1, dtype=torch.int32))
        self.register_buffer("feature", torch.zeros(spec.nodes, dtype=torch.int32))
        self.register_buffer("threshold", torch.zeros(spec.nodes, dtype=torch.float64))
        self.register_buffer("shares", torch.zeros(spec.nodes, spec.classes))
        self._trees: list[Any] = []
        self.register_load_state_dict_post_hook(_check_loaded)

    @classmethod
    def from_sklearn(
        cls, fitted: Any, bands: int, classes: int, textured: tuple[int, ...] = ()
    ) -> Self:
        trees = [estimator.tree_ for estimator in fitted.estimators_]
        sizes = [tree.node_count for tree in trees]
        shape = {"bands": bands, "classes": classes, "trees": len(trees), "nodes": sum(sizes)}
        forest = cls(ForestSpec(**shape, textured=textured))

        def joined(name: str) -> Tensor:
            return torch.from_numpy(np.concatenate([getattr(tree, name) for tree in trees]))

        forest.roots[1:] = torch.tensor(sizes[:-1]).cumsum(0)
        forest.branches[:] = torch.stack([joined("children_left"), joined("children_right")], 1)
        forest.feature[:], forest.threshold[:] = joined("feature"), joined("threshold")
        forest.shares[:, fitted.classes_.tolist()] = joined("value")[:, 0].float()
        return forest

    def forward(self, image: Tensor) -> Tensor:
        features = texture_features(image, self.spec.textured).movedim(1, -1)
        return self.head(features.flatten(0, 2)).view(*features.shape[:3], -1).movedim(-1, 1)

    def head(self, rows: Tensor) -> Tensor:
        """Return the log probabilities (N, classes) of features (N, D)."""
        with torch.autocast(self.roots.device.type, enabled=False):
            chunks = rows.cpu().contiguous().split(_CHUNK_PIXELS)
            return (torch.cat([self._vote(chunk) for chunk in chunks]) + _SMOOTHING).log()

    def _vote(self, rows: Tensor) -> Tensor:
        leaves = np.stack([tree.apply(rows.numpy()) for tree in self._compiled()], axis=1)
        nodes = torch.from_numpy(leaves).to(self.roots.device) + self.roots
        return functional.embedding_bag(nodes, self.shares, mode="mean")

    def _compiled(self) -> list[Any]:
        """Build scikit-learn's trees, which descend ten times as fast as tensor operations."""
        if not self._trees:
            arrays = {name: tensor.cpu().numpy() for name, tensor in self.named_buffers()}
            starts = [*arrays["roots"], self.spec.nodes]
            spans = map(slice, starts, starts[1:])
            self._trees = [_sklearn_tree(arrays, span, self._features) for span in spans]
        return self._trees

    @property
    def _features(self) -> int:
        return texture_features(torch.zeros(1, self.spec.bands, 1, 1), self.spec.textured).shape[1]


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
