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
from geosemi.nets.hub_encoders import HUB_ENCODERS, TIMM_REVISIONS, timm_name, with_timm_names

logger = logging.getLogger(__name__)

_SECONDS_FOR_AN_ANSWER = 30


def read_weights(uri: str, flag: str = "--weights") -> Weights:
    from timm.models import load_state_dict

    if not uris.find_file(uri):
        raise GeosemiError(
            f"{uri} is not a file. Give {flag} a timm network's .safetensors or .pth file; a "
            "geosemi model goes to --init-from."
        )
    with tempfile.TemporaryDirectory(prefix="geosemi-") as folder:
        path = str(Path(folder, f"weights{Path(uris.name(uri)).suffix.lower()}"))
        uris.copy(uri, path)
        try:
            if not (weights := load_state_dict(path, weights_only=True)):
                raise ValueError("no tensors")  # timm would turn to the hub in their place
            return with_timm_names({name: tensor.clone() for name, tensor in weights.items()})
        except Exception as error:  # each format fails in its own ways
            raise GeosemiError(
                f"{uri} is damaged, or is not a set of named tensors. Give {flag} a "
                ".safetensors file, or what torch.save(network.state_dict(), ...) writes."
            ) from error


@contextmanager
def _quiet_retries(flag: str) -> Iterator[None]:
    """Show one notice in place of the hub client's two dozen warnings, whose URLs can be signed."""

    @cache
    def tell() -> None:
        logger.info(f"The hub does not answer. Trying for a minute; offline, give {flag} FILE.")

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


def download_weights(name: str, other_fix: str = "", flag: str = "--weights") -> Weights:
    import timm

    try:
        with _quiet_retries(flag):
            if name in HUB_ENCODERS:
                return read_weights(_cached_file(name) or _download_file(name))
            return _timms_weights(name)
    except GeosemiError:
        raise
    except Exception as error:  # its text is left out: it can hold a signed URL
        is_listed = name in HUB_ENCODERS or timm.is_model_pretrained(timm_name(name))
        cause = type(error).__name__ if is_listed else "timm lists none"
        raise GeosemiError(
            f"The pretrained weights of {name} could not be had from the Hugging Face hub "
            f"({cause}). Give a copy with {flag} FILE{other_fix}."
        ) from error


def _timms_weights(name: str) -> Weights:
    import timm

    from geosemi.nets.timm_encoder import published

    repository, licence = published(name).hf_hub_id or "", published(name).license
    logger.info(f"Fetching the weights of {name}. Their licence is {licence or 'not stated'}.")
    revision = TIMM_REVISIONS.get(repository)
    source = {"hf_hub_id": f"{repository}@{revision}"} if revision else {}
    return timm.create_model(timm_name(name), True, pretrained_cfg_overlay=source).state_dict()


def _cached_file(name: str) -> str | None:
    from huggingface_hub import try_to_load_from_cache

    path = try_to_load_from_cache(
        name, HUB_ENCODERS[name].file, revision=HUB_ENCODERS[name].revision
    )
    return path if isinstance(path, str) else None


def _download_file(name: str) -> str:
    from huggingface_hub import get_hf_file_metadata, hf_hub_download, hf_hub_url

    # Without a network this fails at once, where a download would retry for a minute.
    encoder = HUB_ENCODERS[name]
    url = hf_hub_url(name, encoder.file, revision=encoder.revision)
    size = get_hf_file_metadata(url, timeout=_SECONDS_FOR_AN_ANSWER).size or 0
    logger.info(
        f"Fetching the weights of {name}, {size / 1e6:.0f} MB. They are kept for next time."
    )
    return hf_hub_download(name, encoder.file, revision=encoder.revision)
