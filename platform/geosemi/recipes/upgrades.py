"""Reads the settings that earlier releases stored."""

from collections.abc import Mapping
from typing import Any

from geosemi.methods.registry import CLASSIFIERS, SEGMENTERS
from geosemi.settings import RENAMED, setting_key


def upgraded(stored: Any, method: object = None) -> Any:
    """Give the keys in nested settings their present names.

    The settings' method may be a user's, with a field of its own under an earlier name.
    """
    if isinstance(stored, list):
        return [upgraded(each, method) for each in stored]
    if not isinstance(stored, Mapping):
        return stored
    method = stored.get("method", method)
    kinds = (
        methods[str(method)] for methods in (SEGMENTERS, CLASSIFIERS) if str(method) in methods
    )
    own = {key for kind in kinds for key in kind.config_type.fields()}

    def renamed(name: str) -> str:
        new = RENAMED.get(setting_key(name), name)
        return name if setting_key(name) in own or new in stored else new

    return {renamed(name): upgraded(value, method) for name, value in stored.items()}
