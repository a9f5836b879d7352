"""Opening a saved model of either task."""

from datasets_ingest.errors import GeosemiError
from datasets_ingest.storage import uris
from datasets_ingest.storage.documents import stated_format
from geosemi.inference.classification.card import ClassifierCard
from geosemi.inference.classification.model import ClassifierModel
from geosemi.inference.model_files import CARD, load_weights
from geosemi.inference.segmentation.model import Model, read_card
from geosemi.methods.registry import classifiers_with
from geosemi.nets import ensemble


def load_model(location: uris.Location) -> Model | ClassifierModel:
    """Load a saved model onto the CPU. It needs no Ray, MLflow, hub or training data.

    Args:
        location: A run's folder or its `model/`, local or remote.

    Returns:
        A `Model` for segmentation, or a `ClassifierModel`.
    """
    root = uris.resolve(location)
    folders = (root, uris.join(root, "model"))
    folder = next((f for f in folders if uris.find_file(f, CARD)), None)
    if folder is None:
        raise GeosemiError(
            f"{root} holds no {CARD}. Give the folder of a finished run, or its model/."
        )
    if stated_format(uris.join(folder, CARD)) == ClassifierCard.FORMAT:
        return ClassifierModel.load(folder)
    card = read_card(folder)
    network = ensemble.build(card.network, card.ensemble)
    load_weights(network, folder)
    return Model(card, network, folder)


def load_classifier(location: uris.Location, generative: bool = False) -> ClassifierModel:
    model = load_model(location)
    if isinstance(model, Model):
        raise GeosemiError(f"{location} is a segmentation model. This command takes a classifier.")
    if generative and not model.card.network.is_generative:
        raise GeosemiError(
            f"{location} was trained with {model.card.method}, which does not model the images. "
            f"Train with --method {classifiers_with('generates')}."
        )
    return model
