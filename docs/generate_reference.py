"""Writes the reference of the commands and of the Python API from the code."""

import argparse
import inspect
import re
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

import geosemi
from geosemi.cli.commands import COMMANDS
from geosemi.cli.flags import COMMON

FOLDER = Path(__file__).parent / "reference"
_NOTICE = "<!-- `make reference` generates this page from the code. -->"
_RECIPES = {"train": ("segment", "classify"), "sweep": ("segment",)}
_METHODS = {"Model": ("predict", "probabilities"), "ClassifierModel": ("predict", "probabilities")}


class _CompleteError(Exception):
    pass


class _Parser(argparse.ArgumentParser):
    """Stops a command once it has added its flags."""

    def parse_args(self, *_: Any, **__: Any) -> Any:
        raise _CompleteError


def _escape(text: str) -> str:
    parts = " ".join(text.split()).replace("|", r"\|").split("`")
    parts[::2] = (re.sub(r"([*\[\]])", r"\\\1", p).replace("<", "&lt;") for p in parts[::2])
    return "`".join(parts)


def _table(header: Sequence[str], rows: Sequence[Sequence[str]]) -> str:
    lines = [header, ["---"] * len(header), *rows]
    return "\n".join(f"| {' | '.join(map(_escape, line))} |" for line in lines)


def _flag_row(action: argparse.Action) -> list[str]:
    text = (action.help or "").replace("%%", "%").removesuffix(" (default: %(default)s)")
    default = re.search(r" \[([^\[]*)\]$", text)
    value = str(action.metavar or "").replace(",", ", ")
    flags = ", ".join(f"`{flag}`" for flag in action.option_strings)
    meaning = re.sub(r"(?<![\w-])(--[a-z][a-z-]*)", r"`\1`", text[: default and default.start()])
    if value.startswith("{"):
        meaning, value = f"{meaning} One of: {value[1:-1]}.", ""
    return [f"{flags} {value}", meaning, default[1] if default else ""]


Row = tuple[str, ...]  # a flag's group, its spelling, its meaning and its default


def _parser(name: str, recipe: str) -> argparse.ArgumentParser:
    parser = _Parser(f"geosemi {name}", add_help=False)
    with suppress(_CompleteError):
        COMMANDS[name](parser, [recipe, "-h"])
    return parser


def _rows(parser: argparse.ArgumentParser) -> list[Row]:
    return [
        ("Arguments" if group is parser._positionals else str(group.title), *_flag_row(action))
        for group in parser._action_groups
        for action in group._group_actions
    ]


def _tables(rows: Iterable[Row]) -> Iterator[str]:
    groups: dict[str, list[Row]] = {}
    for row in rows:
        groups.setdefault(row[0], []).append(row[1:])
    return (_table([title, "Meaning", "Default"], own) for title, own in groups.items())


def commands_page() -> str:
    blocks = [
        f"# Commands and flags\n\n{_NOTICE}",
        "`geosemi COMMAND --help` prints the same. The defaults of `train` are those of each "
        "profile's default method; other methods and the data may change them, and a run's "
        "`config.yaml` records the final values. The papers' recipes take the flags of `segment` "
        "or `classify`, with other defaults. `sweep` takes those of `train`, and the ones listed.",
    ]
    parsers = {
        f"{name} {recipe * (name == 'train')}".rstrip(): _parser(name, recipe)
        for name in COMMANDS
        for recipe in _RECIPES.get(name, ("",))
    }
    rows = {title: _rows(parser) for title, parser in parsers.items()}
    rows["sweep"] = [row for row in rows["sweep"] if row not in rows["train segment"]]
    counts = Counter(row for own in rows.values() for row in own)
    shared = [row for row, n in counts.items() if n > 1 and row[0] not in ("Arguments", COMMON)]
    for title, parser in parsers.items():
        usage = f"```text\n{parser.format_usage()[7:]}```"
        blocks += [f"## {title}", str(COMMANDS[title.split()[0]].__doc__), usage]
        blocks += _tables(row for row in rows[title] if row not in shared)
        if flags := [row[1].split()[0].rstrip(",") for row in rows[title] if row in shared]:
            blocks.append(f"It also takes the [shared flags](#shared-flags) {', '.join(flags)}.")
    blocks += ["## Shared flags", *_tables(shared)]
    return "\n\n".join(blocks) + "\n"


def _documented(title: str, thing: Any, level: int = 2) -> Iterator[str]:
    yield f"{'#' * level} {title}"
    if not inspect.isclass(thing):
        signature = inspect.signature(thing)
        given = [p.replace(annotation=p.empty) for p in signature.parameters.values()]
        bare = inspect.Signature([p for p in given if p.name != "self"])
        yield f"```python\n{title}{bare}\n```"
    for block in inspect.cleandoc(thing.__doc__).split("\n\n"):
        section, _, body = block.partition(":\n")
        if section in ("Args", "Attributes"):
            pairs = re.findall(r"(?ms)^    (\S+): (.*?)(?=^    \S|\Z)", body)
            header = "Argument" if section == "Args" else "Attribute"
            yield _table([header, "Meaning"], [(f"`{name}`", text) for name, text in pairs])
        else:
            yield f"**Returns:** {_escape(body)}" if section == "Returns" else _escape(block)


def api_page() -> str:
    blocks = [
        f"# Functions and classes\n\n{_NOTICE}",
        "Each is available as `geosemi.NAME`. [Python API](../python.md) has the conventions that "
        "they share, and [Commands and flags](commands.md) has the `settings`.",
    ]
    for name in sorted(dir(geosemi), key=lambda name: (name[0].isupper(), name)):
        blocks += _documented(name, thing := getattr(geosemi, name))
        for method in _METHODS.get(name, ()):
            blocks += _documented(f"{name}.{method}", getattr(thing, method), level=3)
    return "\n\n".join(blocks) + "\n"


def pages() -> dict[Path, str]:
    return {FOLDER / "commands.md": commands_page(), FOLDER / "api.md": api_page()}


if __name__ == "__main__":
    for path, text in pages().items():
        path.write_text(text)
