"""Each command's arguments, and the workflow that it calls."""

from __future__ import annotations

from argparse import ArgumentParser, RawDescriptionHelpFormatter
from collections.abc import Callable, Sequence
from itertools import pairwise
from typing import TYPE_CHECKING

import geosemi

if TYPE_CHECKING:
    from geosemi.cli.flags import Flags
    from geosemi.recipes.recipe import Recipe
    from geosemi.settings import Settings

_MAP_HELP = "A raster of classes, or a folder with a mosaic.vrt."
_RASTERS_HELP = "Rasters or satellite products, or folders of them."


def _flags(parser: ArgumentParser, usage: str, *common: str) -> Flags:
    from geosemi.cli.flags import Flags

    parser.usage = f"%(prog)s {usage} [options]".replace("  ", " ")
    return Flags(parser, common)


def _layouts() -> dict[str, list[str]]:
    from datasets_ingest.layouts import LAYOUTS

    return {"layout": list(LAYOUTS)}


def ingest(parser: ArgumentParser, words: Sequence[str]) -> None:
    """Convert raw files into a store."""
    from geosemi.settings import DataConfig, EngineConfig

    flags = _flags(parser, "SOURCE STORE", "classes", "labels")
    parser.add_argument("source", metavar="SOURCE", help="A folder, zip or image, local or remote.")
    parser.add_argument("store", metavar="STORE", help="A new folder, or a store to update.")
    flags.add(DataConfig, EngineConfig, without=["data"], choices=_layouts())
    geosemi.ingest(**flags.parse(words))


def subsample(parser: ArgumentParser, words: Sequence[str]) -> None:
    """Write a small store that is representative of a large one."""
    from geosemi.settings import EngineConfig
    from geosemi.workflows.subsample import SubsampleConfig

    flags = _flags(parser, "STORE NEW", *SubsampleConfig.fields())
    parser.add_argument("store", metavar="STORE", help="A store of scenes or patches.")
    parser.add_argument("new_store", metavar="NEW", help="A new folder.")
    flags.add(SubsampleConfig, EngineConfig)
    geosemi.subsample(**flags.parse(words))


def analyze(parser: ArgumentParser, words: Sequence[str]) -> None:
    """Check the splits for leaks and gaps, and suggest tiles to label next."""
    from geosemi.analysis.config import AnalysisConfig
    from geosemi.settings import DataConfig, DeviceConfig

    flags = _flags(parser, "--data URI", "data", "other", "model")
    flags.group().add_argument(
        "--out", metavar="URI", help="The folder for the report. Default: a new run folder."
    )
    flags.add(AnalysisConfig, DataConfig, DeviceConfig, choices=_layouts())
    geosemi.analyze(**flags.parse(words))


def label(parser: ArgumentParser, words: Sequence[str]) -> None:
    """Label imagery in the browser, and see the map change at once."""
    from geosemi.settings import DataConfig, WeightsConfig
    from geosemi.workflows.label import DATA_SETTINGS

    flags = _flags(parser, "INPUT... --labels FILE.gpkg", "classes")
    parser.add_argument("inputs", metavar="INPUT", nargs="+", help=_RASTERS_HELP)
    add = flags.group().add_argument
    text = "A GeoPackage: a new one, one with labels, or a sample to fill in."
    add("--labels", metavar="FILE", required=True, help=text)
    add("--port", type=int, default=0, metavar="N", help="The port on 127.0.0.1. Default: any.")
    add("--no-browser", dest="browser", action="store_false", help="Do not open a browser.")
    flags.add(DataConfig, WeightsConfig, without=[*DataConfig.fields().keys() - DATA_SETTINGS])
    given = flags.parse(words)
    geosemi.label(*given.pop("inputs"), **given)


def train(parser: ArgumentParser, words: Sequence[str]) -> None:
    """Train a model on imagery and its labels, and score it."""
    parser.formatter_class = RawDescriptionHelpFormatter
    parser.description = (
        f"{train.__doc__}\n\n{EXAMPLE}\n\n--method forest gives a first map within a minute."
    )
    geosemi.train(**_recipe_flags(parser, words).parse(words))


def sweep(parser: ArgumentParser, words: Sequence[str]) -> None:
    """Search for a recipe's best hyperparameters, or run a grid of them."""
    from geosemi.cli.flags import flag_of
    from geosemi.recipes.sweep import SweepConfig

    flags = _recipe_flags(parser, words, "trials", parts=[SweepConfig])
    kinds = {
        "search": "A setting to search, as LOW:HIGH, LOW:HIGH:log or A,B,C. Repeat it for each "
        "setting. Default: the recipe's own search space.",
        "sweep_grid": "An axis of a grid, as A,B,C. Every combination is run and scored.",
    }
    for key, text in kinds.items():
        flags.group().add_argument(
            flag_of(key), dest=key, action="append", metavar="KEY=VALUES", help=text
        )
    geosemi.sweep(**flags.parse(words))


