"""The live map, the choice of places and the doubts, against slow references and known answers."""

from itertools import islice

import numpy as np
import pytest
import shapely
import torch
from sklearn.kernel_ridge import KernelRidge

from datasets_ingest.schema.geometry import Box
from geosemi.labelling.imagery import Imagery, Readers
from geosemi.labelling.live import NOT_MAPPED, Live
from geosemi.methods.segmentation.quick import choice, doubts
from geosemi.methods.segmentation.quick.features import Rows
from geosemi.methods.segmentation.quick.head import Examples
from geosemi.methods.segmentation.quick.held_out import hold_out
from geosemi.settings import DataConfig
from labelling_support import CENTRES, PIXELS, TRUTH, truth_at
from support import write_raster


def randn(*shape):
    return torch.randn(*shape, generator=torch.Generator().manual_seed(0))


def live_on(path, labels, encoder=None):
    imagery = Imagery([str(path)], DataConfig())
    live = Live(imagery, Readers(imagery))
    live.encoder = encoder
    teach(live, labels)
    return live


def teach(live, labels):
    live.set_labels([(value, ((0, shapely.Point(at)),)) for at, value in labels])
    while live.add_textures() or live.add_cells():
        pass


def mapped(live, box):
    view = live.look_at(box)
    while live.add_textures() or live.add_cells():
        pass
    values, (indices, unsure) = live.map(view)
    return view, np.array([*values, *[0] * 256])[indices], unsure


def test_lazy_herding_chooses_as_the_definition_does(monkeypatch):
    monkeypatch.setattr(choice, "_TEXTURE_WEIGHT", 0)
    cells = randn(80, 4)
    squares = torch.cdist(cells, cells).square()
    likeness, expected = (-squares / squares.mean()).exp(), [3]
    for _ in range(10):
        coverage = [likeness[[*expected, row]].amax(dim=0).sum() for row in range(80)]
        expected.append(int(np.argmax(coverage)))
    pool, free = Rows(randn(80, 2), cells), torch.ones(80, dtype=torch.bool)
    assert [*islice(choice.herd(pool, pool.take([3]), None, free), 10)] == expected[1:]


def test_leaving_out_a_place_equals_fitting_without_it(monkeypatch):
    monkeypatch.setattr(doubts, "_NOISES", (0.3,))
    kernel, targets = doubts.kernel_of(randn(30, 3).double()), randn(30, 2).double()
    places = np.arange(30) % 7
    found = doubts.left_out(kernel, targets, places.tolist())
    for place in range(7):
        rest, ridge = places != place, KernelRidge(0.3, kernel="precomputed")
        ridge.fit(kernel[rest][:, rest].numpy(), targets[rest].numpy())
        assert np.allclose(found[~rest], ridge.predict(kernel[~rest][:, rest].numpy()))


def test_the_check_is_not_flattered_by_neighbours():
    places = torch.arange(40).repeat_interleave(5)
    rows = Rows(randn(40, 16)[places], torch.empty(200, 0))
    examples = Examples(rows, places % 2, torch.arange(200))  # nothing but the place tells
    apart, together = (
        np.mean([value == places[label] % 2 for label, value in hold_out(examples, own).items()])
        for own in (places.tolist(), range(200))
    )
    assert apart < 0.7 < 0.9 < together


def test_the_map_follows_the_labels_and_leaves_out_nodata(tmp_path):
    pixels = PIXELS.copy()
    pixels[:, 2:6, 2:6] = 0
    labels = [(at, 10 * truth_at(*at)) for at in CENTRES]
    live = live_on(write_raster(tmp_path / "a.tif", pixels, nodata=0), labels)
    _, classes, unsure = mapped(live, Box(-5, -7, 80, 96))
    assert (classes[5:, 7:] == 10 * TRUTH).mean() > 0.75
    assert {*unsure[:5].ravel(), *unsure[7:11, 9:13].ravel()} == {NOT_MAPPED}
    assert unsure[5:, 7:][8::16, 8::16].mean() < unsure[5:, 7:][16::16, 16::16].mean()
    teach(live, [(at, 40 - value) for at, value in labels])
    assert (mapped(live, Box(0, 0, 80, 96))[1] == 40 - 10 * TRUTH).mean() > 0.75


def test_a_wide_view_is_the_close_one_at_every_other_pixel(tmp_path, monkeypatch):
    path = write_raster(tmp_path / "a.tif", np.tile(PIXELS, (4, 3))[:, :301, :277])
    live = live_on(path, [(at, truth_at(*at)) for at in CENTRES])
    _, close, _ = mapped(live, Box(0, 0, 301, 277))
    monkeypatch.setattr("geosemi.labelling.live._MAP_PIXELS", 30_000)
    view, wide, _ = mapped(live, Box(0, 0, 301, 277))
    assert view.stride == 2
    assert (wide == close[::2, ::2]).mean() > 0.999


def test_the_encoder_tells_apart_what_the_textures_cannot(tmp_path):
    path = write_raster(tmp_path / "a.tif", np.random.default_rng(0).choice(PIXELS[0, 0], (80, 96)))
    labels = [(at, truth_at(*at)) for at in CENTRES[:18]]
    cells = torch.eye(4)[TRUTH[::8, ::8].astype(int)].repeat(1, 1, 40)
    without, best = (
        (mapped(live_on(path, labels, encoder), Box(0, 0, 80, 96))[1] == TRUTH)[48:].mean()
        for encoder in (None, lambda image: cells)
    )
    assert without < 0.6 < 0.8 < best


def test_the_next_place_is_never_on_a_boundary_that_the_encoder_sees(tmp_path):
    path = write_raster(tmp_path / "a.tif", np.full_like(PIXELS, 9))
    cells = torch.eye(2)[torch.arange(12) // 6].repeat(10, 1, 80)
    live, asked = live_on(path, [], lambda image: cells), []
    while len(asked) < 8:
        place = live.next_place(asked)
        asked.append((place["y"], place["x"]))
    assert {x < 48 for _, x in asked} == {True, False}
    assert min(abs(x - 47.5) for _, x in asked) > 3


def test_the_next_places_find_every_class_and_waiting_points_come_first(tmp_path):
    live, labels = live_on(write_raster(tmp_path / "a.tif", PIXELS), []), []
    for _ in range(6):
        place = live.next_place()
        labels.append(((place["x"] + 0.5, place["y"] + 0.5), truth_at(place["x"], place["y"])))
        teach(live, labels)
    assert (len({at for at, _ in labels}), {value for _, value in labels}) == (6, {1, 2, 3})
    teach(live, [*((at, truth_at(*at)) for at in CENTRES[1:]), (CENTRES[0], None)])
    place = live.next_place()
    assert (place["x"], place["y"], place["guess"]) == (8, 8, TRUTH[8, 8])
    assert place["probability"] == pytest.approx(0.7, abs=0.3)
    assert live.next_place([(8, 8)])["x"] != 8
