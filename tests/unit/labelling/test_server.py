"""Who is let in, and the pictures that are served."""

import http.client
import io
import json
import socket
import time
from urllib.parse import urlsplit

import numpy as np
import psutil
import pytest
from PIL import Image

import geosemi
from geosemi import GeosemiError
from geosemi.labelling.server import serving
from geosemi.settings import DataConfig, WeightsConfig
from labelling_support import PIXELS, PLAIN
from product_support import write_l2a
from support import write_raster

WIDE = np.tile(PIXELS, (1, 6))
TILE = "tile?scene=0&level={}&row=0&column={}&red=2&green=0&blue=1&clip={}"
CLASS = json.dumps({"kind": "class", "name": "water"})


@pytest.fixture(scope="module")
def served(tmp_path_factory):
    folder = tmp_path_factory.mktemp("served")
    scene = write_raster(folder / "a.tif", WIDE, nodata=int(WIDE[0, 0, 0]))
    with serving([str(scene)], str(folder / "l.gpkg"), 0, DataConfig(), PLAIN) as served:
        yield served


def fetch(served, path, body=None, **headers):
    address = urlsplit(served.address)
    connection = http.client.HTTPConnection(address.netloc, timeout=60)
    target = path if path.startswith("/") else address.path + path
    headers["Content-Type"] = "application/json"
    connection.request("POST" if body else "GET", target, body, headers)
    response = connection.getresponse()
    response.content = response.read()
    connection.close()
    return response


def picture(served, *query):
    return np.moveaxis(
        np.array(Image.open(io.BytesIO(fetch(served, TILE.format(*query)).content))), -1, 0
    )


def test_only_the_printed_address_and_its_own_page_get_in(served):
    address = urlsplit(served.address)
    listening = [c.laddr for c in psutil.Process().net_connections() if c.status == "LISTEN"]
    assert [ip for ip, port in listening if port == address.port] == ["127.0.0.1"]
    for path in ("/", "/labels", f"{address.path[:-2]}/labels", "/%C3%A9/"):
        assert fetch(served, path).status == 403
    for header in (
        {"Host": "rebound.example"},
        {"Host": "127.0.0.1.example"},
        {"Origin": "http://127.0.0.1:1"},
        {"Origin": "null"},
    ):
        assert fetch(served, "edit?tab=a", CLASS, **header).status == 403
    assert not served.session.labels()["classes"]
    tunnel = {"Host": "localhost:9", "Origin": "http://localhost:9"}
    assert fetch(served, "edit?tab=a", CLASS, **tunnel).status == 200
    assert "default-src 'self'" in fetch(served, "").headers["Content-Security-Policy"]


def test_the_address_for_the_browsers_command_line_works_once(served):
    ticket = urlsplit(served.one_time_address).path
    assert fetch(served, ticket).headers["Location"] == urlsplit(served.address).path
    assert fetch(served, ticket).status == 403


def test_no_other_file_is_served_and_bad_requests_get_a_sentence(served):
    for path in ("../routes.py", "%2e%2e/routes.py", served.session.file.path[1:], "docs"):
        assert fetch(served, path).status == 404
    for path, body, status, cause in (
        (TILE.format(0, 9, 0), None, 400, "no such tile"),
        (TILE.format(0, 0, 0).replace("red=2", "red=3"), None, 400, "no such band"),
        ("edit?tab=a", '{"kind": "point", "path": [[NaN, 1]]}', 400, "finite"),
        ("edit?tab=a", "[" * 100_000, 400, ""),
        ("report", None, 400, "Train first"),
    ):
        response = fetch(served, path, body)
        assert (response.status, cause in response.content.decode()) == (status, True), path
    assert fetch(served, "edit?tab=a", "x", **{"Content-Length": "2000000"}).status == 413


def test_a_tile_has_the_chosen_bands_stretch_and_transparent_nodata(served):
    *shown, alpha = picture(served, 0, 1, 0)
    own = WIDE[[2, 0, 1], :, 256:512]
    assert 0.9 < (alpha > 0).mean() <= 1
    assert np.array_equal(np.array(shown)[:, alpha > 0], own[:, alpha > 0])
    assert (picture(served, 0, 1, 8)[0] == 255).mean() == pytest.approx(0.08, abs=0.04)
    half = picture(served, 1, 0, 0)[0]
    assert np.corrcoef(half.ravel(), WIDE[2, ::2, :512:2].ravel())[0, 1] > 0.95


def test_a_product_is_shown_in_true_colour_and_a_missing_encoder_is_named(tmp_path):
    write_l2a(tmp_path / "d")
    path = str(tmp_path / "l.gpkg")
    with serving([str(tmp_path / "d")], path, 0, DataConfig(), WeightsConfig()) as served:
        project = json.loads(fetch(served, "project").content)
        assert [project["bands"][band][-4:-1] for band in project["rgb"]] == ["B04", "B03", "B02"]
        assert picture(served, 0, 0, 2)[3].mean() > 200, "the eyes need the clouds too"
        for _ in range(3000):
            if problems := json.loads(fetch(served, "state?tab=a").content)["model"]["problems"]:
                break
            time.sleep(0.1)
    assert "--no-pretrained" in problems["cells"]


def test_bad_input_ends_before_a_file_is_made(tmp_path):
    scene, labels = write_raster(tmp_path / "a.tif", PIXELS), tmp_path / "l.gpkg"
    with (
        socket.create_server(("127.0.0.1", 0)) as taken,
        pytest.raises(GeosemiError, match="in use"),
    ):
        geosemi.label(scene, labels=labels, port=taken.getsockname()[1])
    with pytest.raises(GeosemiError, match=r"none\.tif"):
        geosemi.label(tmp_path / "none.tif", labels=labels)
    assert not labels.exists()
