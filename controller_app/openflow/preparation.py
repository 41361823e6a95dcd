"""Chooses the OpenFlow framework. That must come before any thread, lock or socket is made."""

import importlib
import importlib.util
import sys
import warnings
from functools import cache

from topologies.reading.errors import require_known

FRAMEWORKS = ("os-ken", "ryu")


class MissingFrameworkError(RuntimeError):
    pass


@cache
def prepare_framework(name: str) -> None:
    from importlib.metadata import version

    require_known("framework", name, FRAMEWORKS, "--framework")
    if name == "ryu" and importlib.util.find_spec("ryu") is None:
        raise MissingFrameworkError(
            f"Ryu is not installed; in a clone of sfclab, run: scripts/install-ryu {sys.prefix}"
        )
    if name == "os-ken" and int(version("os-ken").partition(".")[0]) >= 4:
        return
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # eventlet asks not to be used in new projects
        hub = importlib.import_module(f"{name.replace('-', '_')}.lib.hub")
    if name == "ryu":  # it imports a name that eventlet has dropped
        vars(importlib.import_module("eventlet.wsgi")).setdefault("ALREADY_HANDLED", object())
    if hub.HUB_TYPE == "eventlet":
        hub.patch()
