import csv
import json
import os
import signal
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from pathlib import Path

import distributed
import pytest

from sfclab import InputError, load_scenario, place
from sfclab.sweeps.grid import load_grid
from sfclab.workers import Failure, run_jobs
from tests.e2e.traffic import descendants, eventually, is_alive
from tests.samples import block, chain, command, ring, sfclab, write

TIMES = ("seconds", "time_ms", "time_ms_low", "time_ms_high")
SLOW = {
    "command": "simulate",
    "scenarios": {"generate": "ikhelef-kmsph"},
    "solvers": "kmsph",
    "parameters": {"options.k": [1, 5], "requests": 1000},
    "seeds": [1, 2, 3, 4],
}


def sweep_file(folder, **keys):
    write(folder / "ring.json", ring() | {"chains": [chain(), chain("mail", source="D")]})
    return write(folder / "sweep.json", {"scenarios": "ring.json"} | keys)


def rows_in(folder, name="results.csv"):
    rows = csv.DictReader((folder / name).read_text().splitlines())
    return [{key: value for key, value in row.items() if key not in TIMES} for row in rows]


def journal(folder):
    path = folder / "cells.jsonl"
    return path.read_text().splitlines() if path.exists() else []


def test_the_documented_sweep_runs(tmp_path):
    (tmp_path / "web.yaml").write_text(block("README.md", "yaml"))
    (tmp_path / "grid.yaml").write_text(block("docs/sweeps.md", "yaml"))
    done = sfclab("sweep", "grid.yaml", cwd=tmp_path)
    assert done.returncode == 0, done.stderr
    out = tmp_path / "sfclab-sweep"
    assert {row["state"] for row in rows_in(out)} == {"done"}
    manifest = json.loads((out / "manifest.json").read_text())
    assert manifest["seeds"] == [1, 2]
    assert {"sfclab", "python", "highspy"} <= set(manifest["cell_machines"][0]["versions"])
    assert all((out / name).stat().st_size for name in manifest["files"])
    assert (out / "cost.png").read_bytes().startswith(b"\x89PNG")


def test_a_row_is_what_the_command_alone_gives_and_a_failed_cell_stops_no_other(tmp_path):
    shared = [[], [{"type": "monitor", "capacity_mbps": 100}]]
    parameters = {"chains[mail].bandwidth_mbps": [10, 5000], "network.shared_instances": shared}
    path = sweep_file(tmp_path, solvers="exact", parameters=parameters)
    done = sfclab("sweep", path, "--out", tmp_path, "--json")
    rows = json.loads(done.stdout)["rows"]
    assert (done.returncode, [row["state"] for row in rows]) == (1, ["done", "failed"] * 2)
    assert "shared" in rows[1]["error"] == rows_in(tmp_path)[1]["error"]

    alone = ring() | {"chains": [chain(), chain("mail", source="D", bandwidth_mbps=10)]}
    objective = place(load_scenario(alone), "exact").evaluation.objective
    assert rows[0]["objective"] == float(rows_in(tmp_path)[0]["objective"]) == objective
    chains = rows_in(tmp_path, "chains.csv")
    assert [row["accepted"] for row in chains] == ["True", "True", "True", "False"]


def test_an_edit_changes_the_ids_of_just_the_cells_that_it_touches(tmp_path):
    def ids(**keys):
        return [point.id for point in load_grid(sweep_file(tmp_path, **keys)).points]

    first = ids(solvers=["ffd", "csph"], parameters={"options.k": [1, 2]})
    assert len(set(first)) == 3  # ffd has no k
    again = ids(solvers=["csph", "ffd"], parameters={"options.k": [3, 1]})
    assert again[1:] == [first[1], first[0]]
    assert again[0] not in first
    assert ids(solvers="ffd", parameters={"chains[*].functions[0].cpu": 2})[0] != first[0]
    no_gap, gap = ids(solvers="ffd", parameters={"target_gap": [0, 0.01]})
    assert no_gap == first[0] != gap


def test_a_cell_without_a_gap_has_the_arguments_that_finished_cells_have(tmp_path):
    (point,) = load_grid(sweep_file(tmp_path)).points
    assert point.cell.arguments.keys() == {"time_limit_s", "iterations", "seed", "options"}


