import json
import tempfile
from pathlib import Path

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from sfclab import InputError, load_topology
from tests.topologies import writers
from topologies.topology import tidy

SEEDED = settings(max_examples=60, derandomize=True, database=None, deadline=None)
TRAPS = [
    "NO",
    "on",
    "010",
    "1e3",
    "1.10",
    "null",
    "~",
    "a: b",
    "#x",
    "=1+1",
    "0x1f",
    "12:30",
    "<<",
    "-",
]
NAMES = st.lists(
    st.sampled_from(TRAPS)
    | st.text(min_size=1, max_size=8).map(tidy).filter(lambda x: x not in ("", "None")),
    min_size=2,
    max_size=6,
    unique=True,
)
FIGURES = st.floats(0.001, 1e6).map(lambda figure: round(figure, 4))


@st.composite
def networks(draw):
    names = draw(NAMES)
    ends = [(draw(st.integers(0, n - 1)), n) for n in range(1, len(names))]
    return names, [(a, b, draw(FIGURES), draw(FIGURES)) for a, b in ends]


def load(content, suffix):
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, f"net.{suffix}")
        path.write_bytes(content)
        return load_topology(path)


@pytest.mark.parametrize("suffix", writers.NAMED)
@SEEDED
@given(networks())
def test_what_was_written_is_read_and_survives_export(suffix, network):
    names, links = network
    summary = load(writers.NAMED[suffix](names, links).encode(), suffix)
    read = {(x.a, x.b, x.delay_ms, x.bandwidth_mbps) for x in summary.network.links}
    assert read == {(names[a], names[b], ms, mbps) for a, b, ms, mbps in links}
    assert load(summary.scenario_text().encode(), "yaml").network == summary.network


PIECES = [
    b"",
    b"\0",
    b"\xff",
    b"[",
    b"]",
    b'"',
    b"<",
    b">",
    b"(",
    b")",
    b",",
    b";",
    b"\n",
    b"-",
    b"&#0;",
]
PIECES += [b"1e999", b"nan", b"null", b"true", b"[]", b"{}", b" pos 1 ", b"9" * 5000, b"\\ud800"]
EDITS = st.lists(
    st.tuples(st.floats(0, 1), st.integers(0, 12), st.sampled_from(PIECES) | st.binary(max_size=3)),
    min_size=1,
    max_size=3,
)


def survives(content, suffix):
    try:
        summary = load(content, suffix)
    except InputError as error:
        assert "net." in str(error) or "network" in str(error)  # noqa: PT017
        str(error).encode(errors="backslashreplace")
    else:
        document = json.loads(json.dumps(summary.document(), allow_nan=False))
        again = load(summary.scenario_text().encode(), "yaml").document()
        assert (again["nodes"], again["links"]) == (document["nodes"], document["links"])


def test_a_warning_about_an_unprintable_heading_does_not_spoil_the_export():
    survives("a,b,x\x7f\x85\uffff\nX,Y,1\n".encode(), "csv")


SAMPLE = ["a", "b", "c"], [(0, 1, 2.5, 100), (1, 2, 1, 10), (0, 1, 3, 1)]


@pytest.mark.parametrize("suffix", writers.ALL)
@settings(SEEDED, max_examples=250)
@given(EDITS)
def test_a_mutated_file_gives_a_network_or_a_clear_error(suffix, edits):
    content = writers.ALL[suffix](*SAMPLE).encode()
    for share, length, piece in edits:
        at = int(share * len(content))
        content = content[:at] + piece + content[at + length :]
    survives(content, suffix)


KEYS = "nodes links edges switches hosts opts id name source target src dest hostname"
KEYS += " ip bw delay lon lat x y pos cpu"
VALUES = st.recursive(
    st.none()
    | st.booleans()
    | st.floats()
    | st.integers()
    | st.sampled_from(["a", "b", "", "5ms", "10.0.0.1"]),
    lambda inner: (
        st.lists(inner, max_size=3)
        | st.dictionaries(st.sampled_from(KEYS.split()), inner, max_size=4)
    ),
    max_leaves=6,
)


@pytest.mark.parametrize("suffix", ["json", "mn"])
@settings(SEEDED, max_examples=250)
@given(st.data())
def test_json_with_a_value_of_any_kind_anywhere_does_too(suffix, data):
    document = inner = json.loads(writers.ALL[suffix](*SAMPLE))
    while data.draw(st.integers(0, 4)):
        below = [
            x
            for x in (inner.values() if isinstance(inner, dict) else inner)
            if isinstance(x, dict | list)
        ]
        inner = data.draw(st.sampled_from(below)) if below else inner
    for _ in range(2):
        inner[data.draw(st.sampled_from(KEYS.split())) if isinstance(inner, dict) else 0] = (
            data.draw(VALUES)
        )
    survives(json.dumps(document).encode(), suffix)
