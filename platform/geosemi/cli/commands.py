"""Each command's arguments, and the workflow that it calls."""

from argparse import ArgumentParser
from collections.abc import Callable, Sequence

import geosemi
from geosemi.cli.flags import add_flags, parse

_MODEL_HELP = "A run's folder, or its model/."


def ingest(parser: ArgumentParser, words: Sequence[str]) -> None:
    """Turn raw files into a store."""
    from geosemi.settings import DataConfig

    parser.add_argument("source", metavar="SOURCE", help="A folder or zip, local or s3://.")
    parser.add_argument("store", metavar="STORE", help="A new folder, or a store to update.")
    add_flags(parser, {key: field for key, field in DataConfig.fields().items() if key != "data"})
    given = parse(parser, words)
    geosemi.ingest(**given)


def train(parser: ArgumentParser, words: Sequence[str]) -> None:
    """Train a recipe, then map and score the held-out tiles."""
    from geosemi.recipes import RECIPES
    from geosemi.recipes.config import all_settings

    parser.add_argument("recipe", metavar="RECIPE", help=", ".join(RECIPES))
    parser.add_argument(
        "--out",
        metavar="URI",
        help="The run's folder; the same command with the same folder resumes. "
        "Default: a new one under $GEOSEMI_RUNS, else ./runs.",
    )
    parser.add_argument("--config", metavar="FILE", help="Settings in YAML. Flags override them.")
    recipe = next(
        (RECIPES[word] for word in words if word in RECIPES), next(iter(RECIPES.values()))
    )
    paper, cpu = (
        recipe.profiles[name].flat(only_set=True) | recipe.configure({"data": "."}, name).flat()
        for name in ("paper", "cpu")
    )
    defaults = {
        key: str(cpu[key])
        if paper.get(key) == cpu[key]
        else f"paper: {paper.get(key, 'unset')}, cpu: {cpu[key]}"
        for key in cpu.keys() - {"profile", "data"}
    }
    add_flags(parser, all_settings(), defaults)
    given = parse(parser, words)
    geosemi.train(**given)


def predict(parser: ArgumentParser, words: Sequence[str]) -> None:
    """Map imagery with a saved model."""
    from geosemi.inference.sliding import PredictConfig
    from geosemi.settings import DeviceConfig

    parser.add_argument("model", metavar="MODEL", help=_MODEL_HELP)
    parser.add_argument("inputs", metavar="INPUT", nargs="+", help="Rasters, or folders of them.")
    parser.add_argument("--out", metavar="URI", required=True, help="Gets <input name>.tif.")
    add_flags(parser, PredictConfig.fields() | DeviceConfig.fields())
    given = parse(parser, words)
    geosemi.predict(given.pop("model"), *given.pop("inputs"), **given)


def evaluate(parser: ArgumentParser, words: Sequence[str]) -> None:
    """Score a saved model on labelled data."""
    from geosemi.inference.sliding import PredictConfig
    from geosemi.settings import DataConfig, DeviceConfig

    parser.add_argument("model", metavar="MODEL", help=_MODEL_HELP)
    parser.add_argument(
        "--out", metavar="URI", required=True, help="Gets scores, figures and maps."
    )
    add_flags(parser, DataConfig.fields() | PredictConfig.fields() | DeviceConfig.fields())
    given = parse(parser, words)
    geosemi.evaluate(**given)


def ui(parser: ArgumentParser, words: Sequence[str]) -> None:
    """Browse the runs in MLflow."""
    from geosemi.workflows.ui import open_ui

    parser.add_argument("--port", type=int, default=5000, help="On 127.0.0.1. [5000]")
    parser.add_argument("--no-browser", dest="browser", action="store_false", help="Only serve.")
    open_ui(**parse(parser, words))


COMMANDS: dict[str, Callable[[ArgumentParser, Sequence[str]], None]] = {
    command.__name__: command for command in (ingest, train, predict, evaluate, ui)
}