@pytest.mark.parametrize(
    ("keys", "said"),
    [
        ({"solver": "auto"}, 'did you mean "solvers"'),
        ({"solvers": ["auto", "cpsh"]}, 'did you mean "csph"'),
        ({"solvers": {"name": "csph", "options": {"k": 0}}}, r"solvers\[0\]: option.k"),
        ({"seeds": [1, 1]}, "given twice"),
        ({"seeds": []}, "seeds"),
        ({"version": 2}, "version"),
        ({"scenarios": "none.yaml"}, "cannot be read"),
        ({"scenarios": {"generate": "said"}}, "no family"),
        ({"scenarios": {"file": "ring.json", "chains": 2}}, "goes with `generate`"),
        ({"parameters": {"rate": 1}}, "no parameter of place"),
        ({"parameters": {"options.k": 1}}, "none of the solvers"),
        ({"parameters": {"generate.chains": 1}}, "needs a generated scenario"),
        ({"parameters": {"objective.alpha": [0, 2]}}, "objective.alpha"),
        ({"parameters": {"objective.alfa": 0}}, 'did you mean "alpha"'),
        ({"parameters": {"chains.bandwidth_mbps": 1}}, r"choose from a list"),
        ({"parameters": {"chains[mial].symmetric": True}}, 'did you mean "mail"'),
        ({"parameters": {"chains[": 1}}, "keys between dots"),
        ({"parameters": {"target_gap": 5}}, "parameters.target_gap"),
        ({"parameters": {"time_limit_s": 0}}, "parameters.time_limit_s"),
        ({"command": "measure", "parameters": {"load": "declared", "dilation": 0.5}}, "from 1"),
        ({"seeds": list(range(400)), "parameters": {"iterations": list(range(400))}}, "limit"),
    ],
)
def test_a_fault_is_found_before_any_cell_runs(tmp_path, keys, said):
    with pytest.raises(InputError, match=said):
        load_grid(sweep_file(tmp_path, **keys))


@pytest.fixture(scope="module")
def local_rows(tmp_path_factory):
    folder = tmp_path_factory.mktemp("local")
    assert sfclab("sweep", sweep_file(folder, **SLOW), "--out", folder).returncode == 0
    rows = rows_in(folder)
    assert len({row["cost"] for row in rows}) == 8
    return rows


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGKILL])
def test_an_interrupted_sweep_goes_on_where_it_stopped(tmp_path, local_rows, number):
    arguments = ("sweep", sweep_file(tmp_path, **SLOW), "--out", tmp_path)
    with subprocess.Popen(command(*arguments, "--workers", 1), stderr=subprocess.DEVNULL) as first:
        assert eventually(lambda: journal(tmp_path), 120)
        first.send_signal(signal.SIGSTOP)
        try:
            workers = descendants(first.pid)
            assert "another sweep" in sfclab(*arguments).stderr
        finally:
            first.send_signal(number)
            first.send_signal(signal.SIGCONT)
    assert eventually(lambda: not any(map(is_alive, workers)), 20)
    kept = journal(tmp_path)
    assert 0 < len(kept) < 8
    if number == signal.SIGINT:
        assert {row["state"] for row in rows_in(tmp_path)} == {"done", "pending"}
    with (tmp_path / "cells.jsonl").open("a") as file:
        file.write('{"version": 1, "id": "cut sh')

    done = sfclab(*arguments, "--json")
    assert json.loads(done.stdout)["cells"]["resumed"] == len(kept)
    assert "cut short" in done.stderr
    assert (journal(tmp_path)[: len(kept)], len(journal(tmp_path))) == (kept, 9)
    assert rows_in(tmp_path) == local_rows


def test_a_job_that_kills_its_process_takes_no_other_with_it():
    jobs = ["1 + 1", "__import__('os')._exit(9)", "1 / 0", "2 + 2"]
    assert dict(run_jobs(eval, jobs, 1)) == {
        0: 2,
        1: Failure("its process ended with status 9"),
        2: Failure("ZeroDivisionError: division by zero"),
        3: 4,
    }


