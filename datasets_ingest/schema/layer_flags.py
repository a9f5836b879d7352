"""The spelling of --layer and --cloud-mask."""

import os
import re

from datasets_ingest.storage import uris

_VALUES = re.compile(r"(.+)=\s*(\d{1,9}(?:[ ,;]+\d{1,9})*)\s*")
_IS_PATH = re.compile(r"/|\.[a-z]\w{1,3}$", re.IGNORECASE)


def resolved_layer(text: str) -> str:
    """Check NAME=FILE, and make the path absolute."""
    name, _, location = (part.strip() for part in text.partition("="))
    if not re.fullmatch(r"\w[\w -]*", name) or not location:
        raise ValueError("should be NAME=FILE, such as dem=srtm.tif")
    return f"{name.lower()}={uris.resolve(location)}"


def split_cloud_mask(text: str) -> tuple[str, tuple[int, ...]]:
    if match := _VALUES.fullmatch(text):
        return match[1], tuple(sorted({*map(int, re.findall(r"\d+", match[2]))}))
    return text, ()


def resolved_cloud_mask(text: str) -> str:
    """Make SOURCE[=VALUES] absolute if it is a file or a folder, and not a band."""
    source, _ = split_cloud_mask(text)
    is_path = _IS_PATH.search(source) or os.path.exists(source)
    if not source or ("=" in source and not is_path):
        raise ValueError("should be a band or a path, and then whole numbers, such as SCL=3,8,9")
    return (uris.resolve(source) if is_path else source) + text.removeprefix(source)