def compare(parser: ArgumentParser, words: Sequence[str]) -> None:
    """Tabulate runs: means over seeds, and gains over the supervised baseline."""
    flags = _flags(parser, "RUN...")
    parser.add_argument("runs", metavar="RUN", nargs="+", help="Runs, sweeps or folders of them.")
    flags.group().add_argument(
        "--out", metavar="URI", help="The folder for comparison.md and comparison.csv."
    )
    given = flags.parse(words)
    geosemi.compare(*given["runs"], out=given["out"])


def _recipe_flags(
    parser: ArgumentParser, words: Sequence[str], *common: str, parts: Sequence[type[Settings]] = ()
) -> Flags:
    from geosemi.recipes import RECIPES

    first = ("data", "labels", "classes", "method", "encoder", "steps", "seed", "engine")
    flags = _flags(parser, "RECIPE --data URI", *first, *common)
    papers = ", ".join(name for name, recipe in RECIPES.items() if recipe.has_paper)
    parser.add_argument(
        "recipe",
        metavar="RECIPE",
        help=f"segment for maps, classify for patches, or a paper's settings: {papers}. Each has "
        "its own --help.",
    )
    # The recipe decides which flags there are. A name after a flag may be that flag's value.
    named = [(before[:2] == "--" and "=" not in before, w) for before, w in pairwise(["", *words])]
    recipe = RECIPES[min((pair for pair in named if pair[1] in RECIPES), default=(0, "segment"))[1]]
    methods, large = recipe.task.methods, recipe.profile_name("paper")
    defaults = _defaults(recipe) if {"-h", "--help"} & {*words} else {}
    leading = [name for name in (defaults.get("method", ""), "forest", "probe") if name in methods]
    titles = {}
    for key in recipe.task.settings():
        users = [name for name, method in methods.items() if key in method.config_type.fields()]
        titles[key] = f"Options of --method {', '.join(users)}"
    choices = _layouts() | {
        "method": [*dict.fromkeys([*leading, *methods])],
        "profile": [large, "cpu"],
    }
    flags.add(*parts, *recipe.task.owners, defaults=defaults, choices=choices, titles=titles)
    flags.group().add_argument(
        "--out",
        metavar="URI",
        help="The output folder. If it holds an unfinished run, that run is resumed. Default: a "
        "new folder under $GEOSEMI_RUNS, else under ./runs.",
    )
    flags.group().add_argument(
        "--config", metavar="FILE", help="Settings in YAML. Flags override them."
    )
    flags.group("Validation, checkpoints and logging").add_argument(
        "--register", metavar="NAME", help="Add the model to MLflow's registry under this name."
    )
    return flags


def _defaults(recipe: Recipe) -> dict[str, str]:
    large, cpu = (
        recipe.profiles[name].flat(only_set=True) | recipe.configure({"data": "."}, name).flat()
        for name in recipe.profiles
    )
    return {
        key: str(cpu[key])
        if large.get(key) == cpu[key]
        else f"{recipe.profile_name('paper')}: {large.get(key, 'unset')}, cpu: {cpu[key]}"
        for key in cpu.keys() - {"profile", "data"}
    }


def predict(parser: ArgumentParser, words: Sequence[str]) -> None:
    """Map imagery, or classify patches, with a saved model."""
    from geosemi.inference.classification.inputs import ImageryConfig
    from geosemi.inference.segmentation.sliding_window import PredictConfig
    from geosemi.settings import LayerConfig
    from geosemi.tasks.segmentation.predict import OutputConfig

    out = "The folder for <input name>.tif, or for the patches' predictions.csv."
    _use_model(
        geosemi.predict,
        parser,
        words,
        _RASTERS_HELP,
        out,
        PredictConfig,
        OutputConfig,
        ImageryConfig,
        LayerConfig,
    )


def change(parser: ArgumentParser, words: Sequence[str]) -> None:
    """Map the change between two dates: with no labels, from a few, or with a model."""
    from geosemi.settings import DataConfig, DeviceConfig, InputAdaptConfig
    from geosemi.workflows.change import OF_LABELS, ChangeConfig

    common = ("labels", "model", "cloud_mask", "polygons", "min_area")
    flags = _flags(parser, "BEFORE AFTER --out URI", *common)
    parser.add_argument(
        "before", metavar="BEFORE", help="A raster, a product, or a folder of tiles."
    )
    parser.add_argument("after", metavar="AFTER", help="The later date, on any grid.")
    text = "The folder for change.tif, transitions.csv and report.html."
    flags.group().add_argument("--out", metavar="URI", required=True, help=text)
    others = DataConfig.fields().keys() - {"labels", *OF_LABELS, *InputAdaptConfig.fields()}
    flags.add(ChangeConfig, InputAdaptConfig, DataConfig, DeviceConfig, without=[*others])
    geosemi.change(**flags.parse(words))