@contextmanager
def cluster(folder):
    """A scheduler's address on loopback, and the processes of its two workers."""

    def start(*arguments):
        argv = [sys.executable, "-m", "dask", *arguments, "--host", "127.0.0.1", "--no-dashboard"]
        argv += ["--dashboard-address", "127.0.0.1:0", "--scheduler-file", file]
        process = held.enter_context(subprocess.Popen(argv, cwd=folder, stderr=subprocess.DEVNULL))
        held.callback(process.kill)
        return process

    file = folder / "scheduler.json"
    with ExitStack() as held:
        start("scheduler", "--port", "0")
        assert eventually(lambda: file.exists() and file.read_text().endswith("}"), 60)
        alone = ("--no-nanny", "--nthreads", "1", "--local-directory", folder)
        address = json.loads(file.read_text())["address"]
        workers = [start("worker", *alone) for _ in range(2)]
        with distributed.Client(address) as client:
            client.wait_for_workers(2, timeout=60)
        yield address, workers


def test_a_cluster_gives_the_same_rows_also_when_a_worker_is_killed(tmp_path, local_rows):
    path = sweep_file(tmp_path, **SLOW)
    with cluster(tmp_path) as (address, workers), ThreadPoolExecutor() as pool:
        whole = sfclab("sweep", path, "--scheduler", address, "--out", tmp_path / "whole")
        assert (whole.returncode, rows_in(tmp_path / "whole")) == (0, local_rows)

        out = tmp_path / "killed"
        running = pool.submit(sfclab, "sweep", path, "--scheduler", address, "--out", out)
        assert eventually(lambda: journal(out), 120)
        os.kill(workers[0].pid, signal.SIGKILL)
        assert len(journal(out)) < 6
        assert (running.result().returncode, rows_in(out)) == (0, local_rows)


@pytest.mark.testbed
def test_cells_stay_done_though_more_of_a_miniedit_file_is_read(tmp_path):
    def point(source, trunk, access):
        links = [("s1", "s2", {"bw": 100, "delay": "5ms"} | trunk), ("h1", "s1", access)]
        drawn = {"switches": [{"number": 1}, {"number": 2}], "hosts": [{"number": 1}]}
        drawn["links"] = [{"src": a, "dest": b, "opts": options} for a, b, options in links]
        (tmp_path / "net.mn").write_text(json.dumps(drawn))
        request = {"name": "c", "source": source, "destination": "s2", "bandwidth_mbps": 1}
        network = {"topology": "net.mn", "defaults": {"server": {"cpu": 8}}}
        scenario = {"network": network, "chains": [request | {"functions": ["nat"]}]}
        write(tmp_path / "drawn.yaml", scenario | {"objective": ring()["objective"]})
        return load_grid(sweep_file(tmp_path, scenarios=["drawn.yaml"])).points[0]

    bare = point("s1", {}, {}).id
    assert point("s1", {}, {"bw": 10}).id == bare
    assert point("s1", {"loss": 1}, {"bw": 10}).former_id == bare
    assert point("h1", {}, {"bw": 10}).id != point("h1", {}, {}).id


def test_a_measurement_stays_done_though_the_default_datapath_has_changed(tmp_path):
    stored = Path(__file__).with_name("measured_cells_format_1.jsonl").read_text()
    (tmp_path / "cells.jsonl").write_text(stored)
    path = sweep_file(tmp_path, command="measure", parameters={"duration_s": 0.1})
    assert sfclab("sweep", path, "--out", tmp_path).returncode == 0
    (row,) = rows_in(tmp_path)
    assert float(row["median_ms"]) == json.loads(stored)["metrics"]["median_ms"]
    assert (row["datapath_used"], journal(tmp_path)) == ("userspace", stored.splitlines())


@pytest.mark.testbed
def test_two_workers_of_one_machine_take_turns_with_the_testbed(tmp_path):
    path = sweep_file(tmp_path, command="measure", seeds=[1, 2], parameters={"duration_s": 0.1})
    with cluster(tmp_path) as (address, _):
        done = sfclab("sweep", path, "--scheduler", address, "--out", tmp_path)
    assert done.returncode == 0, done.stdout
    first, second = sorted(map(json.loads, journal(tmp_path)), key=lambda cell: cell["started_at"])
    assert first["started_at"] + first["metrics"]["seconds"] <= second["started_at"]
    chains = rows_in(tmp_path, "chains.csv")
    assert [row["visited"] for row in chains] == ["firewall > monitor"] * 4
