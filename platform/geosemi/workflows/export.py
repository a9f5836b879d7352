"""The last checkpoint -> the saved model, its maps, figures and scores."""

import torch

from datasets_ingest import uris
from datasets_ingest.errors import GeosemiError
from datasets_ingest.store import Store
from geosemi.feed.sampler import labelled_areas
from geosemi.figures.charts import draw_curves
from geosemi.inference.model import Model, ModelCard
from geosemi.methods import METHODS
from geosemi.nets.segmenter import Segmenter
from geosemi.recipes.config import TrainConfig
from geosemi.training.backend import TorchBackend
from geosemi.training.checkpoints import State
from geosemi.workflows.illustration import Illustrator
from geosemi.workflows.origin import Start
from geosemi.workflows.run_folder import RunFolder
from geosemi.workflows.scoring import Metrics, score_areas
from geosemi.workflows.terminal import Terminal
from geosemi.workflows.train_worker import make_context


def export_and_score(
    config: TrainConfig, store: Store, start: Start, run: RunFolder, terminal: Terminal
) -> Metrics:
    manifest = store.manifest
    state = run.checkpoints.load_latest(lambda uri: None)
    if not state or state["step"] != config.loop.steps:
        raise GeosemiError(
            f"The workers' last checkpoint is not in {run.uri}. On several nodes, --out must be "
            "an s3:// URI or a folder that all of them share."
        )
    learnt_from = [manifest.tiles[a.tile].checksum for a in labelled_areas(manifest, config.feed)]
    card = ModelCard(
        network=config.options.network_spec(len(start.bands.names), len(manifest.legend.classes)),
        legend=manifest.legend,
        bands=start.bands,
        resolution=manifest.resolution,
        window=config.predict_window,
        **config.predict.model_dump(include={"overlap", "tta"}, exclude_none=True),
        method=config.method,
        step=state["best"]["step"],
        data_fingerprint=manifest.fingerprint(),
        trained_on=tuple(dict.fromkeys([*start.trained_on, *learnt_from])),
    )
    model = Model(card, Segmenter(card.network).eval())
    model.network.load_state_dict(state["best"]["weights"])
    model.save(run.path("model"))
    uris.write_bytes(run.path("figures/curves.png"), draw_curves(state["history"]))
    illustrator = _illustrator(config, store, start, state)
    del state
    terminal.say(f"The model of step {card.step} was best on validation.")

    splits = {"val": manifest.split("val"), "test": manifest.split("test")}
    scores = score_areas(
        model, store, splits, run.uri, config.predict, config.compute, terminal, illustrator
    )
    return Metrics.publish(run.uri, card, store, scores, generated=config.source.data is None)


def _illustrator(
    config: TrainConfig, store: Store, start: Start, state: State
) -> Illustrator | None:
    """From the last step's weights: the best step's are kept without their auxiliary branch."""
    if config.flat().get("auxiliary", "none") == "none":
        return None
    context = make_context(config, store.manifest, TorchBackend(torch.device("cpu"), "float32"))
    method = METHODS[config.method](config.options, context)
    method.network.load_state_dict(state["parts"]["network"])
    return Illustrator(method, start.bands, config.feed.window)
