"""How to start `ids`, whose loop is compiled on first use and then kept."""

import contextlib
import hashlib
import os
import platform
import sys
from pathlib import Path

from controller_app.functions.driver import Command
from controller_app.functions.namespaces import Popen, run_command

_SCRIPT = Path(__file__).with_name("ids.py")


def ids_command(popen: Popen, folder: Path) -> Command:
    """The code is kept beside Python's own cache, or in `folder` if that cannot be written."""
    source = _SCRIPT.read_bytes() + _SCRIPT.with_name("ids_loop.py").read_bytes()
    name = f"ids_loop.{platform.machine()}.{hashlib.sha256(source).hexdigest()[:12]}.bin"
    code = _SCRIPT.parent / "__pycache__" / name
    with contextlib.suppress(OSError):
        code.parent.mkdir(exist_ok=True)
    if not code.exists() and not os.access(code.parent, os.W_OK):
        folder.mkdir(parents=True, exist_ok=True)
        code = folder / name
    if not code.exists():
        run_command(popen, [sys.executable, "-m", f"{__package__}.ids_loop", str(code)])
    if code.stat().st_size:
        return Command(command=(sys.executable, "-I", "-S", str(_SCRIPT), str(code)), ready="ready")
    return Command(command=(sys.executable, "-I", str(_SCRIPT)), ready="ready")
