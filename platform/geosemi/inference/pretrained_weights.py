"""A timm network's pretrained weights, from the user's file or the hub."""

import logging
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from pathlib import Path

from datasets_ingest.errors import GeosemiError
from datasets_ingest.storage import uris
from geosemi.nets.blocks import Weights

logger = logging.getLogger(__name__)


def read_weights(uri: str) -> Weights:
    from timm.models import load_state_dict

    if not uris.find_file(uri):
        raise GeosemiError(
            f"{uri} is not a file. Give --weights a timm network's .safetensors or .pth file; a "
            "geosemi model goes to --init-from."
        )
    with tempfile.TemporaryDirectory(prefix="geosemi-") as folder:
        path = str(Path(folder, f"weights{Path(uris.name(uri)).suffix.lower()}"))
        uris.copy(uri, path)
        try:
            if not (weights := load_state_dict(path, weights_only=True)):
                raise ValueError("no tensors")  # timm would turn to the hub in their place
            return {name: tensor.clone() for name, tensor in weights.items()}
        except Exception as error:  # each format fails in its own ways
            raise GeosemiError(
                f"{uri} is damaged, or is not a set of named tensors. Give --weights a "
                ".safetensors file, or what torch.save(network.state_dict(), ...) writes."
            ) from error


@contextmanager
def _quiet_retries() -> Iterator[None]:
    """Show one notice in place of the hub client's two dozen warnings, whose URLs can be signed."""

    @cache
    def tell() -> None:
        logger.info("The hub does not answer. Trying for a minute; offline, give --weights FILE.")

    def keep(record: logging.LogRecord) -> bool:
        if retrying := any(word in record.getMessage() for word in ("thrown while", "[Retry")):
            tell()
        return not retrying

    log = logging.getLogger("huggingface_hub.utils._http")
    log.addFilter(keep)
    try:
        yield
    finally:
        log.removeFilter(keep)


def download_weights(name: str, other_fix: str = "") -> Weights:
    import timm

    logger.info(f"Fetching the weights of {name}.")
    try:
        with _quiet_retries():
            return timm.create_model(name, pretrained=True).state_dict()
    except Exception as error:  # its text is left out: it can hold a signed URL
        cause = type(error).__name__ if timm.is_model_pretrained(name) else "timm lists none"
        raise GeosemiError(
            f"The pretrained weights of {name} could not be had from the Hugging Face hub "
            f"({cause}). Give a copy with --weights FILE{other_fix}."
        ) from error
