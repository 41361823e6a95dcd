"""What is compiled ahead is all that is needed later, and using it needs no compiler."""

import json
import subprocess
import sys

from tests.samples import ROOT, ring

DOCTOR = """
import gc, importlib, json, pathlib, sys
from placement import compiled
from sfclab.cli import app

assert not app(["doctor", "--compile"], standalone_mode=False)
assert not app(["doctor", "--compile"], standalone_mode=False)  # loads what the first compiled
for folder in ["placement", *["emulation"] * (sys.platform == "linux")]:
    for path in pathlib.Path(folder).rglob("*.py"):
        if "entry_point\\ndef " in path.read_text():
            importlib.import_module(".".join(path.with_suffix("").parts))
entries = [each for each in gc.get_objects() if issubclass(type(each), compiled._EntryPoint)]
print(json.dumps({each.py_func.__name__: bool(each._loaded) for each in entries}))
"""
CONTROLLER = """
import sfclab
from placement.compiled import _FixedEntryPoint, loader
from placement.warm_up import warm_up_controller

del _FixedEntryPoint.__call__  # so that other types than its first call's would need other code
document = sfclab.generate("khoshkholghi", chains=3, functions=3)
first, second, third = document["chains"]
shared = [{"type": first["functions"][0]["type"], "capacity_mbps": 500}]
several = second | {"source": list({each["source"] for each in document["chains"]})}
too_wide = third | {"bandwidth_mbps": 1e8}
for instances in [], shared:
    document["network"]["shared_instances"] = instances
    warm_up_controller("exact", sfclab.load_scenario(document))
    link, loader.link = loader.link, None
    for chains in [first], [several], [too_wide], [first, several, too_wide]:
        result = sfclab.place(sfclab.load_scenario(document | {"chains": chains}), iterations=2)
        print(len(result.placements))
    loader.link = link
"""


def python(program):
    return subprocess.check_output([sys.executable, "-c", program], cwd=ROOT, text=True)


def test_doctor_compiles_every_entry_point():
    *_, said, listed = python(DOCTOR).splitlines()
    loaded = json.loads(listed)
    assert said == "Everything was compiled already."
    assert "explore" in loaded
    assert [name for name in loaded if not loaded[name]] == []


def test_a_controller_starts_with_all_the_code_that_its_requests_need():
    assert python(CONTROLLER).split() == ["1", "1", "0", "2"] * 2


def test_placing_one_chain_imports_no_slow_library(tmp_path):
    chain = {"name": "a", "source": "A", "destination": "C", "bandwidth_mbps": 1}
    path = tmp_path / "scenario.json"
    path.write_text(
        json.dumps({"network": ring()["network"], "chains": [chain | {"functions": ["f"]}]})
    )
    program = f"""
import sys
from sfclab.cli import app
app(["place", {str(path)!r}], standalone_mode=False)
print(*sys.modules)
"""
    printed = set(python(program).split())
    assert "optimal:" in printed
    assert not printed & {"numba", "networkx", "scipy", "highspy"}
