"""The manual's generated pages, its links, and the tutorials that need no server."""

import inspect
import json
import re
import runpy
from pathlib import Path

import matplotlib
import pyogrio
import pytest
import rasterio

import geosemi
from support import PROJECT, write_scene
from tutorials import blocks, commands

PAGES = [*PROJECT.glob("*.md"), *PROJECT.glob("docs/**/*.md")]


def test_the_reference_is_that_of_the_code():
    for path, text in runpy.run_path(str(PROJECT / "docs/generate_reference.py"))[
        "pages"
    ]().items():
        assert path.read_text() == text, "Run `make reference`."


def test_public_functions_document_their_arguments():
    for name in geosemi.__all__:
        if inspect.isfunction(function := getattr(geosemi, name)):
            documented = re.findall(r"(?m)^    \**(\w+): ", inspect.getdoc(function))
            assert documented == list(inspect.signature(function).parameters), name


def test_every_link_leads_somewhere():
    for page in PAGES:
        for file, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text()):
            target = page.parent / file if file else page
            assert target.exists(), (page, file)
            if anchor:
                titles = re.findall(r"^#+ (.*)", target.read_text().lower(), re.MULTILINE)
                slugs = [re.sub(r"[^\w -]", "", title).replace(" ", "-") for title in titles]
                assert anchor in slugs, (page, file, anchor)


def test_the_tutorial_on_aerial_tiles_ends_in_a_mosaic_with_its_classes(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("signal.signal", lambda *_: None)
    for seed in range(7):
        write_scene(Path("my-data"), f"tile{seed}", seed, masked=seed < 6)
    Path("my-data/classes.csv").write_text(*blocks("aerial-tiles", "csv"))
    for _, *words in commands("aerial-tiles"):
        is_default = words[0] == "train" and "--method" not in words
        geosemi.main(
            words + ["--steps=10", "--width=4", "--trees=3", "--no-pretrained"] * is_default
        )
    metrics = json.loads(Path("runs/first/metrics.json").read_text())
    assert min(metrics["test"]["miou"], metrics["baselines"]["forest"]["test"]["miou"]) > 0.6
    assert "vegetation" in Path("runs/forest/report.html").read_text()
    with rasterio.open("maps/mosaic.vrt") as mosaic:
        assert (len(mosaic.files), mosaic.colormap(1)[2][:3]) == (8, (0x2F, 0x6F, 0xD8))
    assert pyogrio.read_info("maps/tile6.gpkg", layer="land_cover")["features"] > 3


def test_the_notebook_estimates_the_true_areas(tmp_path, monkeypatch):
    monkeypatch.setattr("tempfile.tempdir", str(tmp_path))
    matplotlib.use("agg")
    notebook, names = json.loads((PROJECT / "docs/tutorials/python-api.ipynb").read_text()), {}
    for cell in notebook["cells"]:
        if cell["cell_type"] == "code":
            exec("".join(cell["source"]), names)
    for row in names["assessment"].metrics["per_class"]:
        hectares = (names["truth"] == row["value"]).sum() / 100
        assert row["area_ha"]["estimate"] == pytest.approx(hectares, rel=0.1)
