"""Builds flags and their help from config fields. The config, not argparse, checks the values."""

import sys
from argparse import SUPPRESS, ArgumentParser, BooleanOptionalAction, _AppendAction
from collections.abc import Iterator, Mapping, Sequence
from typing import Annotated, Any, Literal, get_args, get_origin

from datasets_ingest.errors import suggest
from geosemi.settings import RENAMED, Settings, setting_key

COMMON = "Common options"
_OTHER = "Other options"
_URI_KEYS = (
    "data",
    "classes",
    "labels",
    "weights",
    "init_from",
    "mask",
    "other",
    "model",
    "match_to",
)


class Flags:
    """Adds a command's flags to its parser, in groups."""

    def __init__(self, parser: ArgumentParser, common: Sequence[str] = ()) -> None:
        """`common` are the keys that a new user needs, which come first."""
        self.parser, self._common = parser, common
        self._groups = {COMMON: parser.add_argument_group(COMMON)}

    def group(self, title: str = COMMON) -> Any:
        if title not in self._groups:
            self._groups[title] = self.parser.add_argument_group(title)
        return self._groups[title]

    def add(
        self,
        *parts: type[Settings],
        without: Sequence[str] = (),
        defaults: Mapping[str, str] = {},
        choices: Mapping[str, Sequence[str]] = {},
        titles: Mapping[str, str] = {},
    ) -> None:
        """Add the fields of `parts`. `titles` group those whose class has no HELP_GROUP."""
        owners: dict[str, type[Settings]] = {}
        for part in parts:
            owners |= {key: part for key in part.fields() if key not in (*owners, *without)}
        for key in dict.fromkeys([*(key for key in self._common if key in owners), *owners]):
            field = owners[key].fields()[key]
            default = defaults.get(key, field.default)
            text = (field.description or "") + ("" if default is None else f" [{default}]")
            kind: dict[str, Any] = (
                {"action": BooleanOptionalAction}
                if field.annotation in (bool, bool | None)
                else {"metavar": _metavar(key, field.annotation, choices.get(key))}
            )
            kind |= {"action": "append"} if key in ("labels", "layer") else {}
            title = _help_group(owners[key], key) or titles.get(key, _OTHER)
            self.group(COMMON if key in self._common else title).add_argument(
                flag_of(key),
                dest=key,
                default=SUPPRESS,
                help=text.replace("%", "%%"),
                **kind,
            )

    def parse(self, words: Sequence[str]) -> dict[str, Any]:
        """Return the required arguments, and only those flags that were given."""
        # argparse would take a box in the western hemisphere for a flag.
        words = "\0".join(words).replace("--aoi\0", "--aoi=").split("\0") if words else []
        known = [option for option in self.parser._option_string_actions if option[:2] == "--"]
        for word in words:
            option = word.partition("=")[0]
            if option.startswith("--") and option not in (*known, "--"):
                new = flag_of(RENAMED.get(setting_key(option[2:]), ""))
                fix = f"Use {new}." if new in known else suggest(option, known)
                self.parser.exit(2, f"geosemi: error: There is no flag {option}. {fix}\n")
        self._refuse_repeats(words)
        return vars(self.parser.parse_args(words))

    def _refuse_repeats(self, words: Sequence[str]) -> None:
        """Exit if a flag's second value would replace its first.

        A job script puts its own flags before the user's, which may replace those.
        """
        typed, seen = sys.argv[1:], set()
        for word in typed if typed and list(words[-len(typed) :]) == typed else words:
            action = self.parser._option_string_actions.get(option := word.partition("=")[0])
            if action and action.nargs is None and not isinstance(action, _AppendAction):
                if action.dest in seen:
                    self.parser.exit(
                        2, f"geosemi: error: {option} is given twice, but takes one value.\n"
                    )
                seen.add(action.dest)


def flag_of(key: str) -> str:
    return f"--{key.replace('_', '-')}"


def _help_group(part: type[Settings], key: str) -> str | None:
    """Return the HELP_GROUP of the base class that first declares the field."""
    bases = (base for base in reversed(part.__mro__) if issubclass(base, Settings))
    title: str | None = vars(next(b for b in bases if key in b.fields())).get("HELP_GROUP")
    return title


def _metavar(key: str, annotation: Any, choices: Sequence[str] | None) -> str:
    leaves = list(_leaves(annotation))
    words = choices or [str(leaf) for leaf in leaves if not isinstance(leaf, type)]
    if words:
        return f"{{{','.join([*['FLOAT'] * (float in leaves), *words])}}}"
    if int in leaves or float in leaves:
        return "FLOAT" if float in leaves else "N"
    return "URI" if key in _URI_KEYS else key.upper()


def _leaves(annotation: Any) -> Iterator[Any]:
    """Yield the plain types and the literal values that an annotation allows."""
    origin, arguments = get_origin(annotation), get_args(annotation)
    if origin is Literal:
        yield from arguments
    elif origin:
        for argument in arguments[:1] if origin is Annotated else arguments:
            yield from _leaves(argument)
    else:
        yield annotation
