"""How to start `ids`, whose loop is compiled on first use and then kept."""

import contextlib
import hashlib
import os
import platform
import sys
from collections.abc import Mapping
from functools import partial
from pathlib import Path
from typing import Any

from controller_app.functions.driver import Command
from controller_app.functions.linux.namespaces import Popen, run_command

_SCRIPT = Path(__file__).with_name("ids.py")


def ids_command(config: Mapping[str, Any], code: Path) -> Command:
    """If the file of `code` is empty, the loop is run from numba."""
    program = ("-S", str(_SCRIPT)) if code.stat().st_size else ("-m", f"{__package__}.ids_loop")
    signatures = (each.encode().hex() for each in config["signature"])
    arguments = (str(code), config["action"], *signatures)
    return Command(command=(sys.executable, "-I", *program, *arguments), ready="ready")


def ids_code(popen: Popen, folder: Path) -> Path:
    """It is kept beside Python's own cache, or in `folder` if that cannot be written."""
    source = _SCRIPT.read_bytes() + _SCRIPT.with_name("ids_loop.py").read_bytes()
    name = f"ids_loop.{platform.machine()}.{hashlib.sha256(source).hexdigest()[:12]}.bin"
    code = _SCRIPT.parent / "__pycache__" / name
    with contextlib.suppress(OSError):
        code.parent.mkdir(exist_ok=True)
    if not code.exists() and not os.access(code.parent, os.W_OK):
        folder.mkdir(parents=True, exist_ok=True)
        code = folder / name
    if not code.exists():
        elsewhere = partial(popen, cwd="/")  # `-m` would look for our packages in the user's folder
        run_command(elsewhere, [sys.executable, "-m", f"{__package__}.ids_loop", str(code)])
    return code
