"""The files of a saved model."""

from collections.abc import Iterator
from contextlib import contextmanager

import safetensors.torch
from safetensors import SafetensorError
from torch import nn

from datasets_ingest.errors import GeosemiError
from datasets_ingest.storage import uris

CARD = "model.json"
WEIGHTS = "weights.safetensors"


def save_weights(network: nn.Module, folder: str) -> None:
    weights = {name: tensor.contiguous() for name, tensor in network.state_dict().items()}
    uris.write_bytes(uris.join(folder, WEIGHTS), safetensors.torch.save(weights))


def load_weights(network: nn.Module, folder: str) -> None:
    with model_file(folder, WEIGHTS) as content:
        network.load_state_dict(safetensors.torch.load(content))
    network.eval()


@contextmanager
def model_file(folder: str, name: str) -> Iterator[bytes]:
    uri = uris.join(folder, name)
    try:
        yield uris.read_bytes(uri)
    except (SafetensorError, RuntimeError) as error:
        raise GeosemiError(
            f"{uri} is damaged, or does not belong with {CARD}. Copy the model again."
        ) from error
