"""`geosemi evaluate`: score a saved model on labelled data that it did not learn from."""

import logging
import os
from typing import Any

from datasets_ingest.errors import GeosemiError
from datasets_ingest.storage import uris
from geosemi.artifacts.guards import check_not_ours, check_outputs
from geosemi.artifacts.result import Result
from geosemi.inference.loading import load_model
from geosemi.inference.segmentation.model import Model
from geosemi.reports.pages import REPORT
from geosemi.reports.run_report import is_our_page, write_report
from geosemi.runtime.scope import command_scope
from geosemi.tasks.classification.evaluate import evaluate_classifier
from geosemi.tasks.segmentation.evaluate import evaluate_segmenter

logger = logging.getLogger(__name__)


@command_scope()
def evaluate(model: uris.Location, *, out: uris.Location, **settings: Any) -> Result:
    """Score a saved model on labelled data that it was not trained on.

    Args:
        model: A run's folder, or its `model/`.
        out: The folder for `metrics.json`, the report, figures and predictions.
        **settings: The flags of `geosemi evaluate`, such as `data="other-data"`.

    Returns:
        The scores, under `val` and `test`.
    """
    folder = uris.resolve(out)
    settings["data"] = settings.get("data") or os.environ.get("GEOSEMI_DATA")
    if not settings["data"]:
        raise GeosemiError("There is nothing to score on. Give --data, or set GEOSEMI_DATA.")
    check_outputs(folder)
    check_not_ours(folder)
    loaded = load_model(model)
    metrics = (
        evaluate_segmenter(loaded, uris.resolve(model), folder, settings)
        if isinstance(loaded, Model)
        else evaluate_classifier(loaded, folder, settings)
    )
    if not uris.find_file(folder, REPORT) or is_our_page(uris.join(folder, REPORT)):
        write_report(
            folder, metrics, loaded.card.legend, f"Scores on {uris.name(str(settings['data']))}"
        )
    logger.info(f"\n{metrics.table()}\n\nScores, figures and predictions are in {folder}")
    return Result(folder, metrics.model_dump(mode="json"))
