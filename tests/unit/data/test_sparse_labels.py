"""Points and lines as labels, from vector files and from tables."""

import zipfile

import numpy as np
import pytest
import shapely
from rasterio.warp import transform

from datasets_ingest.errors import GeosemiError, GeosemiWarning
from support import burnt, ingest_here, place, read_classes, write_features, write_scene

CELLS = [(3, 5), (40, 41), (79, 95), (0, 60), (66, 0), (20, 20)]
VALUES = [1, 2, 1, 2, 1, 2]
POINTS = [shapely.Point(column + 0.4, row + 0.6) for row, column in CELLS]
METRES = np.array(place() @ shapely.get_coordinates(POINTS).T).T
DEGREES = np.array(transform("EPSG:2154", "EPSG:4326", *METRES.T)).T
SQUARES = [shapely.box(5, 5, 30, 30), shapely.box(50, 40, 90, 70)]


@pytest.fixture
def root(tmp_path):
    write_scene(tmp_path / "d", "a", masked=False)
    return tmp_path / "d"


def labelled(store):
    labels = read_classes(store)
    return {(row, column): labels[row, column] for row, column in np.argwhere(labels >= 0).tolist()}


@pytest.mark.parametrize(
    ("name", "crs"), [("p.gpkg", "EPSG:32631"), ("p.shp", "EPSG:2154"), ("p.geojson", "EPSG:4326")]
)
def test_each_point_labels_the_pixel_under_it(root, name, crs):
    write_features(root / "masks" / name, [*POINTS, shapely.Point(-9, 4)], crs, label=[*VALUES, 1])
    assert labelled(ingest_here(root)) == dict(zip(CELLS, VALUES, strict=True))


def sexagesimal(degrees):
    minutes, seconds = divmod(3600 * degrees, 60)
    return f"{minutes // 60:.0f}°{minutes % 60:.0f}\u2032{seconds:.4f}\u2033"


@pytest.mark.parametrize(
    ("header", "row", "encoding", "options"),
    [
        ("longitude,latitude,class", lambda x, y, v: f"{x},{y},{v}", "utf-8", {}),
        ("Class;Lat;Lon", lambda x, y, v: f"{v};{y};{x}".replace(".", ","), "utf-8-sig", {}),
        ("Survey\n\nlon\tlat\tlabel", lambda x, y, v: f"{x}\t{y}\t{v}.0\t", "utf-16", {}),
        ("WKT,class", lambda x, y, v: f'"POINT ({x} {y})",{v}', "utf-8", {}),
        ("lat,lon,code", lambda x, y, v: f"{sexagesimal(y)}N,{sexagesimal(x)}E,{v}", "utf-8", {}),
        (
            "X,Y,crop",
            lambda x, y, v: f'"{x:,}","{y:,}",{v}',
            "utf-8",
            {"class_field": "crop", "labels_crs": "EPSG:2154"},
        ),
    ],
)
def test_tables_as_spreadsheets_save_them(root, tmp_path, header, row, encoding, options):
    coordinates = (METRES if options else DEGREES).tolist()
    lines = [header, *(row(x, y, v) for (x, y), v in zip(coordinates, VALUES, strict=True)), ""]
    (file := tmp_path / "points.csv").write_bytes("\r\n".join(lines).encode(encoding))
    store = ingest_here(root, labels=str(file), **options)
    assert labelled(store) == dict(zip(CELLS, VALUES, strict=True))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("a,b,class\n1,2,3", "has no header with coordinates"),
        ("lon,lat,class\n3,46,1\n3,north,1", "line 3: 'north' is not a coordinate"),
        ("lon,lat,class\n# a note\n#REF!,46,1", "line 3: '#REF!' is not a coordinate"),
        ("lon,lat,class\n700000,6600000,1", "line 2: .* are not degrees"),
        ("lon,lat,class\n3,0,46,5,1", "line 2: there are more cells"),
        ("lon,lat,class\n46.5,3,1", "x and y are not swapped"),
    ],
)
def test_a_faulty_table_is_refused_by_name(root, tmp_path, text, message):
    (file := tmp_path / "points.csv").write_text(text)
    with pytest.raises(GeosemiError, match=rf"points\.csv.*{message}"):
        ingest_here(root, labels=str(file))


def test_the_radius_of_points_and_the_width_of_lines_are_in_metres(root):
    point, line = shapely.Point(20.3, 20.3), shapely.LineString([(40.2, 10.1), (85.3, 70.4)])
    write_features(root / "masks/a.gpkg", [point, line], "EPSG:3857", label=[1, 2])
    labels = read_classes(
        ingest_here(root, outside_polygons="background", point_radius=4, line_width=3)
    )
    assert (labels != burnt(0, (point.buffer(8), 1), (line.buffer(3), 2))).sum() <= 3

    thin = read_classes(ingest_here(root, outside_polygons="background")) == 2
    assert thin[10:71].any(axis=1).all()
    assert not (thin & (burnt(0, (line.buffer(1.5), 1)) == 0)).any()


def test_a_sample_polygon_between_pixel_centres_still_labels_a_pixel(root):
    write_features(
        root / "masks/a.gpkg", [shapely.box(7.6, 3.6, 7.9, 3.9), POINTS[1]], label=[1, 2]
    )
    assert labelled(ingest_here(root, outside_polygons="unlabelled")) == {(3, 7): 1, CELLS[1]: 2}


def test_a_file_for_each_class(root):
    for name, square in zip(("meadow", "lake"), SQUARES, strict=True):
        write_features(root / f"masks/{name}.shp", [square], id=[1])
    with pytest.warns(GeosemiWarning, match="each is taken to be one class"):
        store = ingest_here(root, outside_polygons="unlabelled")
    assert store.manifest.legend.names == ["lake", "meadow"]
    assert np.array_equal(read_classes(store), burnt(-1, (SQUARES[0], 2), (SQUARES[1], 1)))


@pytest.mark.parametrize("name", ["x.kml", "x.kmz", "x.json"])
def test_kml_and_geojson_called_json(root, tmp_path, name):
    written = tmp_path / ("doc.geojson" if name == "x.json" else "doc.kml")
    write_features(written, SQUARES, "EPSG:4326", Name=["lake", "meadow"])
    if name == "x.kmz":
        with zipfile.ZipFile(tmp_path / name, "w") as archive:
            archive.write(written, written.name)
    else:
        written.rename(tmp_path / name)
    options = {"class_field": "name", "outside_polygons": "unlabelled"}
    store = ingest_here(root, labels=str(tmp_path / name), **options)
    assert store.manifest.legend.names == ["lake", "meadow"]
    assert np.array_equal(read_classes(store), burnt(-1, (SQUARES[0], 1), (SQUARES[1], 2)))
