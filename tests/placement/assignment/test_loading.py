import math

import pytest

from sfclab import InputError, assign, load_assignment_problem, load_scenario, place
from tests.samples import chain, ring

PROBLEM = {"capacity": [6, 5], "demand": [4, 3], "latency_ms": [[20, 1.5], [None, 36]]}
TABLE = "function,demand,max_latency_ms,Oslo,Rome\ncapacity,,,6,5\nfw,4,50,20,1.5\nnat,3,,,36\n"
GIVEN = {"capacity": [6, 5], "demand": [4, 3]}


def read(tmp_path, text, encoding="utf-8", **given):
    (tmp_path / "matrix.csv").write_bytes(text.encode(encoding))
    return load_assignment_problem(tmp_path / "matrix.csv", **given)


def figures(problem):
    return problem.capacity.tolist(), problem.demand.tolist(), problem.latency_ms.tolist()


@pytest.mark.parametrize(
    ("text", "encoding"),
    [
        (TABLE, "utf-8"),
        (
            "Oslo,note,demand,Rome,name,max latency\n"
            "6,,,5,capacity,\n20,ok,4,1.5,fw,50\n,,3,36,nat,inf",
            "utf-8",
        ),
        (TABLE.replace("\n", "\r\n"), "utf-8-sig"),
        (TABLE.replace(",", "\t"), "utf-16"),
        (TABLE.replace(",", ";").replace(".", ","), "utf-8"),
        ("sep=|\n" + TABLE.replace(",", "|"), "utf-8"),
        (
            "Latencies in May\n\n" + TABLE.replace(",", " , ").replace("\n", ",,\n") + ",,\n",
            "utf-8",
        ),
        (TABLE.replace("function,demand,max_latency_ms", ",Demand,Max latency (ms)"), "utf-8"),
        (TABLE.replace("max_latency_ms", "max_latency_us").replace(",50,", ",50000,"), "utf-8"),
        (TABLE.replace("max_latency_ms", "Max latency (msec)"), "utf-8"),
    ],
)
def test_a_table_as_a_spreadsheet_saves_it(tmp_path, text, encoding):
    problem = read(tmp_path, text, encoding)
    assert figures(problem) == figures(load_assignment_problem(PROBLEM))
    assert problem.max_latency_ms.tolist() == [50, math.inf]
    assert (problem.function_names, problem.server_names) == (("fw", "nat"), ("Oslo", "Rome"))


@pytest.mark.parametrize(
    "text",
    [
        "20,1.5\n,36\n",
        "20,1.5\ninf,36",
        "Oslo,Rome\n20,1.5\n-,36\n",
        "fw,20,1.5\nnat,,36\n",
        ",Oslo,Rome\n0,20,1.5\n1,,36\n",
        ",0,1\n0,20,1.5\n1,,36\n",
        "name,1,2\nfw,20,1.5\nnat,,36\n",
    ],
)
def test_a_bare_matrix_with_its_figures_beside_it(tmp_path, text):
    assert figures(read(tmp_path, text, **GIVEN)) == figures(load_assignment_problem(PROBLEM))
    assert read(tmp_path, text, capacity=9, demand=1).capacity.tolist() == [9, 9]


