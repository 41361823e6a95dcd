"""`assign` and `schedule`, on the examples of their pages."""

import csv
import json

import pytest

from tests.samples import block, chain, ring, sfclab, write


@pytest.fixture
def folder(tmp_path):
    (tmp_path / "edge.yaml").write_text(block("docs/assign.md", "yaml"))
    (tmp_path / "edge.csv").write_text(block("docs/assign.md", "csv"))
    (tmp_path / "shop.yaml").write_text(block("docs/schedule.md", "yaml"))
    write(tmp_path / "ring.json", ring() | {"chains": [chain(functions=["nat"])]})
    return tmp_path


def test_assign_solves_either_form_and_checks_an_answer(folder):
    for name in ("edge.yaml", "edge.csv"):
        done = sfclab("assign", name, "--json", cwd=folder)
        answer = json.loads(done.stdout)
        assert (done.returncode, answer["assignment"]) == (0, [0, 1, 0, 1, 1])
        assert answer["bounds"] == {"assigned": 5, "latency_ms": 150, "servers": 2}
    assert "optimal" in sfclab("assign", "edge.csv", cwd=folder).stdout

    write(folder / "mine.json", answer)
    assert sfclab("assign", "edge.yaml", "--check", "mine.json", cwd=folder).returncode == 0
    write(folder / "mine.json", [0] * 5)
    done = sfclab("assign", "edge.yaml", "--check", "mine.json", "--json", cwd=folder)
    assert done.returncode == 1
    assert "over its capacity" in json.loads(done.stdout)["violations"][-1]


def test_an_overloaded_problem_is_status_1_and_names_who_is_left_out(tmp_path):
    path = tmp_path / "full.yaml"
    path.write_text(sfclab("generate", "said", "--functions", 150, "--servers", 5).stdout)
    done = sfclab("assign", path, "--json", "--iterations", 2)
    answer = json.loads(done.stdout)
    left_out = [index for index, server in enumerate(answer["assignment"]) if server is None]
    assert done.returncode == 1
    assert [row["function"] for row in answer["unassigned"]] == left_out != []
    assert "Also left out" in sfclab("assign", path, "--iterations", 2).stdout


def test_schedule_writes_its_files_and_checks_them(folder):
    text = (folder / "shop.yaml").read_text().replace("name: web", 'name: "=$^$日"')
    (folder / "shop.yaml").write_text(text)
    done = sfclab("schedule", "shop.yaml", "--json", cwd=folder)
    document, out = json.loads(done.stdout), folder / "sfclab-schedule"
    assert (done.returncode, document["status"]) == (0, "optimal")
    assert "Warning" not in done.stderr
    assert json.loads((out / "schedule.json").read_text()) == document
    rows, front = (
        list(csv.DictReader((out / name).read_text().splitlines()))
        for name in ("schedule.csv", "front.csv")
    )
    assert [float(row["start_ms"]) for row in rows] == [e["start_ms"] for e in document["schedule"]]
    assert rows[0]["request"] == "'=$^$日"
    assert float(front[0]["fitness"]) == pytest.approx(document["fitness"])
    assert all((out / name).read_bytes()[1:4] == b"PNG" for name in ("gantt.png", "front.png"))

    checking = "schedule", "shop.yaml", "--check", out / "schedule.json"
    assert "breaks no constraint" in sfclab(*checking, cwd=folder).stdout
    write(out / "schedule.json", document["schedule"][1:])
    assert sfclab(*checking, cwd=folder).returncode == 1
    assert (
        "nsga3" in sfclab(*checking[:2], "--solver", "nsga3", "--iterations", 2, cwd=folder).stdout
    )


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ("assign edge.yaml --solver milp", 'did you mean "ilp"'),
        ("assign edge.yaml --capacity 3", "only beside a CSV matrix"),
        ("assign edge.csv --write-scenario new.yaml", "needs a scenario as FILE"),
        ("assign ring.json --write-scenario ring.json", "would replace ring.json"),
        ("assign edge.yaml --check ring.json", "should be a list, or have one under `assignment`"),
        ("assign shop.yaml", "machines: unknown key"),
        ("schedule edge.yaml", "capacity: unknown key"),
        ("schedule shop.yaml --out ring.json", "is not a folder"),
        ("schedule shop.yaml --time-limit 0", "time limit"),
        ("generate thien --chains 3", "is not for thien, which takes machines, requests"),
        ("generate said --functions 100000 --servers 1000", "the limit is 25,000,000"),
    ],
)
def test_bad_input_is_status_2_and_changes_nothing(refused, folder, arguments, words):
    refused(folder, arguments.split(), words)
