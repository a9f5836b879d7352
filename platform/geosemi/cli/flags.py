"""Flags and their help, made from config fields. The config, not argparse, checks the values."""

from argparse import SUPPRESS, ArgumentParser, BooleanOptionalAction
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

from datasets_ingest.errors import suggest

if TYPE_CHECKING:
    from pydantic.fields import FieldInfo


def flag(key: str) -> str:
    return "--" + key.replace("_", "-")


def add_flags(
    parser: ArgumentParser,
    fields: Mapping[str, "FieldInfo"],
    defaults: Mapping[str, str] | None = None,
) -> None:
    for key, field in fields.items():
        default = (defaults or {}).get(key, field.default)
        text = (field.description or "") + ("" if default is None else f" [{default}]")
        kind: dict[str, Any] = (
            {"action": BooleanOptionalAction}
            if field.annotation in (bool, bool | None)
            else {"metavar": "X"}
        )
        parser.add_argument(
            flag(key), dest=key, default=SUPPRESS, help=text.replace("%", "%%"), **kind
        )


def parse(parser: ArgumentParser, words: Sequence[str]) -> dict[str, Any]:
    """Only what was given, and required arguments."""
    known = [option for option in parser._option_string_actions if option.startswith("--")]
    for word in words:
        option = word.partition("=")[0]
        if option.startswith("--") and option not in (*known, "--"):
            parser.exit(2, f"geosemi: error: There is no flag {option}. {suggest(option, known)}\n")
    return vars(parser.parse_args(words))
