"""What the labels look like in each band, and which bands tell their classes apart."""

import torch
from torch import Tensor, nn

from datasets_ingest.schema.legend import UNLABELLED
from datasets_ingest.storage import uris
from geosemi.figures.profiles import draw_importance, draw_profiles
from geosemi.losses.cross_entropy import class_weights
from geosemi.methods.base import Run
from geosemi.methods.data import Data, Window
from geosemi.methods.heads import fit_trees
from geosemi.nets.inputs import Normaliser

_PHOTO_BANDS = 3  # the maps show all that there is to those
_MEGAPIXELS, _PIXELS_OF_A_CLASS, _TREES = 2, 300, 100


def write_profiles(data: Data, run: Run, out: str) -> None:
    if len(data.bands.names) <= _PHOTO_BANDS:
        return
    found = run.map("Profiles", data.windows("labeled", _MEGAPIXELS), nn.Identity(), _some_of_each)
    rows, labels = map(torch.cat, zip(*found, strict=True))
    weights = class_weights(labels.bincount(), 1)[labels]
    importance = fit_trees(rows, labels, _TREES, data.seed, weights, True).feature_importances_
    values = Normaliser(data.bands, rows.device).undo(rows[..., None, None]).flatten(1)
    by_class = {
        data.legend.classes[c]: values[labels == c].numpy() for c in labels.unique().tolist()
    }
    pictures = {
        "profiles": draw_profiles(data.bands, by_class),
        "importance": draw_importance(data.bands, importance),
    }
    for name, png in pictures.items():
        uris.write_bytes(uris.join(out, "figures", f"{name}.png"), png)


def _some_of_each(image: Tensor, window: Window) -> tuple[Tensor, Tensor]:
    target = window.target.flatten()
    places = [
        window.share_of((target == label).nonzero()[:, 0], _PIXELS_OF_A_CLASS)
        for label in target[target < UNLABELLED].unique()
    ]
    taken = torch.cat([target.new_zeros(0, dtype=torch.long), *places])
    return image.flatten(1).T[taken].float().cpu(), target[taken].long().cpu()
