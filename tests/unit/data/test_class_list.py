import pytest

from datasets_ingest.errors import GeosemiError
from datasets_ingest.labels.class_list import read_legend
from datasets_ingest.schema.legend import infer_legend

CSV = "value,name,colour,ignore\n0,none,,yes\n1,Forêt,#008000,\n10,no,#0000FF,\n"
YAML = "0: {ignore: yes}\n1: {name: Forêt, colour: '#008000'}\n10: {name: no, color: 0000ff}\n"


@pytest.mark.parametrize(
    ("name", "content"),
    [
        ("c.csv", CSV.encode()),
        ("c.csv", CSV.replace("\n", "\r\n").encode("utf-8-sig")),
        ("c.csv", CSV.replace(",", "\t").encode("utf-16")),
        ("c.csv", f"sep=;\nMy classes\n\n{CSV.replace(',', ' ; ')};;;\n".encode()),
        ("c.csv", CSV.replace("value,name", "ID,Name").replace("10,", "10.0,").encode()),
        ("c.csv", CSV.replace("\n", ",remarks\n").encode()),
        ("c.csv", CSV.encode("cp1252")),
        ("c.csv", CSV.replace("#008000", '"0, 128, 0"').encode()),
        ("c.yaml", YAML.replace("'#008000'", "[0, 128, 0]").encode()),
        ("c.yaml", YAML.encode()),
        ("c.YML", YAML.encode("utf-16")),
    ],
)
def test_every_spelling_gives_the_same_classes(tmp_path, name, content):
    (tmp_path / name).write_bytes(content)
    legend = read_legend(str(tmp_path / name))
    assert [(c.value, c.name, c.colour) for c in legend.classes] == [
        (1, "Forêt", "#008000"),
        (10, "no", "#0000FF"),
    ]
    assert legend.ignored == (0,)


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        ("c.csv", "value,name\n1,森林\n".encode("gbk"), "the text is not UTF-8"),
        ("c.csv", b"value,name,merge_into\n1,a,\n2,b,c\n", "line 3: there is no class c"),
        ("c.csv", b"value,name,merge,ignore\n1,a,,\n2,b,a,yes\n", "both ignored and merged"),
        ("c.csv", b"1,water\n", "no header"),
        ("c.csv", b"value,name\n1,a\n1,b\n", "value 1 is given twice"),
        ("c.csv", b"value,name\n1,a\n2,a\n", "name a is given twice"),
        ("c.csv", b"value,name\n11.100,a\n", "line 2: the value '11.100'"),
        ("c.csv", b"value,name\n1,a, b\n", "line 2: more cells"),
        ("c.csv", b"value,name,colour\n1,a,green\n", "#RRGGBB"),
        ("c.csv", b"value,name,ignor\n1,a,\n", "Did you mean ignore"),
        ("c.yaml", b"1: a\n1: b\n", "line 2: 1 is given twice"),
        ("c.yaml", b"1:\n  name: a\n  colour: #008000\n", "Put quotes around the colour"),
        ("c.yaml", b"", "lists no class"),
    ],
)
def test_faults_name_the_file_and_the_cause(tmp_path, name, content, message):
    (tmp_path / name).write_bytes(content)
    with pytest.raises(GeosemiError, match=f"{name}.*{message}"):
        read_legend(str(tmp_path / name))


@pytest.mark.parametrize(
    ("values", "nodata", "classes"),
    [
        ({0, 1}, (), [0, 1]),
        ({0, 255}, (), [0, 255]),
        ({0, 1, 255}, (), [0, 1]),
        ({0, 1, 2}, (0,), [1, 2]),
    ],
)
def test_inferred_classes(values, nodata, classes):
    assert infer_legend("data", values, nodata).values == classes
