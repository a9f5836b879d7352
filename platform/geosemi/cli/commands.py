"""Each command's arguments, and the workflow that it calls."""

from argparse import ArgumentParser
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING

import geosemi
from geosemi.cli.flags import add_flags, parse

if TYPE_CHECKING:
    from geosemi.settings import Settings

_RASTERS_HELP = "Rasters, or folders of them."


def ingest(parser: ArgumentParser, words: Sequence[str]) -> None:
    """Turn raw files into a store."""
    from geosemi.settings import DataConfig

    parser.add_argument("source", metavar="SOURCE", help="A folder or zip, local or s3://.")
    parser.add_argument("store", metavar="STORE", help="A new folder, or a store to update.")
    add_flags(parser, {key: field for key, field in DataConfig.fields().items() if key != "data"})
    given = parse(parser, words)
    geosemi.ingest(**given)


def subsample(parser: ArgumentParser, words: Sequence[str]) -> None:
    """Make a small store that stands for a large one."""
    from geosemi.workflows.subsample import SubsampleConfig

    parser.add_argument("store", metavar="STORE", help="Of scenes or patches.")
    parser.add_argument("new_store", metavar="NEW", help="A new folder.")
    add_flags(parser, SubsampleConfig.fields())
    geosemi.subsample(**parse(parser, words))


def analyze(parser: ArgumentParser, words: Sequence[str]) -> None:
    """Report whether a split is any good, and which tiles to label next."""
    from geosemi.analysis.config import AnalysisConfig
    from geosemi.settings import DataConfig, DeviceConfig

    parser.add_argument("--out", metavar="URI", help="Gets the report. Default: a new run folder.")
    add_flags(parser, DataConfig.fields() | AnalysisConfig.fields() | DeviceConfig.fields())
    geosemi.analyze(**parse(parser, words))


def train(parser: ArgumentParser, words: Sequence[str]) -> None:
    """Train a recipe, then score it on held-out data."""
    _add_recipe(parser, words)
    geosemi.train(**parse(parser, words))


def sweep(parser: ArgumentParser, words: Sequence[str]) -> None:
    """Search for a recipe's best settings, or run a grid of them."""
    from geosemi.recipes.sweep import SweepConfig

    ways = {
        "--search": "LOW:HIGH, LOW:HIGH:log or A,B,C. Repeat it for each setting. Default: the "
        "recipe's own search.",
        "--each": "A,B,C: an axis of a grid. Every combination is run, scored and tabulated.",
    }
    for way, text in ways.items():
        parser.add_argument(way, action="append", metavar="KEY=VALUES", help=text)
    add_flags(parser, SweepConfig.fields())
    _add_recipe(parser, words)
    geosemi.sweep(**parse(parser, words))


def compare(parser: ArgumentParser, words: Sequence[str]) -> None:
    """Tabulate runs: means over seeds, and gains over the supervised baseline."""
    parser.add_argument("runs", metavar="RUN", nargs="+", help="Runs, sweeps or folders of them.")
    parser.add_argument("--out", metavar="URI", help="Gets comparison.md and comparison.csv.")
    given = parse(parser, words)
    geosemi.compare(*given["runs"], out=given["out"])


def _add_recipe(parser: ArgumentParser, words: Sequence[str]) -> None:
    from geosemi.recipes import RECIPES

    parser.add_argument(
        "recipe", metavar="RECIPE", help=f"{', '.join(RECIPES)}. Each has its own --help."
    )
    parser.add_argument(
        "--out",
        metavar="URI",
        help="The run's folder; the same command with the same folder resumes. "
        "Default: a new one under $GEOSEMI_RUNS, else ./runs.",
    )
    parser.add_argument("--config", metavar="FILE", help="Settings in YAML. Flags override them.")
    parser.add_argument(
        "--register", metavar="NAME", help="Enter the model in MLflow's registry under this name."
    )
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
    add_flags(parser, recipe.task.settings(), defaults)


def predict(parser: ArgumentParser, words: Sequence[str]) -> None:
    """Map imagery, or classify patches, with a saved model."""
    from geosemi.inference.classification.inputs import ImageryConfig
    from geosemi.inference.segmentation.sliding_window import PredictConfig
    from geosemi.settings import InputAdaptConfig

    parts = (PredictConfig, InputAdaptConfig, ImageryConfig)
    out = "Gets <input name>.tif, and for patches predictions.csv."
    _use_model(geosemi.predict, parser, words, _RASTERS_HELP, out, *parts)


