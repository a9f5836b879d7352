"""Writes the reference of the commands and of the Python API from the code."""

import argparse
import inspect
import re
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import geosemi
from geosemi.cli.commands import COMMANDS

FOLDER = Path(__file__).parent / "reference"
_NOTICE = "<!-- `make reference` generates this page from the code. -->"
_RECIPES = {"train": ("segment", "classify"), "sweep": ("segment",)}
_METHODS = {"Model": ("predict",), "ClassifierModel": ("predict", "probabilities")}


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


def _command(name: str, recipe: str, skipped: set[str]) -> Iterator[str]:
    parser = _Parser(f"geosemi {name}", add_help=False)
    try:
        COMMANDS[name](parser, [recipe])
    except _CompleteError:
        yield f"## {name} {recipe * (name == 'train')}".rstrip()
        yield f"{COMMANDS[name].__doc__}\n\n```text\n{parser.format_usage()[7:]}```"
    for group in parser._action_groups:
        actions = [action for action in group._group_actions if action.dest not in skipped]
        if actions:
            title = "Arguments" if group is parser._positionals else str(group.title)
            yield _table([title, "Meaning", "Default"], [_flag_row(a) for a in actions])
    skipped.update(action.dest for action in parser._actions)


def commands_page() -> str:
    blocks = [
        f"# Commands and flags\n\n{_NOTICE}",
        "`geosemi COMMAND --help` prints the same. The defaults of `train` are those of each "
        "profile's default method; other methods and the data may change them, and a run's "
        "`config.yaml` records the final values. The papers' recipes take the flags of `segment` "
        "or `classify`, with other defaults. `sweep` takes those of `train`, and the ones listed.",
    ]
    of_train = set[str]()
    for name in COMMANDS:
        for recipe in _RECIPES.get(name, ("",)):
            blocks += _command(name, recipe, keys := set(of_train) if name == "sweep" else set())
            of_train |= keys if name == "train" else set()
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
