"""The auxiliary output in the panels."""

import numpy as np
import pytest

from geosemi.figures.panels import Panel, draw_panels
from geosemi.methods.segmentation.auxiliary.panel import AuxiliaryPanel
from geosemi.methods.segmentation.auxiliary.tasks import TASKS
from support import ingest_here, make_scene, write_dataset
from training_support import Training


@pytest.fixture(scope="module")
def store(tmp_path_factory):
    return ingest_here(write_dataset(tmp_path_factory.mktemp("panels") / "d", dtype="uint16"))


def illustrate(training):
    method = training.method
    pixels, mask = make_scene(shape=(50, 70), dtype="uint16")
    auxiliary_panel = AuxiliaryPanel(method.network, method.task, training.store.manifest.bands, 32)
    return pixels, mask - 1, auxiliary_panel(pixels, np.ones((50, 70), bool))


@pytest.mark.parametrize("task", TASKS)
@pytest.mark.renders
def test_each_task_has_a_picture_of_the_panels_size(store, task):
    pixels, truth, picture = illustrate(Training("berunda-early", store, auxiliary=task))
    assert picture.shape == ((50, 70) if "clusters" in TASKS[task].settings else (3, 50, 70))
    plain, manifest = Panel("a", pixels, truth, truth), store.manifest
    drawn = [
        draw_panels([panel], manifest.legend, manifest.bands)
        for panel in (plain, plain._replace(extra={"Output": picture}))
    ]
    assert drawn[0] != drawn[1]


def test_a_picture_is_in_the_images_values_and_place(store):
    pixels, _, picture = illustrate(Training("berunda-late", store, auxiliary="inpainting"))
    changed = (np.abs(picture - pixels) > 0.1).any(axis=0)
    assert changed[:32, :32].sum() == changed[:32, 32:64].sum() == 8 * 8