def evaluate(parser: ArgumentParser, words: Sequence[str]) -> None:
    """Score a saved model on labelled data."""
    from geosemi.inference.classification.inputs import BandConfig
    from geosemi.inference.classification.predictor import ScoringConfig
    from geosemi.inference.segmentation.sliding_window import PredictConfig
    from geosemi.settings import DataConfig, InputAdaptConfig

    parts = (DataConfig, PredictConfig, InputAdaptConfig, ScoringConfig, BandConfig)
    _use_model(geosemi.evaluate, parser, words, None, "Gets scores, figures and maps.", *parts)


def generate(parser: ArgumentParser, words: Sequence[str]) -> None:
    """Draw samples from a JEM, VAE or DEGAN, and measure FID and KID."""
    from geosemi.settings import PrecisionConfig
    from geosemi.workflows.generate import GenerateConfig

    out = "Gets samples/, their figure and generation.json."
    _use_model(geosemi.generate, parser, words, None, out, GenerateConfig, PrecisionConfig)


def ood(parser: ArgumentParser, words: Sequence[str]) -> None:
    """Tell how familiar other imagery is to a classifier."""
    from geosemi.inference.classification.inputs import ImageryConfig
    from geosemi.settings import PrecisionConfig

    inputs = "Each is one set to compare: a folder, a zip, a scene or a store."
    out = "Gets ood.json and the histograms."
    _use_model(geosemi.ood, parser, words, inputs, out, ImageryConfig, PrecisionConfig)


def complete(parser: ArgumentParser, words: Sequence[str]) -> None:
    """Fill missing or defective pixels with a JEM or VAE."""
    from geosemi.inference.classification.completion import CompletionConfig
    from geosemi.inference.classification.inputs import BandConfig
    from geosemi.settings import PrecisionConfig

    parts = (CompletionConfig, BandConfig, PrecisionConfig)
    _use_model(geosemi.complete, parser, words, _RASTERS_HELP, "Gets <input name>.tif.", *parts)


def _use_model(
    workflow: Callable[..., object],
    parser: ArgumentParser,
    words: Sequence[str],
    inputs_help: str | None,
    out_help: str,
    *parts: "type[Settings]",
) -> None:
    from geosemi.settings import DeviceConfig

    parser.add_argument("model", metavar="MODEL", help="A run's folder, or its model/.")
    if inputs_help:
        parser.add_argument("inputs", metavar="INPUT", nargs="+", help=inputs_help)
    parser.add_argument("--out", metavar="URI", required=True, help=out_help)
    add_flags(parser, {k: f for p in parts for k, f in p.fields().items()} | DeviceConfig.fields())
    given = parse(parser, words)
    workflow(given.pop("model"), *given.pop("inputs", ()), **given)


def download(parser: ArgumentParser, words: Sequence[str]) -> None:
    """Fetch a public data set, and check its checksum."""
    from datasets_ingest.sources.downloads import DOWNLOADS
    from geosemi.workflows.download import download

    parser.add_argument("name", metavar="NAME", help=", ".join(DOWNLOADS))
    parser.add_argument("--out", metavar="URI", default=".", help="The folder for its zip. [.]")
    parser.add_argument("--mirror", metavar="URL", help="A web folder that has the same zip.")
    download(**parse(parser, words))


def doctor(parser: ArgumentParser, words: Sequence[str]) -> None:
    """Check versions, devices, storage and MLflow from every node."""
    from geosemi.workflows.doctor import doctor

    parser.add_argument("--data", metavar="URI", help="The data to read. [$GEOSEMI_DATA]")
    parser.add_argument(
        "--wake", action="store_true", help="Have the autoscaler start a node of each kind."
    )
    doctor(**parse(parser, words))


def ui(parser: ArgumentParser, words: Sequence[str]) -> None:
    """Browse the runs in MLflow."""
    from geosemi.workflows.ui import open_ui

    parser.add_argument("--port", type=int, default=5000, help="On 127.0.0.1. [5000]")
    parser.add_argument("--no-browser", dest="browser", action="store_false", help="Only serve.")
    open_ui(**parse(parser, words))


COMMANDS: dict[str, Callable[[ArgumentParser, Sequence[str]], None]] = {
    command.__name__: command
    for command in (
        ingest,
        analyze,
        subsample,
        train,
        sweep,
        compare,
        predict,
        evaluate,
        generate,
        ood,
        complete,
        download,
        doctor,
        ui,
    )
}
