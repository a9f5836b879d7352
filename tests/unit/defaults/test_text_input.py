"""Text input has limits, and what people type is read as they meant it."""

import sys
import warnings
from xml.etree import ElementTree

import pytest

import geosemi
from datasets_ingest.labels.class_list import read_legend
from datasets_ingest.sources.stac import CATALOGS, may_get_token
from geosemi import GeosemiError
from geosemi.figures import canvas
from scenery import forest, landscape, scattered, write_image, write_points, write_project
from support import ingest_here

pytestmark = pytest.mark.filterwarnings("ignore::geosemi.GeosemiWarning")
LEVELS = [f"&a{n} [{','.join([f'*a{n - 1}' if n else 'x'] * 9)}]" for n in range(10)]


@pytest.mark.parametrize(
    ("name", "text", "cause"),
    [
        ("a.yaml", f"1: {{name: a, colour: [{', '.join(LEVELS)}]}}", "aliases expanded"),
        ("a.yaml", "1: " + "[" * 1000 + "]" * 1000, "20 levels of nesting"),
        ("a.yaml", "1: &a [*a]", "recursive"),
        ("a.yaml", "#" * 300_000, "over 0.25 MB"),
        ("a.csv", 'value,name\n1,"a\n' + "2,b\n" * 50_000, "quote"),
        ("a.csv", "value,name\n" + "".join(f"{n},c{n}\n" for n in range(70_000)), "limit is 254"),
        ("a.csv", "value,title\n1,a", "has no column name"),
    ],
    ids=lambda value: value[:20],
)
def test_a_class_list_past_its_limits_is_refused(tmp_path, name, text, cause):
    (tmp_path / name).write_text(text)
    with pytest.raises(GeosemiError, match=cause):
        read_legend(str(tmp_path / name))


def test_class_lists_as_people_write_them(tmp_path):
    merged = "".join(f"{n},,BUILDING\n" for n in range(20, 20_000))
    (path := tmp_path / "a.csv").write_text(
        f"value,name,merge_into\n0E+00,building,\n1.2E+01,wa\x1bter,\n{merged}"
    )
    legend = read_legend(str(path))
    assert (legend.values, legend.names) == ([0, 12], ["building", "water"])
    assert (len(legend.merged), set(legend.merged.values())) == (19_980, {0})


@pytest.mark.parametrize(
    ("settings", "cause"),
    [
        ({"labels": [["a.gpkg"]]}, "should be a path"),
        ({"window": 1_000_000}, "window is 1000000"),
        ({"batch_size": 100_000_000}, "batch_size is"),
        ({"batch_size": 4096, "window": 4096}, "px a step"),
        ({"trees": 10**9}, "trees is"),
    ],
)
def test_impossible_settings_are_refused_before_any_work(tmp_path, settings, cause):
    with pytest.raises(GeosemiError, match=cause):
        geosemi.train("segment", data=tmp_path, out=tmp_path / "run", **settings)
    assert not (tmp_path / "run").exists()


def test_a_repeated_flag_is_refused_but_a_jobs_own_may_be_replaced(monkeypatch, capsys):
    monkeypatch.setattr("signal.signal", lambda *_: None)
    monkeypatch.setattr(geosemi, "train", lambda **given: print(given["engine"]), raising=False)
    with pytest.raises(SystemExit, match="2"):
        geosemi.main(["train", "segment", "--data", "a", "--data=b"])
    assert "--data is given twice" in capsys.readouterr().err
    monkeypatch.setattr(sys, "argv", ["job.py", "--engine", "local"])
    geosemi.main(["train", "segment", "--engine=ray", *sys.argv[1:]])
    assert capsys.readouterr().out == "local\n"


def write_table(path, classes):
    rows, columns = scattered(len(classes)).T
    lines = zip(700_005 + 10 * columns, 6_599_995 - 10 * rows, classes, strict=True)
    path.write_text("x,y,class\n" + "".join(f"{x},{y},{name}\n" for x, y, name in lines))
    return str(path)


def test_missing_values_are_unlabelled_and_a_misspelt_class_is_refused(tmp_path):
    scene = write_image(tmp_path / "scene.tif", landscape()[0])
    usual = ["forest", "pervious", "crop 1", "class a"] * 6 + ["impervious", "crop 2", "class b"]
    table = write_table(tmp_path / "a.csv", [*usual, "#N/A", "N/A", "NA", "?", "null"])
    assert ingest_here(scene, labels=table).manifest.legend.names == sorted(set(usual))
    for slip in ("forrest", "forst", "foerst"):
        with pytest.raises(GeosemiError, match=f"'{slip}'. Did you mean 'forest'"):
            ingest_here(scene, labels=write_table(tmp_path / f"{slip}.csv", [*usual, slip]))


def test_refusals_name_their_real_cause(tmp_path):
    scene = write_image(tmp_path / "scene.gtif", landscape()[0])
    with pytest.raises(GeosemiError, match=r"3,000 different values.*--class-field"):
        ingest_here(scene, labels=write_table(tmp_path / "ids.csv", range(3000)))
    (large := tmp_path / "large.csv").write_text("x,y,class\n" + "700005,6599995,a\n" * 10**6)
    with pytest.raises(GeosemiError, match=r"over 16 MB.*GeoPackage"):
        ingest_here(scene, labels=str(large))
    table = write_table(tmp_path / "a.csv", ["a", "b"] * 9)
    with pytest.raises(GeosemiError, match="coarser --resolution"):
        ingest_here(scene, labels=table, resolution=0.0001)
    assert ingest_here(scene.rename(tmp_path / "scene.raster"), labels=table).manifest.tiles


@pytest.mark.renders
def test_any_class_name_gives_figures_and_well_formed_files(tmp_path, monkeypatch):
    monkeypatch.setattr(canvas, "_family_with", lambda glyph: None)
    scene, _, truth = write_project(tmp_path)
    points = write_points(tmp_path / "b.gpkg", truth, scattered(60), ["森林", "a\x1b[31m", "c"])
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        run = forest(scene, labels=points).out
    of_fonts = {str(w.message)[:17] for w in caught if "font" in str(w.message)}
    assert of_fonts == {"No installed font"}
    geosemi.predict(run, scene, out=tmp_path / "maps", mosaic=True)
    for name in ("mosaic.vrt", "scene.tif.aux.xml"):
        categories = ElementTree.parse(tmp_path / "maps" / name).iter("Category")
        assert [c.text for c in categories] == [None, "a", "c", "森林"]


@pytest.mark.renders
def test_figures_take_a_character_from_any_font_that_has_it(monkeypatch, recwarn):
    fonts = canvas.font_manager.findSystemFonts([canvas.matplotlib.get_data_path()])
    monkeypatch.setattr(canvas, "_system_fonts", lambda: sorted(fonts))

    @canvas.as_png
    def draw():
        (figure := canvas.Figure((1, 1))).text(0, 0, "\u2a0c\U0001d49c")  # STIX has them
        return figure

    assert draw()
    assert not recwarn.list


@pytest.mark.parametrize(
    ("catalog", "url", "allowed"),
    [
        ("https://mine.example/api", "https://mine.example/api/search", True),
        ("http://127.0.0.1:8000/api", "http://127.0.0.1:8000/api", True),
        ("http://mine.example/api", "http://mine.example/api", False),
        ("https://mine.example/api", "https://other.example/next", False),
        *((address, f"{address}/search", False) for address in CATALOGS.values()),
    ],
)
def test_the_token_goes_only_to_a_private_catalogue_in_private(catalog, url, allowed):
    assert may_get_token(catalog, url) == allowed