@pytest.mark.parametrize(
    ("text", "given", "words"),
    [
        ("", {}, "is empty"),
        ("20,1\n3,4\n", {}, "capacity: is not in the table; add a row"),
        (
            "20,1\n3,4\n",
            {"capacity": [1, 2, 3], "demand": 1},
            "has 3 figures, and the table needs 2",
        ),
        ("20,1\n3x,4\n", GIVEN, "line 2, column 1: should be a number"),
        (TABLE + "Total,7,50,20,37.5\n", {}, "line 5: looks like a total"),
        (
            TABLE.replace("capacity", "limit"),
            {},
            "line 2, column 2: has no demand; only a row that",
        ),
        ("20,1\n3\n", GIVEN, "line 2: has 1 cells, and line 1 has 2"),
        (
            TABLE.replace("36", "3b"),
            {},
            'line 4, column 5: should be a number of 0 or more, not "3b"',
        ),
        (TABLE.replace("36", "-1"), {}, "line 4, column 5"),
        (TABLE.replace("36", "nan"), {}, "line 4, column 5"),
        (TABLE.replace("nat,3", "nat,"), {}, "line 4, column 2"),
        (TABLE.replace("nat", "fw"), {}, r"function_names\[1\]"),
        (TABLE + "capacity,,,1,1\n", {}, "line 5: is a second row of capacities"),
        (TABLE.replace("max_latency_ms", "demand"), {}, "has two columns for demand"),
        ("a b\nc d\n", {}, "has no figures"),
    ],
)
def test_a_bad_table_is_named(tmp_path, text, given, words):
    with pytest.raises(InputError, match=words):
        read(tmp_path, text, **given)


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"latency_ms": [[1, 2]]}, "latency_ms: should have a row for each of the 2 functions"),
        ({"latency_ms": [[1, 2], [3]]}, r"latency_ms\[1\]: should have a figure for each of the 2"),
        ({"latency_ms": [[1, 2], [3, "x"]]}, r"latency_ms\[1\]\[1\]: should be a number"),
        ({"latency_ms": [[1, True], [3, 4]]}, r"latency_ms\[0\]\[1\]: should be a number"),
        ({"latency_ms": [[1, -2], [3, 4]]}, r"latency_ms\[0\]\[1\]: should be greater"),
        ({"latency_ms": [[1, math.nan], [3, 4]]}, r"latency_ms\[0\]\[1\]"),
        ({"latency_ms": [[1.5, 10**400], [3, 4]]}, r"latency_ms\[0\]\[1\]"),
        ({"max_latency_ms": [1]}, "max_latency_ms: has 1 entries, and demand has 2"),
        ({"demands": []}, 'did you mean "demand"'),
        ({"version": 2}, "this sfclab reads version 1"),
    ],
)
def test_a_bad_problem_is_named(change, words):
    with pytest.raises(InputError, match=words):
        load_assignment_problem(PROBLEM | change)


def single(name, source="A", **keys):
    return chain(name, [{"type": "monitor", **keys}], source=source)


def test_a_scenario_s_latencies_come_from_its_network_and_are_those_that_are_deployed():
    document = ring(switch_delay_ms=0.1)
    document["chains"] = [single("x", cpu=20), single("y", cpu=20, allowed_nodes=["B", "D"])]
    problem = load_assignment_problem(document)
    own_ms = 0.2 + 20 * 8 / 50 / 32 + 2 * 8 / 1000 + 4 * 0.1
    assert problem.latency_ms.tolist() == [
        pytest.approx([5 + own_ms, 5 + own_ms, 9 + own_ms]),
        pytest.approx([5 + own_ms, math.inf, 9 + own_ms]),
    ]
    result = assign(problem)
    placed = place(load_scenario(result.as_scenario().document()), "exact")
    assert [each.nodes for each in placed.placements.values()] == [("C",), ("B",)]
    idle_ms = sum(score.idle_latency_ms for score in placed.evaluation.chains.values())
    assert result.score.latency_ms == pytest.approx(idle_ms)


def test_an_answer_to_a_scenario_fills_no_server_and_keeps_the_full_model():
    halves = [single(name, cpu=16, allowed_nodes=["B"]) for name in "xy"]
    assert assign(load_assignment_problem(ring() | {"chains": halves})).score.assigned == 1

    document = ring() | {"chains": [single(n, memory_gb=3, allowed_nodes=["B"]) for n in "xy"]}
    document["network"]["nodes"][1]["server"]["memory_gb"] = 4
    result = assign(load_assignment_problem(document))
    assert (result.assignment, result.optimal) == ((0, None), False)
    assert result.unassigned[1].startswith("memory")


def test_a_scenario_with_a_longer_chain_is_refused():
    with pytest.raises(InputError, match=r"chains\[0\].functions: has 2 functions"):
        load_assignment_problem(ring() | {"chains": [chain()]})
