"""Checkpoints: one safetensors file a step, holding a tree of tensors and plain values."""

import json
import re
import tempfile
import zlib
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from pathlib import Path
from typing import Any

import torch
from safetensors import SafetensorError, safe_open
from safetensors.torch import save_file
from torch import Tensor

from datasets_ingest.storage import uris
from datasets_ingest.storage.documents import check_version
from geosemi.methods.base import State

FORMAT = "geosemi-checkpoint"
VERSION, OLDEST = 2, 2
_NAME = re.compile(r"step-(\d+)\.safetensors")


class Checkpoints:
    def __init__(self, folder: str) -> None:
        self._folder = folder

    def steps(self) -> list[int]:
        matches = map(_NAME.fullmatch, uris.list_files(self._folder))
        return sorted(int(match[1]) for match in matches if match)

    def _uri(self, step: int) -> str:
        return uris.join(self._folder, f"step-{step:08d}.safetensors")

    def save(self, step: int, state: State) -> None:
        """Save a checkpoint, and remove all earlier ones but the latest."""
        self.write(step, *_snapshot(state))

    def write(self, step: int, tree: str, tensors: dict[str, Tensor]) -> None:
        header = {"format": FORMAT, "version": str(VERSION), "tree": tree}
        with uris.staged(self._uri(step)) as path:
            save_file(tensors, path, header | {"checksum": checksum(tree, tensors)})
        for earlier in [saved for saved in self.steps() if saved < step][:-1]:
            uris.remove(self._uri(earlier))
        for path_name, entry in uris.list_files(self._folder).items():
            if path_name.startswith("."):  # left by a writer that was killed
                uris.remove(entry.uri)

    def load_latest(self, on_damaged: Callable[[str], None] = lambda uri: None) -> State | None:
        """Load the latest complete checkpoint, passing any newer, damaged one to `on_damaged`."""
        for step in reversed(self.steps()):
            if state := _load(self._uri(step)):
                return state
            on_damaged(self._uri(step))
        return None


class MemoryCheckpoints(Checkpoints):
    """Keeps the latest one, for as long as the process lasts."""

    def __init__(self) -> None:
        self._kept: dict[int, tuple[str, dict[str, Tensor]]] = {}

    def steps(self) -> list[int]:
        return [*self._kept]

    def write(self, step: int, tree: str, tensors: dict[str, Tensor]) -> None:
        self._kept = {step: (tree, tensors)}

    def load_latest(self, on_damaged: Callable[[str], None] = lambda uri: None) -> State | None:
        return next((_rebuild(json.loads(tree), kept) for tree, kept in self._kept.values()), None)


class BackgroundWriter:
    """Saves checkpoints in a thread, so that a step waits only for the copy of the state."""

    def __init__(self, checkpoints: Checkpoints) -> None:
        self.checkpoints = checkpoints
        self._thread = ThreadPoolExecutor(1, "checkpoints")
        self._writing: Future[None] | None = None

    def save(self, step: int, state: State) -> None:
        self.wait()  # which bounds the memory to one copy
        self._writing = self._thread.submit(self.checkpoints.write, step, *_snapshot(state))

    def wait(self) -> None:
        """Block until the last checkpoint is written, and raise its error if it failed."""
        writing, self._writing = self._writing, None
        if writing:
            writing.result()

    def close(self) -> None:
        self._thread.shutdown()
        self.wait()


def _snapshot(state: State) -> tuple[str, dict[str, Tensor]]:
    """Copy the state to the CPU, as JSON and the tensors that it refers to."""
    tensors: dict[str, Tensor] = {}
    return json.dumps(_flatten(state, "", tensors)), tensors


def _load(uri: str) -> State | None:
    with tempfile.TemporaryDirectory(prefix="geosemi-") as folder:
        path = str(Path(folder, "checkpoint")) if uris.is_remote(uri) else uri
        if path != uri:
            uris.copy(uri, path)
        try:
            with safe_open(path, "pt") as file:
                header = file.metadata() or {}
                tensors = {name: file.get_tensor(name) for name in file.keys()}  # noqa: SIM118
        except SafetensorError:
            return None
        if header.get("format") != FORMAT:
            return None
        check_version(uri, int(header["version"]), OLDEST, VERSION)
        if checksum(header["tree"], tensors) != header["checksum"]:
            return None
        state: State = _rebuild(json.loads(header["tree"]), tensors)
        return state


def checksum(tree: str, tensors: dict[str, Tensor]) -> str:
    crc = zlib.crc32(tree.encode())
    for name in sorted(tensors):
        crc = zlib.crc32(tensors[name].reshape(-1).view(torch.uint8).numpy().data, crc)
    return str(crc)


def _flatten(node: Any, path: str, tensors: dict[str, Tensor]) -> Any:
    if isinstance(node, Tensor):
        tensors[path] = node.detach().to("cpu", copy=True).contiguous()
        # Fused Adam walks a weight and its moments in memory order, so strides must survive.
        return {"tensor": path, "strides": node.stride()}
    if isinstance(node, dict):  # as pairs, because optimisers' keys are integers
        return {"dict": [[k, _flatten(v, f"{path}/{k}", tensors)] for k, v in node.items()]}
    if isinstance(node, list | tuple):
        return [_flatten(item, f"{path}/{i}", tensors) for i, item in enumerate(node)]
    return node


def _rebuild(node: Any, tensors: dict[str, Tensor]) -> Any:
    if isinstance(node, list):
        return [_rebuild(item, tensors) for item in node]
    if not isinstance(node, dict):
        return node
    if "dict" in node:
        return {key: _rebuild(value, tensors) for key, value in node["dict"]}
    tensor = tensors[node["tensor"]]
    return torch.empty_strided(tensor.shape, node["strides"], dtype=tensor.dtype).copy_(tensor)
