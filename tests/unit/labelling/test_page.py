"""The page in Chromium, used with the mouse and the keyboard."""

import re
import resource
import shlex
import subprocess
import sys
from contextlib import ExitStack

import numpy as np
import pytest
import shapely
from playwright.sync_api import expect, sync_playwright

import change_support
import geosemi
from datasets_ingest.schema.legend import LandClass
from geosemi.labelling.server import serving
from geosemi.settings import DataConfig
from labelling_support import (
    CENTRES,
    NAMES,
    PIXELS,
    PLAIN,
    TRUTH,
    Sitting,
    in_pixels,
    read_layer,
    truth_at,
)
from support import CHROMIUM, write_features, write_raster

pytestmark = [pytest.mark.skipif(not CHROMIUM, reason="Chromium is absent"), pytest.mark.slow]
expect.set_options(timeout=120_000)
ODD = "<img src=x onerror=alert(1)>"


@pytest.fixture(scope="module")
def browser():
    with sync_playwright() as playwright:
        alone = "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1"
        yield playwright.chromium.launch(executable_path=CHROMIUM, args=[alone])


@pytest.fixture
def visit(browser):
    context, errors = browser.new_context(viewport={"width": 1280, "height": 640}), []
    context.set_default_timeout(120_000)
    context.on("weberror", lambda error: errors.append(error.error.stack))

    def opened(address):
        (page := context.new_page()).goto(address)
        page.wait_for_selector("canvas[aria-busy=false]")
        return page

    yield opened
    context.close()
    assert not errors


@pytest.fixture
def scene(tmp_path):
    return write_raster(tmp_path / "my scene.tif", PIXELS)


@pytest.fixture
def serve(scene):
    with ExitStack() as stack:
        yield (
            lambda path: (
                stack.enter_context(
                    serving([str(scene)], str(path), 0, DataConfig(), PLAIN)
                ).address
            )
        )


def on_screen(page, x, y):
    view, box = page.evaluate("import('./view.js').then(m => m.view)"), canvas_box(page)
    return (
        box["x"] + box["width"] / 2 + (x - view["x"]) * view["scale"],
        box["y"] + box["height"] / 2 + (y - view["y"]) * view["scale"],
    )


def canvas_box(page):
    return page.locator("canvas").bounding_box()


def wait_for_colour(page, x, y, colour):
    (left, top), box = on_screen(page, x, y), canvas_box(page)
    rgb = LandClass(value=1, name="any", colour=colour).rgb
    page.evaluate(
        """async ([x, y, rgb]) => {
            const context = document.querySelector("canvas").getContext("2d");
            for (let tries = 0; tries < 2000; tries++) {
                if (`${context.getImageData(x, y, 1, 1).data.slice(0, 3)}` === `${rgb}`) return;
                await new Promise(resolve => setTimeout(resolve, 30));
            }
            throw Error(`${context.getImageData(x, y, 1, 1).data} is not ${rgb}`);
        }""",
        [int(left - box["x"]), int(top - box["y"]), rgb],
    )


def marked(page):
    page.wait_for_selector("#guide:not(.waiting) #answers button")
    return page.evaluate("import('./guide.js').then(m => m.guide.step.centre)")


def press(page, *keys):
    for key in keys:
        page.keyboard.press(str(key))


def saved(page, labels):
    expect(page.locator("#total")).to_have_text(re.compile(f"^{labels} label"))
    expect(page.locator("#saved")).to_have_text("All saved")


