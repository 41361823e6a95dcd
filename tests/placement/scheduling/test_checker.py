import pytest

from sfclab import InputError, check_schedule, load_scheduling_problem

PROBLEM = {
    "machines": [
        {"name": "a", "types": ["fw", "nat"], "capacity_kbit": 8},
        {"name": "b", "types": ["nat"], "capacity_kbit": 5, "speed": 2},
        {"name": "small", "capacity_kbit": 1},
    ],
    "rate_mbps": 1,
    "links": [{"a": "b", "b": "a", "rate_mbps": 4}],
    "requests": [
        {
            "name": "x",
            "functions": [
                {"type": "fw", "time_ms": 3, "demand_kbit": 6},
                {"type": "nat", "time_ms": 4, "demand_kbit": 2},
            ],
        },
        {
            "name": "y",
            "arrival_ms": 1,
            "functions": [{"type": "fw", "time_ms": 2, "demand_kbit": 4}],
        },
    ],
}
GOOD = [("x", 0, "a", 0), ("x", 1, "b", 4.5), ("y", 0, "a", 3)]


def check(rows, **extra):
    keys = ("request", "position", "machine", "start_ms")
    entries = [dict(zip(keys, row, strict=True)) | extra for row in rows]
    return check_schedule(load_scheduling_problem(PROBLEM), entries)


def test_the_three_objectives_on_a_worked_schedule():
    score = check(GOOD)
    idle = (8 * 5 - 6 * 3 - 4 * 2) + (5 * 6.5 - 2 * 2)
    assert (score.transmission_ms, score.idle_capacity, score.processing_ms) == (4.5, idle, 14.5)
    assert score.fitness == pytest.approx(0.4 * 4.5 + 0.3 * idle + 0.3 * 14.5)
    assert (score.makespan_ms, score.machines, score.violations) == (6.5, 2, ())


@pytest.mark.parametrize(
    ("index", "row", "words"),
    [
        (2, ("y", 0, "a", 2.9), "y[0] overlaps x[0] on a"),
        (1, ("x", 1, "b", 0), "x[1] starts at 0 ms, before the output of x[0] arrives at 4.5 ms"),
        (1, ("x", 1, "b", 4.4), "x[1] starts at 4.4 ms, before the output of x[0] arrives at 4.5"),
        (2, ("y", 0, "b", 9), "y[0] is on b, which cannot run it"),
        (2, ("y", 0, "small", 9), "y[0] is on small, which cannot run it"),
        (0, ("x", 0, "a", -1), "x[0] starts at -1 ms, before the request arrives"),
        (3, ("y", 0, "a", 20), "y[0] is scheduled twice"),
    ],
)
def test_each_fault_is_rejected(index, row, words):
    (violation,) = check([*GOOD[:index], row, *GOOD[index + 1 :]]).violations
    assert words in violation


def test_a_long_function_overlaps_each_that_runs_within_it():
    runs = {"long": (0, 10), "first": (1, 1), "second": (5, 1)}
    requests = [
        {"name": name, "functions": [{"type": "fw", "time_ms": time_ms}]}
        for name, (_, time_ms) in runs.items()
    ]
    problem = load_scheduling_problem({"machines": [{"name": "a"}], "requests": requests})
    entries = [
        {"request": name, "position": 0, "machine": "a", "start_ms": start_ms}
        for name, (start_ms, _) in runs.items()
    ]
    assert check_schedule(problem, entries).violations == (
        "first[0] overlaps long[0] on a",
        "second[0] overlaps long[0] on a",
    )


def test_a_missing_function_and_a_wrong_end_are_rejected():
    assert check(GOOD[1:]).violations == ("x[0] is not scheduled",)
    assert "ends at 5 ms, not at 3 ms" in check(GOOD, end_ms=3).violations[-1]


@pytest.mark.parametrize("row", [("z", 0, "a", 0), ("x", 2, "a", 0), ("x", 0, "c", 0)])
def test_an_entry_for_something_else_is_bad_input(row):
    with pytest.raises(InputError, match=r"schedule\[0\]"):
        check([row])


def one_request(**step):
    return {"requests": [{"name": "x", "functions": [{"type": "fw", "time_ms": 1} | step]}]}


@pytest.mark.parametrize(
    ("change", "words"),
    [
        (one_request(demand_kbit=9), r'functions\[0\]: no machine that runs "fw" holds 9 kbit'),
        (one_request(type="fww") | {"machines": PROBLEM["machines"][:2]}, 'did you mean "fw"'),
        (one_request(time_ms=0), "time_ms: should be greater"),
        ({"rate_mbps": None}, "rate_mbps: is required"),
        ({"links": [{"a": "a", "b": "c", "rate_mbps": 1}]}, r'links\[0\].b: no machine "c"'),
        ({"links": PROBLEM["links"] * 2}, r"links\[1\]: joins"),
        ({"machines": [{"name": "a"}] * 2}, r"machines\[1\].name"),
        ({"machines": []}, "machines: should not be empty"),
        ({"version": 2}, "this sfclab reads version 1"),
    ],
)
def test_a_bad_problem_is_named(change, words):
    with pytest.raises(InputError, match=words):
        load_scheduling_problem(PROBLEM | change)