def areas(parser: ArgumentParser, words: Sequence[str]) -> None:
    """Count a map's hectares by class, and by zone."""
    from geosemi.workflows.areas import AreasConfig

    flags = _flags(parser, "MAP", "zones", "zone_field")
    parser.add_argument("map", metavar="MAP", help=_MAP_HELP)
    flags.group().add_argument("--out", metavar="URI", help="A CSV file for the table.")
    flags.add(AreasConfig)
    geosemi.areas(**flags.parse(words))


def export(parser: ArgumentParser, words: Sequence[str]) -> None:
    """Write a saved model as one ONNX file, for QGIS and other programs."""
    flags = _flags(parser, "MODEL --out FILE.onnx")
    parser.add_argument("model", metavar="MODEL", help="A run's folder, or its model/.")
    add = flags.group().add_argument
    add("--out", metavar="URI", required=True, help="The file to write.")
    add("--overwrite", action="store_true", help="Replace that file if it exists.")
    geosemi.export(**flags.parse(words))


def sample(parser: ArgumentParser, words: Sequence[str]) -> None:
    """Draw a stratified random sample of a map, to assess it with."""
    from geosemi.workflows.sample import SampleConfig

    flags = _flags(parser, "MAP --out FILE.gpkg", "points", "standard_error")
    parser.add_argument("map", metavar="MAP", help=_MAP_HELP)
    flags.group().add_argument("--out", metavar="URI", required=True, help="A new GeoPackage.")
    flags.add(SampleConfig)
    geosemi.sample(**flags.parse(words))


def assess(parser: ArgumentParser, words: Sequence[str]) -> None:
    """Estimate a map's areas and accuracies, with intervals, from a filled sample."""
    from geosemi.workflows.assess import AssessConfig

    flags = _flags(parser, "MAP --reference FILE --out URI")
    parser.add_argument("map", metavar="MAP", help=_MAP_HELP)
    add = flags.group().add_argument
    add("--reference", metavar="URI", required=True, help="Points with their true class.")
    add("--out", metavar="URI", required=True, help="The folder for the numbers and the report.")
    flags.add(AssessConfig)
    geosemi.assess(**flags.parse(words))


def suggest(parser: ArgumentParser, words: Sequence[str]) -> None:
    """Suggest points to label next, or without a model to label first."""
    from geosemi.settings import DeviceConfig, InputAdaptConfig, WeightsConfig
    from geosemi.workflows.suggest import SuggestConfig

    flags = _flags(parser, "[MODEL] INPUT... --out FILE.gpkg", "points")
    text = f"{_RASTERS_HELP} A run's folder, or its model/, may come first."
    parser.add_argument("inputs", metavar="INPUT", nargs="+", help=text)
    flags.group().add_argument("--out", metavar="URI", required=True, help="A new GeoPackage.")
    flags.add(SuggestConfig, InputAdaptConfig, DeviceConfig, WeightsConfig)
    given = flags.parse(words)
    geosemi.suggest(*given.pop("inputs"), **given)


def evaluate(parser: ArgumentParser, words: Sequence[str]) -> None:
    """Score a saved model on labelled data."""
    from geosemi.inference.classification.inputs import BandConfig
    from geosemi.inference.classification.predictor import ScoringConfig
    from geosemi.inference.segmentation.sliding_window import PredictConfig
    from geosemi.settings import DataConfig, InputAdaptConfig, OverlapConfig

    parts = (DataConfig, PredictConfig, InputAdaptConfig, ScoringConfig, BandConfig, OverlapConfig)
    out = "The folder for the scores, figures and maps."
    _use_model(geosemi.evaluate, parser, words, None, out, *parts)


def generate(parser: ArgumentParser, words: Sequence[str]) -> None:
    """Draw samples from a generative model, and measure FID and KID."""
    from geosemi.settings import PrecisionConfig
    from geosemi.workflows.generate import GenerateConfig

    out = "The folder for samples/, their figure and generation.json."
    _use_model(geosemi.generate, parser, words, None, out, GenerateConfig, PrecisionConfig)


def ood(parser: ArgumentParser, words: Sequence[str]) -> None:
    """Measure how far imagery is out of a classifier's training distribution."""
    from geosemi.inference.classification.inputs import ImageryConfig
    from geosemi.settings import PrecisionConfig

    inputs = "The sets to compare: each a folder, a zip, a scene or a store."
    out = "The folder for ood.json and the histograms."
    _use_model(geosemi.ood, parser, words, inputs, out, ImageryConfig, PrecisionConfig)


