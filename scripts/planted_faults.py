"""Checks that the tests notice faults: plants each of `planted_faults.yaml` in a copy of the tree.

A fault is caught if one of the tests named for it fails, and all of them pass without it. The exit
status is 1 unless every fault is caught. The checkout itself is never changed.
"""

import argparse
import os
import shutil
import subprocess
import sys
import tempfile
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

import pytest
import yaml

ROOT = Path(__file__).resolve().parents[1]
FAULTS = Path(__file__).with_suffix(".yaml")
_LEFT_OUT = shutil.ignore_patterns(".*", "build", "dist", "sfclab-*")
_TIME_LIMIT_S = 900


@dataclass(frozen=True)
class Fault:
    """`old` occurs once in `file`, and becomes `new`. `tests` are arguments for pytest."""

    name: str
    file: str
    old: str
    new: str
    tests: Sequence[str]

    def mismatch(self, tree: Path) -> str | None:
        """Why it cannot be planted in `tree`, if so."""
        path = tree / self.file
        count = path.read_text().count(self.old) if path.is_file() else 0
        if count != 1:
            return f"its text occurs {count} times in {self.file}, and should occur once"
        for test in self.tests:
            file, _, function = test.partition("::")
            path = tree / file
            if not path.exists() or (function and f"def {function}(" not in path.read_text()):
                return f"there is no test {test}"
        return None

    @contextmanager
    def planted(self, tree: Path) -> Iterator[None]:
        """The file gets its time back afterwards, since cached bytecode is keyed by it."""
        path = tree / self.file
        text, before = path.read_text(), path.stat()
        path.write_text(text.replace(self.old, self.new))
        try:
            yield
        finally:
            path.write_text(text)
            os.utime(path, ns=(before.st_atime_ns, before.st_mtime_ns))


def load_faults(path: Path = FAULTS) -> list[Fault]:
    return [Fault(name, **keys) for name, keys in yaml.safe_load(path.read_text()).items()]


def run_tests(tree: Path, tests: Sequence[str]) -> tuple[int | None, str]:
    """pytest's exit status, or None if it does not end, and its line on what went wrong."""
    command = [sys.executable, "-B", "-m", "pytest", "-xq", "-rfE", "--tb=no", *tests]
    environment = os.environ | {"PYTHONPATH": str(tree), "COLUMNS": "250"}
    try:
        done = subprocess.run(
            command,
            cwd=tree,
            env=environment,
            capture_output=True,
            text=True,
            timeout=_TIME_LIMIT_S,
        )
    except subprocess.TimeoutExpired:
        return None, f"no end after {_TIME_LIMIT_S} s"
    lines = (done.stdout + done.stderr).strip().splitlines() or [""]
    failures = (line for line in lines if line.startswith(("FAILED ", "ERROR")))
    return done.returncode, next(failures, lines[-1])


def try_fault(tree: Path, fault: Fault) -> tuple[str, str]:
    """The verdict, and what it rests on."""
    with fault.planted(tree):
        status, line = run_tests(tree, fault.tests)
    if status == pytest.ExitCode.OK:
        return "SURVIVED", line
    # A fault that stops the tests from being imported or set up says nothing about them.
    if status == pytest.ExitCode.TESTS_FAILED and line.startswith("FAILED "):
        return "caught", line.removeprefix("FAILED ")
    return "BROKEN", line


def check(source: Path, faults: Sequence[Fault]) -> bool:
    """Prints a line for each fault, and returns whether all were caught."""
    plantable = []
    for fault in faults:
        if mismatch := fault.mismatch(source):
            print(f"STALE    {fault.name}: {mismatch}", flush=True)
        else:
            plantable.append(fault)
    caught = 0
    with tempfile.TemporaryDirectory(prefix="sfclab-faults-") as folder:
        tree = Path(shutil.copytree(source, Path(folder, "tree"), ignore=_LEFT_OUT))
        tests = sorted({test for fault in plantable for test in fault.tests})
        # Given a file and one of its tests, pytest may run only that test.
        tests = [test for test in tests if "::" not in test or test.split("::")[0] not in tests]
        status, line = run_tests(tree, tests) if tests else (pytest.ExitCode.OK, "")
        if status != pytest.ExitCode.OK:
            print(f"The tests do not pass even without a fault: {line}")
            return False
        for fault in plantable:
            verdict, line = try_fault(tree, fault)
            print(f"{verdict:8} {fault.name}: {line}", flush=True)
            caught += verdict == "caught"
    print(f"faults: {caught} of {len(faults)} caught")
    return caught == len(faults)


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", metavar="NAME", help="only faults whose names begin so")
    names, faults = parser.parse_args().names, load_faults()
    for name in names:
        if not any(fault.name.startswith(name) for fault in faults):
            parser.error(f"no fault in {FAULTS.name} has a name that begins with {name!r}")
    chosen = [fault for fault in faults if fault.name.startswith(tuple(names) or "")]
    return 0 if check(ROOT, chosen) else 1


if __name__ == "__main__":
    sys.exit(main())
