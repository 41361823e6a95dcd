import os
import shutil
import signal
from functools import cache
from importlib.util import find_spec

import pytest
from selenium import webdriver

from emulation.machine import check_machine
from placement.warm_up import warm_up
from sfclab.cli import app
from sfclab.cli.exits import reporting_errors
from tests.samples import OS_KEN_3, sfclab


def pytest_configure():
    """A shell's background job ignores Ctrl-C, and so would the commands that tests interrupt."""
    signal.signal(signal.SIGINT, signal.default_int_handler)


def find_browser():
    names = ("chromium", "chromium-browser", "google-chrome")
    return next(filter(None, map(shutil.which, names)), None), shutil.which("chromedriver")


@pytest.fixture
def browser(tmp_path):
    options = webdriver.ChromeOptions()
    options.binary_location, driver = find_browser()
    flags = ["headless", "disable-gpu", "disable-quic", "no-first-run", "disable-sync"]
    flags += ["disable-background-networking", "disable-component-update", "disable-dev-shm-usage"]
    flags += [
        f"user-data-dir={tmp_path / 'profile'}",
        *(["no-sandbox"] if os.geteuid() == 0 else []),
    ]
    for flag in flags:
        options.add_argument(f"--{flag}")
    options.set_capability("goog:loggingPrefs", {"browser": "ALL"})
    with webdriver.Chrome(options, webdriver.ChromeService(driver)) as browser:
        yield browser


@pytest.fixture
def refused(monkeypatch, capsys):
    """Checks that a command ends with status 2, says `words`, and changes nothing in `folder`."""

    def check(folder, arguments, words):
        before = {path: path.read_bytes() for path in folder.iterdir()}
        if arguments[0] in ("serve", "agent"):  # these set up their whole process
            done = sfclab(*arguments, cwd=folder)
            status, printed, said = done.returncode, done.stdout, done.stderr
        else:
            monkeypatch.chdir(folder)
            with pytest.raises(SystemExit) as end, reporting_errors():
                app(arguments, prog_name="sfclab")
            status, (printed, said) = end.value.code, capsys.readouterr()
        assert (status, printed) == (2, "")
        assert words in said
        assert {path: path.read_bytes() for path in folder.iterdir()} == before

    return check


@cache
def _lacking(marker):
    if marker == "browser":
        return "" if all(find_browser()) else "Chromium and chromedriver on the path"
    if marker == "ryu":
        installed = find_spec("ryu") and OS_KEN_3.exists()
        return "" if installed else "Ryu and os-ken 3 from scripts/setup --dev"
    return ", ".join(check.name for check in check_machine() if check.required and not check.ok)


@pytest.hookimpl(tryfirst=True)
def pytest_runtest_setup(item):
    for marker in ("testbed", "browser", "ryu"):
        if item.get_closest_marker(marker) and _lacking(marker):
            reason = f"{item.nodeid} needs {_lacking(marker)}"
            if os.environ.get("CI", "").lower() == "true":
                pytest.fail(f"{reason}, and CI may not skip it", pytrace=False)
            pytest.skip(reason)


@pytest.fixture(scope="session", autouse=True)
def _compiled_solver():
    """Compile once, so that no test's time limit or child process pays for it."""
    warm_up("exact")