def complete(parser: ArgumentParser, words: Sequence[str]) -> None:
    """Inpaint missing or defective pixels with a density model, such as JEM."""
    from geosemi.inference.classification.completion import CompletionConfig
    from geosemi.inference.classification.inputs import BandConfig
    from geosemi.settings import PrecisionConfig

    parts, out = (CompletionConfig, BandConfig, PrecisionConfig), "The folder for <input name>.tif."
    _use_model(geosemi.complete, parser, words, _RASTERS_HELP, out, *parts)


def _use_model(
    workflow: Callable[..., object],
    parser: ArgumentParser,
    words: Sequence[str],
    inputs_help: str | None,
    out_help: str,
    *parts: type[Settings],
) -> None:
    from geosemi.settings import DeviceConfig

    usage = f"MODEL {'INPUT...' * bool(inputs_help)} --out URI"
    flags = _flags(parser, usage, "data", "points", "mosaic", "polygons", "confidence", "resample")
    parser.add_argument("model", metavar="MODEL", help="A run's folder, or its model/.")
    if inputs_help:
        parser.add_argument("inputs", metavar="INPUT", nargs="+", help=inputs_help)
    flags.group().add_argument("--out", metavar="URI", required=True, help=out_help)
    flags.add(*parts, DeviceConfig, choices=_layouts())
    given = flags.parse(words)
    workflow(given.pop("model"), *given.pop("inputs", ()), **given)


def fetch(parser: ArgumentParser, words: Sequence[str]) -> None:
    """Make cloud-masked composites of an area from a STAC catalogue."""
    from geosemi.workflows.fetch import FetchConfig

    usage = "--catalog URL --collection NAME --aoi FILE --datetime RANGE --out URI"
    flags = _flags(parser, usage, "catalog", "collection", "aoi", "datetime", "periods")
    flags.group().add_argument(
        "--out", metavar="URI", required=True, help="The folder for images/."
    )
    flags.add(FetchConfig)
    geosemi.fetch(**flags.parse(words))


def download(parser: ArgumentParser, words: Sequence[str]) -> None:
    """Download a public data set, and verify its checksum."""
    from datasets_ingest.sources.downloads import DOWNLOADS
    from geosemi.workflows.download import download

    flags = _flags(parser, "NAME")
    parser.add_argument("name", metavar="NAME", help=", ".join(DOWNLOADS))
    add = flags.group().add_argument
    add("--out", metavar="URI", default=".", help="The folder for its zip. [.]")
    add("--mirror", metavar="URL", help="A web folder that has the same zip.")
    download(**flags.parse(words))


def doctor(parser: ArgumentParser, words: Sequence[str]) -> None:
    """Check versions, devices, the network, storage and MLflow from every node."""
    from geosemi.settings import EngineConfig
    from geosemi.workflows.doctor import doctor

    flags = _flags(parser, "", "engine")
    add = flags.group().add_argument
    add("--data", metavar="URI", help="The data to read. [$GEOSEMI_DATA]")
    add("--wake", action="store_true", help="Have the autoscaler start a node of each kind.")
    flags.add(EngineConfig)
    doctor(**flags.parse(words))


def check(parser: ArgumentParser, words: Sequence[str]) -> None:
    """Try the paper's network on the whole cluster, and project the full run's hours."""
    from geosemi.settings import ComputeConfig, DataConfig
    from geosemi.workflows.check import check

    flags = _flags(parser, "", "data", "workers")
    add = flags.group().add_argument
    add("--out", metavar="URI", help="The folder for check.json. Default: a new run folder.")
    flags.add(DataConfig, ComputeConfig, without=["max_restarts"], choices=_layouts())
    check(**flags.parse(words))


def ui(parser: ArgumentParser, words: Sequence[str]) -> None:
    """Browse the runs in MLflow."""
    from geosemi.workflows.ui import open_ui

    flags = _flags(parser, "")
    add = flags.group().add_argument
    add("--port", type=int, default=5000, metavar="N", help="The port on 127.0.0.1. [5000]")
    add("--no-browser", dest="browser", action="store_false", help="Do not open a browser.")
    open_ui(**flags.parse(words))


Command = Callable[[ArgumentParser, Sequence[str]], None]
GROUPS: dict[str, tuple[Command, ...]] = {
    "from imagery to a map": (label, train, predict, suggest, export),
    "change and areas": (change, areas, sample, assess),
    "data": (fetch, ingest, analyze, subsample, download),
    "experiments": (evaluate, sweep, compare, ui),
    "classifiers of patches": (ood, generate, complete),
    "clusters": (doctor, check),
}
COMMANDS = {command.__name__: command for group in GROUPS.values() for command in group}
EXAMPLE = """\
  geosemi label scene.tif --labels labels.gpkg
  geosemi train segment --data scene.tif --labels labels.gpkg --out runs/first
  geosemi predict runs/first scene.tif --out maps"""