def test_from_no_labels_to_a_live_map(serve, visit, tmp_path):
    page = visit(address := serve(path := tmp_path / "labels.gpkg"))
    expect(page.locator("#hint")).to_contain_text("naming two classes")
    for count, name in enumerate(("water", "forest", ODD), 1):
        page.keyboard.type(f"{name}\n")
        expect(page.locator("#classes [aria-pressed=true]")).to_contain_text(f"{count}{name}")
    assert not page.locator("#classes img").count()
    press(page, "Escape")
    for x, y in CENTRES[:12]:
        press(page, truth_at(x, y))
        page.mouse.click(*on_screen(page, x, y))
    saved(page, 12)
    layer = read_layer(path)
    assert np.allclose(shapely.get_coordinates(in_pixels(layer["shapes"])), CENTRES[:12])
    assert layer["class"] == [(NAMES | {3: ODD})[truth_at(*at)] for at in CENTRES[:12]]

    page.locator("#opacity").fill("100")
    water = next((x + 3, y) for x, y in CENTRES[12:] if truth_at(x, y) == 1)
    wait_for_colour(page, *water, "#2F6FD6")
    page.get_by_label("Edit water").click()
    page.locator("#class-colour").fill("#123456")
    page.get_by_role("button", name="Save").click()
    wait_for_colour(page, *water, "#123456")

    press(page, "b", 1)
    page.mouse.move(*on_screen(page, 4, 60))
    page.mouse.down()
    page.mouse.move(*on_screen(page, 30, 60), steps=3)
    page.mouse.up()
    press(page, "g", 2)
    for corner in ((50, 50), (70, 50), (70, 70), (60, 75)):
        page.mouse.click(*on_screen(page, *corner))
    press(page, "Backspace", "Enter", "e")
    page.mouse.click(*on_screen(page, *CENTRES[0]))
    saved(page, 13)
    stroke, triangle = in_pixels(read_layer(path, "polygons")["shapes"])
    assert (stroke.contains(shapely.Point(17, 60)), round(triangle.area, -1)) == (True, 200)

    page.reload()
    saved(page, 13)
    second = visit(address)
    press(page, "Control+z")
    saved(second, 14)
    press(page, "Control+z", "Control+z", "Control+y")
    saved(page, 13)
    assert read_layer(path, "polygons")["class"] == ["water"]


def test_it_leads_to_a_wrong_label_and_a_new_place_and_trains(serve, visit, scene, tmp_path):
    names = [NAMES[truth_at(*at)] for at in CENTRES]
    right, names[9] = names[9], NAMES[truth_at(*CENTRES[9]) % 3 + 1]
    path = write_features(tmp_path / "l.gpkg", shapely.points(CENTRES), layer="l", label=names)
    page, order = visit(serve(path)), sorted(NAMES.values())
    expect(page.locator("#score")).to_contain_text("30 labels in")
    press(page, "d")
    assert marked(page) == pytest.approx(CENTRES[9])
    press(page, order.index(right) + 1, "Escape", "n")
    skipped = marked(page)
    press(page, "s")
    assert (place := marked(page)) != skipped
    guess = re.search(r"guess is (\w+)", page.locator("#question").inner_text())[1]
    press(page, "Enter")
    saved(page, 31)
    layer = read_layer(path, "l")
    assert (layer["label"][9], layer["label"][30]) == (right, guess)
    assert in_pixels(layer["shapes"][30]).coords[0] == pytest.approx(place)

    press(page, "Escape", "f", "t")
    page.get_by_label("Quicker").check()
    expect(page.locator("#commands")).to_contain_text("--method forest")
    page.get_by_role("button", name="Start").click()
    expect(page.locator("#run-status")).to_contain_text(re.compile("Finished|Failed"))
    assert "Wrote" in page.locator("#log").inner_text()
    train, predict = map(shlex.split, page.locator("#commands").inner_text().splitlines())
    assert train[:7] == ["geosemi", "train", "segment", "--data", str(scene), "--labels", str(path)]
    assert page.locator("#maps-folder").inner_text() == predict[-1]
    with page.expect_popup() as report:
        page.get_by_role("link", name="Open the report").click()
    expect(report.value.locator("body")).to_contain_text("mIoU")
    page.get_by_role("button", name="Show the map").click()
    page.locator("#opacity").fill("100")
    wait_for_colour(
        page, CENTRES[names.index("water")][0] + 2, CENTRES[names.index("water")][1], "#2F6FD6"
    )


@pytest.mark.filterwarnings("ignore::geosemi.GeosemiWarning")
def test_a_sample_is_filled_in_without_a_map_and_assessed(serve, visit, tmp_path):
    (classes := tmp_path / "classes.csv").write_text("value,name\n1,water\n2,forest\n3,sand")
    chart = write_raster(tmp_path / "map.tif", TRUTH)
    path = geosemi.sample(chart, out=tmp_path / "s.gpkg", points=9, classes=str(classes))
    page = visit(address := serve(path))
    expect(page.locator("#layers")).to_be_hidden()
    assert page.request.get(f"{address}map?top=0&left=0&bottom=9&right=9").status == 404
    press(page, truth_at(*marked(page)) % 3 + 1, "Backspace")
    for _ in range(9):
        press(page, truth_at(*marked(page)))
    expect(page.locator("#filled-count")).to_have_text("9 of 9 points filled in")
    saved(page, 9)
    result = geosemi.assess(chart, reference=path, out=tmp_path / "assessed")
    assert result.metrics["oa"]["estimate"] == pytest.approx(1)


