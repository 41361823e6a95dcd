"""Has `script` build a topology in another process, and words what goes wrong."""

import json
import os
import subprocess
import sys
import tempfile
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from topologies.formats.source import MAX_NODES
from topologies.mininet.cabling import topology_of
from topologies.mininet_options import MininetSpec
from topologies.reading.errors import InputError, quoted, suggestion, warn
from topologies.topology import Topology

_PLACE = "network.mininet"
_LONGEST_S = 60


def read_mininet(spec: MininetSpec, folder: Path) -> Topology:
    """The custom files are found from `folder`."""
    files = list(map(str, custom_files(spec.custom, folder)))
    described, name = _run(spec, files), spec.topo.partition(",")[0]
    if "error" in described:
        place, cause = described["error"]
        cause = f"{quoted(spec.topo)}: {cause}" if place == "topo" else cause
        raise InputError(f"{_PLACE}.{place}" if place in ("topo", "ipbase") else place, cause)
    custom = ", ".join(described["custom"])
    if name not in described["known"]:
        advice = suggestion(name, described["known"])
        if files and not custom:
            advice = f"; {files[-1]} should name it, as in topos = {{{quoted(name)}: MyTopo}}"
        raise InputError(f"{_PLACE}.topo", f"no topology {quoted(name)}{advice}")
    if files and "topo" not in spec.model_fields_set and name not in described["custom"]:
        others = f", and not {custom}" if custom else ""
        warn(f"{_PLACE}.topo", f"is not given, so it is {name} as in mn{others}")
    return topology_of(described, f"{_PLACE}.topo")


def custom_files(given: Sequence[str], folder: Path) -> list[Path]:
    """Commas part several names, unless the whole is a file's."""
    paths = []
    for text in given:
        is_one = os.path.isfile(folder / os.path.expanduser(text))
        names = [text] if is_one else text.split(",")
        paths += [folder / os.path.expanduser(name.strip()) for name in names]
    for path in paths:
        if not os.path.isfile(path):
            raise InputError(f"{_PLACE}.custom", f"there is no file {path}")
    return paths


def _run(spec: MininetSpec, files: list[str]) -> dict[str, Any]:
    argv = [sys.executable, str(Path(__file__).with_name("script.py"))]
    argv += [spec.topo, spec.ipbase, spec.link, str(MAX_NODES), *files]
    with tempfile.TemporaryFile() as answer:
        try:
            done = subprocess.run(argv, stdin=subprocess.DEVNULL, stdout=answer, timeout=_LONGEST_S)
            answer.seek(0)
            return dict(json.load(answer))
        except subprocess.TimeoutExpired:
            cause = f"was not built within {_LONGEST_S} s"
        except ValueError:
            cause = f"was not built: Python ended with status {done.returncode}"
    raise InputError(f"{_PLACE}.topo", f"{quoted(spec.topo)} {cause}")
