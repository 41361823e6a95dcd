import pytest

from topologies.reading import documents
from topologies.reading.documents import read_document
from topologies.reading.errors import InputError


def read(tmp_path, content, name="file.yaml"):
    path = tmp_path / name
    path.write_bytes(content.encode() if isinstance(content, str) else content)
    return read_document(path)


@pytest.mark.parametrize("name", ["file.yaml", "file.json"])
@pytest.mark.parametrize(
    "encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32"]
)
def test_encodings_read_alike(tmp_path, name, encoding):
    assert read(tmp_path, '{"name": "Zürich"}\r\n'.encode(encoding), name) == {"name": "Zürich"}


@pytest.mark.parametrize(
    ("text", "value"),
    [
        ("NO", "NO"),
        ("on", "on"),
        ("010", "010"),
        ("1e3", 1000.0),
        ("10:20:30:40:50:01", "10:20:30:40:50:01"),
        ("2024-01-02", "2024-01-02"),
        ("true", True),
        ("-7", -7),
        (".5", 0.5),
        ("", None),
    ],
)
def test_yaml_scalars_mean_what_they_look_like(tmp_path, text, value):
    read_value = read(tmp_path, f"key: {text}")["key"]
    kind = float if isinstance(read_value, float) else type(read_value)
    assert (read_value, kind) == (value, type(value))


def test_a_merged_key_may_be_overridden(tmp_path):
    text = "a: &a {x: 1, y: 2}\nb: &b {<<: *a, y: 3}\nc: {<<: *b}"
    assert read(tmp_path, text)["c"] == {"x": 1, "y": 3}


LAUGHS = "a0: &a0 [x, x]\n" + "".join(
    f"a{n}: &a{n} [{', '.join([f'*a{n - 1}'] * 9)}]\n" for n in range(1, 12)
)


@pytest.mark.parametrize(
    ("content", "name", "message"),
    [
        ("a: 1\nb: 2\na: 3", "f.yaml", r'line 3, column 1: .*"a" is given twice'),
        ('{"a": 1, "a": 2}', "f.json", '"a" is given twice'),
        ('{"a": 1,\n "b": }', "f.json", "line 2, column 7: not valid JSON"),
        ("a: [1, 2\nb: 3", "f.yaml", "line 2.*not valid YAML"),
        ("a: !!python/object/apply:os.getcwd []", "f.yaml", "not valid YAML"),
        ("a:\xa01\nb: 2", "f.yaml", "line 1 has a no-break space"),
        ("a: !!int x", "f.yaml", "not valid YAML"),
        (
            "a: ü\nb: Z".encode() + b"\xfcrich",
            "f.yaml",
            "line 2: byte 0xfc .*save the file as UTF-8",
        ),
        ("# nothing\n", "f.yaml", "is empty"),
        ("", "f.json", "is empty"),
        pytest.param("[" * 5000 + "]" * 5000, "f.json", "nested deeper", id="deep-json"),
        pytest.param("[" * 5000 + "]" * 5000, "f.yaml", "nested deeper", id="deep-yaml"),
        ("a: &a [*a]", "f.yaml", "nested deeper"),
        pytest.param(LAUGHS, "f.yaml", "holds more than", id="aliases"),
    ],
)
def test_a_bad_file_is_refused_with_its_place_and_cause(tmp_path, content, name, message):
    with pytest.raises(InputError, match=message):
        read(tmp_path, content, name)


def test_a_missing_or_huge_file(tmp_path, monkeypatch):
    with pytest.raises(InputError, match="cannot be read: No such file"):
        read_document(tmp_path / "absent.yaml")
    monkeypatch.setattr(documents, "MAX_BYTES", 10)
    with pytest.raises(InputError, match="larger than the limit"):
        read(tmp_path, "key: a long value")
