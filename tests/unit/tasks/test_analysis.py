"""The maths and the findings of `analyze`, on cases with known answers."""

import html
import re
from types import SimpleNamespace

import numpy as np
import pytest
import shapely

from geosemi.analysis.appearance import EXTENT, GRID, agreement, surface
from geosemi.analysis.findings import list_findings
from geosemi.analysis.leaks import find_leaks
from geosemi.analysis.neighbours import worth_labelling
from geosemi.analysis.report import render_analysis
from geosemi.analysis.result import AnalysisResult
from geosemi.analysis.samples import Samples, TileInfo
from geosemi.workflows.analyze import agreement_table, label_next

NASTY = '<b>&"x'
X, Y = np.meshgrid(*[np.linspace(-EXTENT, EXTENT, GRID)] * 2)


def test_iou_and_iot_of_known_shapes():
    big, small, apart = np.zeros((3, 10, 10), bool)
    big[:4, :6], small[2:4, 3:9], apart[8:] = True, True, True
    assert agreement(big, small) == (6 / 30, 6 / 12)
    assert agreement(small, big) == (6 / 30, 6 / 24)
    assert (agreement(big, big), agreement(big, apart)) == ((1, 1), (0, 0))
    discs = [np.hypot(X - shift, Y) < 0.6 for shift in (-0.3, 0.3)]
    lens = 2 / 3 - np.sqrt(3) / (2 * np.pi)  # of a disc whose centre is on the other's edge
    assert agreement(*discs) == pytest.approx((lens / (2 - lens), lens), abs=0.01)


def test_the_svms_surfaces_are_the_shapes_that_the_points_were_drawn_from():
    random = np.random.default_rng(0)
    left, right = (
        surface(random.uniform((x, -0.3), (x + 1, 0.7), (1000, 2))) for x in (-0.75, -0.25)
    )
    assert agreement(left, (abs(X + 0.25) < 0.5) & (abs(Y - 0.2) < 0.5)).iou > 0.85
    assert agreement(left, right) == pytest.approx((1 / 3, 1 / 2), abs=0.04)


def make_samples(*tiles):
    """Each tile is its split, region, look and class counts, and has 30 windows."""
    random, units = np.random.default_rng(0), []
    for number, (split, region, _, counts) in enumerate(tiles):
        outline = shapely.box(2 * number, 0, 2 * number + 1, 1)
        name = f"{region}{number}"
        units.append(
            TileInfo(name, name, split, region, number, outline, outline.buffer(-0.01), counts)
        )
    owners = np.repeat(np.arange(len(tiles)), 30)
    features = 8 * np.eye(12)[[tile[2] for tile in tiles]][owners] + random.normal(
        size=(len(owners), 12)
    )
    thumbnails = random.integers(255, size=(len(owners), 8, 8, 3)).astype("uint8")
    return Samples(
        units, ["a", NASTY], owners, features, thumbnails, random.random((len(owners), 2))
    )


@pytest.fixture(scope="module")
def result():
    none = (0, 0)
    samples = make_samples(
        ("labeled", "plain", 0, (9, 0)),
        *[("unlabeled", "plain", 0, none), *[("unlabeled", "odd", 2, none)] * 2],
        *[("unlabeled", "hills", 1, none)] * 3,
        *[("test", "plain", 0, (5, 5)), ("test", "hills", 1, (5, 5)), ("test", NASTY, 3, (5, 5))],
    )
    return AnalysisResult.of(samples, 3, seed=0)


def test_the_findings_name_the_missing_class_and_only_the_uncovered_region(result):
    classes, coverage, *others = list_findings(result, "tile")
    assert (classes.level, coverage.level) == ("problem", "problem")
    assert f"missing from the labelled split: {NASTY}." in classes.text
    assert re.search(rf"look: {NASTY} \(\d+% covered, 100% unfamiliar\)\.", coverage.text)
    assert [finding.level for finding in others] == ["caution", "fine"]
    assert "alone covers little of these regions of test: hills" in others[0].text


def test_the_tile_that_stands_for_most_comes_first_and_its_twins_do_not_follow(result):
    found = label_next(result)["features"]
    assert [each["properties"]["region"] for each in found[:2]] == ["hills", "odd"]
    assert [each["properties"]["rank"] for each in found] == [1, 2, 3]
    unit = result.samples.units[result.suggestions[0].unit]
    assert shapely.geometry.shape(found[0]["geometry"]) == unit.outline
    assert worth_labelling(make_samples(("labeled", "r", 0, (1, 1))), 3) == []


def test_copies_overlaps_look_alikes_and_neighbours_count_only_across_splits():
    splits = ("labeled", "unlabeled", "val", "val", "test", "test")
    samples = make_samples(*[(split, "t", 0, (1, 1)) for split in splits])
    units, touching = samples.units, shapely.box(0, 1, 1, 2)
    units[1] = units[1]._replace(checksum=0)
    units[2] = units[2]._replace(checksum=0)
    units[3] = units[3]._replace(core=units[1].core, outline=units[1].outline)
    units[4] = units[4]._replace(core=touching.buffer(-0.01), outline=touching)
    samples.thumbnails[-1] = samples.thumbnails[0] // 2 + 9
    assert {(kind, first.name, second.name) for kind, first, second in find_leaks(samples)} == {
        ("copy", "t0", "t2"),
        ("overlap", "t1", "t3"),
        ("neighbour", "t0", "t4"),
        ("look-alike", "t0", "t5"),
    }


def test_the_page_shows_names_as_typed_and_needs_no_other_file(result):
    analysis = SimpleNamespace(data=NASTY, other=None, encoder="e", window=8, windows=270)
    analysis.findings = list_findings(result, "tile")
    analysis.regions, analysis.splits = map(
        agreement_table, (result.region_maps, result.split_maps)
    )
    page = render_analysis(result, analysis, "tile", ["#000000", "#FFFFFF"]).decode()
    assert NASTY not in page
    assert html.unescape(page).count(NASTY) > 10
    assert set(re.findall(r'(?:src|href)="(.{10})', page)) == {"data:image"}
    assert "<script" not in page
