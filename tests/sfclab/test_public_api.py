import copy
import dataclasses
import doctest
import inspect
import pickle
import subprocess
import sys

import pytest

import sfclab
from tests.samples import chain, command, ring, write

SCRIPT = "import sfclab; print(sfclab.place(sfclab.load_scenario('s.json'), 'exact').status)"


@pytest.mark.parametrize("name", sfclab.__all__)
def test_a_public_name_documents_its_arguments_and_its_examples_run(name):
    value = getattr(sfclab, name)
    assert value.__doc__
    assert not value.__doc__.startswith(f"{name}(")  # as a dataclass makes one up
    if inspect.isfunction(value) or dataclasses.is_dataclass(value):
        assert [
            key for key in inspect.signature(value).parameters if key not in value.__doc__
        ] == []
    members = [each for key, each in vars(value).items() if not key.startswith("_")]
    assert all(m.__doc__ for m in members if inspect.isfunction(m) or isinstance(m, property))
    for examples in doctest.DocTestFinder().find(value, globs={"sfclab": sfclab}):
        assert doctest.DocTestRunner().run(examples).failed == 0


def test_results_print_on_one_line():
    chains = [chain(), chain("big", bandwidth_mbps=5000)]
    scenario = sfclab.load_scenario(ring() | {"chains": chains})
    result = sfclab.place(scenario, "exact")
    assert repr(scenario) == "<Scenario nodes=4, links=4, chains=2>"
    assert repr(result).endswith("placements=1, refusals=1>")
    edge = sfclab.load_assignment_problem(sfclab.generate("said", functions=9, servers=9))
    jobs = sfclab.load_scheduling_problem(sfclab.generate("thien", machines=3, requests=9))
    for each in (
        *(result, result.evaluation, sfclab.load_topology("sndlib/geant")),
        *(sfclab.pareto(scenario, "exact"), sfclab.simulate(scenario, "exact", requests=9)),
        *(edge, sfclab.assign(edge, "ilp"), jobs, sfclab.schedule(jobs, "first-fit")),
        sfclab.Measurement(result, 1, None, {}, {}),
        sfclab.Probes((0, 1), (2.5, None), ((), ())),
    ):
        assert len(repr(each)) < 120, type(each)


def run_beside(folder, own, *argv):
    write(folder / "s.json", ring() | {"chains": [chain(functions=["ids"])]})
    for name in own:
        (folder / name).parent.mkdir(exist_ok=True)
        (folder / name).write_text("raise SystemExit('the user file was run')")
    return subprocess.run(argv, cwd=folder, capture_output=True, text=True)


@pytest.mark.parametrize(
    ("own", "used"),
    [
        ("placement.py", "place"),
        ("topologies.py", "load_scenario"),
        ("topologies/__init__.py", "InputError"),
        ("emulation.py", "measure"),
        ("controller_app.py", "open_testbed"),
    ],
)
def test_a_user_s_module_that_hides_one_of_ours_is_named(tmp_path, own, used):
    done = run_beside(tmp_path, [own], sys.executable, "-c", f"from sfclab import {used}")
    path = tmp_path / own.partition("/")[0]
    said = f"ImportError: {path} hides sfclab's own package `{path.stem}`; rename it"
    assert done.stderr.splitlines()[-1] == said


def test_a_user_s_module_or_folder_that_is_not_in_the_way_does_no_harm(tmp_path):
    own = ["emulation.py", "controller_app.py", "topologies/mine.py", "placement/notes.py"]
    done = run_beside(tmp_path, own, sys.executable, "-c", SCRIPT)
    assert done.stdout == "optimal\n", done.stderr


@pytest.mark.testbed
def test_the_commands_work_beside_any_of_them(tmp_path):
    own = ["emulation.py", "controller_app.py", "topologies.py", "placement.py"]
    done = run_beside(tmp_path, own, *command("measure", "s.json", "--duration", 0.05))
    assert done.returncode == 0, done.stderr


@pytest.mark.parametrize("copied", [copy.deepcopy, lambda each: pickle.loads(pickle.dumps(each))])
def test_a_copy_of_a_scenario_that_was_placed_is_placed_alike(copied):
    scenario = sfclab.load_scenario(sfclab.generate("khoshkholghi", chains=1, functions=4))
    first = sfclab.place(scenario)
    assert sfclab.place(copied(scenario)).document() == first.document()