def test_nothing_shown_as_saved_is_lost_to_a_full_disk_or_a_kill(visit, scene, tmp_path):
    Sitting(scene, path := tmp_path / "labels.gpkg").with_classes()
    words = ["label", scene, "--labels", path, "--no-browser", "--no-pretrained"]
    command = [sys.executable, "-m", "geosemi", *words]
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as server:
        try:
            page = visit(server.stdout.readline().split()[-1])
            expect(page.locator("#classes li")).to_have_count(3)
            page.mouse.click(*on_screen(page, *CENTRES[0]))
            saved(page, 1)
            room = resource.prlimit(server.pid, resource.RLIMIT_FSIZE, (1, resource.RLIM_INFINITY))
            for centre in CENTRES[1:3]:
                page.mouse.click(*on_screen(page, *centre))
            expect(page.locator("#saved")).to_contain_text("2 edits not saved")
            expect(page.locator("#problem")).to_contain_text("free space")
            page.on("dialog", lambda dialog: dialog.accept())
            page.reload()
            expect(page.locator("#saved")).to_contain_text("2 edits not saved")
            assert len(read_layer(path)["class"]) == 1
            resource.prlimit(server.pid, resource.RLIMIT_FSIZE, room)
            saved(page, 3)
        finally:
            server.kill()
    page.mouse.click(*on_screen(page, *CENTRES[3]))
    expect(page.locator("#saved")).to_contain_text("1 edit not saved")
    assert Sitting(scene, path).values() == [1, 1, 1]


def test_dates_and_layers_are_switched_and_plotted(visit, tmp_path):
    names = [f"{band} 2021-0{month}-01" for month in (1, 2, 4) for band in ("ndvi", "swir")]
    pixels = np.array([0, 7, 10, 7, 2, 7], "f4")[:, None, None] + np.zeros((80, 96), "f4")
    scene = write_raster(tmp_path / "a.tif", pixels, names=names)
    with serving([str(scene)], str(tmp_path / "a.gpkg"), 0, DataConfig(), PLAIN) as served:
        page = visit(served.address)
        press(page, "Escape", "v", "q", "q")
        for date, value, grey in (
            ("01", 0, "#000000"),
            ("02", 10, "#FFFFFF"),
            ("04", 2, "#333333"),
        ):
            expect(page.locator("#date-name")).to_have_text(f"2021-{date}-01")
            wait_for_colour(page, 40, 40, grey)
            page.mouse.move(*on_screen(page, 40 + value, 40))
            expect(page.locator("#plotted")).to_have_text(f"ndvi: {value}")
            press(page, "w")
        curve = np.array(re.split("[ ,]", page.locator("#curve").get_attribute("points")), float)
        assert curve == pytest.approx([0, 90, 260 * 31 / 90, 0, 260, 72])
        press(page, "v")
        expect(page.locator("#plotted")).to_have_text("swir: 7")


def test_two_dates_lie_side_by_side(visit, tmp_path):
    dates = [*map(str, change_support.write_pair(tmp_path))]
    with serving(dates, str(path := tmp_path / "a.gpkg"), 0, DataConfig(), PLAIN) as served:
        page = visit(served.address)
        page.keyboard.type("same\n")
        expect(page.locator("#classes li")).to_have_count(1)
        page.keyboard.type("loss\n")
        expect(page.locator("#classes li")).to_have_count(2)
        press(page, "Escape", "m")
        page.wait_for_selector("#second[aria-busy=false]")
        view = page.evaluate("import('./view.js').then(m => m.view)")
        box, shown = page.locator("#second").bounding_box(), []
        for key, canvas, (x, y) in ((1, "#canvas", (150.5, 60.5)), (2, "#second", (45.5, 32.5))):
            at = {
                "x": box["width"] / 2 + (x - view["x"]) * view["scale"],
                "y": box["height"] / 2 + (y - view["y"]) * view["scale"],
            }
            read = "(c, at) => [...c.getContext('2d').getImageData(at.x, at.y, 1, 1).data]"
            colours = [each.evaluate(read, at) for each in page.locator("canvas").all()]
            shown.append(np.abs(np.subtract(*colours)).max())
            press(page, key)
            page.locator(canvas).click(position=at)
            saved(page, key)
        assert shown[0] < 30 < shown[1]
        for _ in range(600):
            page.locator("#canvas").hover(position=at)
            if "live map" in page.locator("#pointer").inner_text():
                break
            page.wait_for_timeout(100)
        expect(page.locator("#pointer")).to_contain_text("row 32, column 45 · live map: loss")
        press(page, "t")
        expect(page.locator("#commands")).to_contain_text("geosemi change")
    places = shapely.get_coordinates(in_pixels(read_layer(path)["shapes"]))
    assert places.astype(int).tolist() == [[150, 60], [45, 32]]
