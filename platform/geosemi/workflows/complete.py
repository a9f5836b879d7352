"""`geosemi complete`: fill the missing and defective pixels of images."""

import logging
import math
from functools import partial
from typing import Any, ClassVar

from datasets_ingest.errors import GeosemiError
from datasets_ingest.schema.file_names import unique_names
from datasets_ingest.storage import uris
from datasets_ingest.storage.documents import Document
from geosemi.artifacts.guards import check_outputs, find_images, uris_of
from geosemi.artifacts.result import Result
from geosemi.engine.module_pass import Workers
from geosemi.figures.patches import EXAMPLES, draw_rows
from geosemi.inference.classification.completion import (
    MAX_PIXELS,
    SOFTWARE,
    Completed,
    CompletionConfig,
    complete_file,
)
from geosemi.inference.classification.inputs import BandConfig, ImageryConfig, Input
from geosemi.inference.classification.predictor import Predictor
from geosemi.inference.loading import load_classifier
from geosemi.methods.registry import classifiers_with
from geosemi.runtime.executor import Workload, open_executor
from geosemi.runtime.scope import command_scope
from geosemi.settings import DeviceConfig, PrecisionConfig, PredictorConfig, parse_settings
from geosemi.tasks.classification.batch_inference import PredictorPool, inspect_inputs

logger = logging.getLogger(__name__)

_LEAST_ERROR = 1e-10  # a PSNR of 100 dB, where nothing differs


class CompletionReport(Document):
    FORMAT: ClassVar[str] = "geosemi-completion"
    VERSION: ClassVar[int] = 1

    images: int
    filled_pixels: int
    unreached_pixels: int
    psnr: dict[str, float]  # with --damage: in dB over the filled pixels, for each way to fill


@command_scope()
def complete(
    model: uris.Location, *inputs: uris.Location, out: uris.Location, **settings: Any
) -> Result:
    """Inpaint missing or defective pixels with a density model.

    Args:
        model: A run's folder, or its `model/`.
        *inputs: Rasters, or folders of them.
        out: The folder for the filled images, which are named like their inputs.
        **settings: The flags of `geosemi complete`, such as `defects=True`.

    Returns:
        The content of `completion.json`, with `psnr` if `damage` was given.
    """
    folder = uris.resolve(out)
    config, precision, bands, devices = parse_settings(
        settings, CompletionConfig, PrecisionConfig, BandConfig, DeviceConfig
    )
    loaded, images = load_classifier(model, generative=True), find_images(inputs, folder)
    if not loaded.card.network.has_density:
        raise GeosemiError(
            f"{model} is a GAN, which cannot tell how likely an image is. Train with --method "
            f"{classifiers_with('has_density')}."
        )
    imagery = ImageryConfig.parse(bands.model_dump() | {"mode": "patches"})
    files = inspect_inputs(images, loaded.card, imagery)
    for file in files:
        if file.pixels > MAX_PIXELS:
            raise GeosemiError(f"{file.uri} has more than {MAX_PIXELS:,} pixels. Cut it up.")
    targets = [uris.join(folder, f"{name}.tif") for name in unique_names([f.uri for f in files])]
    read = [*filter(None, [config.mask]), *uris_of(images)]
    check_outputs(folder, read, targets, SOFTWARE)

    every = -(-len(files) // EXAMPLES)
    jobs = [(*pair, not i % every) for i, pair in enumerate(zip(files, targets, strict=True))]
    with open_executor(devices, Workload(read, [folder])) as executor:
        pool = PredictorPool(
            loaded, PredictorConfig(**precision.model_dump()), Workers(executor, devices)
        )
        results = pool.map("Complete", partial(_complete, config), jobs)
    filled = sum(result.filled for result in results)
    errors = {way: sum(result.errors[way] for result in results) for way in results[0].errors}
    report = CompletionReport(
        images=len(files),
        filled_pixels=filled,
        unreached_pixels=sum(result.unreached for result in results),
        psnr={
            way: -10 * math.log10(max(error / filled, _LEAST_ERROR))
            for way, error in (errors.items() if filled else ())
        },
    )
    rows = [(way, [r.pictures[way] for r in results[::every]]) for way in results[0].pictures]
    picture = draw_rows("Missing pixels are magenta", rows, {})
    uris.write_bytes(uris.join(folder, "figures", "completion.png"), picture)
    report.write(uris.join(folder, "completion.json"))
    logger.info(f"\n{_summary(report)}\n\nThe images and their figure are in {folder}")
    return Result(folder, report.model_dump(mode="json"))


def _complete(
    config: CompletionConfig, predictor: Predictor, job: tuple[Input, str, bool]
) -> Completed:
    file, target, is_shown = job
    result = complete_file(file, target, config, predictor)
    return result if is_shown else result._replace(pictures={})


def _summary(report: CompletionReport) -> str:
    if not report.filled_pixels:
        return "No pixel is nodata, so none was filled. Choose them with --mask or --defects."
    lines = [f"Filled {report.filled_pixels:,} pixels."]
    if report.unreached_pixels:
        lines.append(f"{report.unreached_pixels:,} are too far from a known one, and stay nodata.")
    return "\n".join([*lines, *(f"{db:6.2f} dB PSNR, {way}" for way, db in report.psnr.items())])
