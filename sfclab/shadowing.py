"""Python looks beside a script first, so a user's `placement.py` would stand in for our package."""

from importlib.util import find_spec
from pathlib import Path

# Each imports only those after it.
_PACKAGES = ("sfclab", "emulation", "controller_app", "placement", "topologies")


def shadowing_file(package: str = "sfclab") -> Path | None:
    """A user's file that hides `package`, or one that it imports. That file is not run."""
    for name in _PACKAGES[_PACKAGES.index(package) :]:
        origin = getattr(find_spec(name), "origin", None)
        if origin and Path(origin).resolve().parent != Path(__file__).resolve().parents[1] / name:
            return Path(origin).parent if Path(origin).stem == "__init__" else Path(origin)
    return None


def require_unshadowed(package: str) -> None:
    if path := shadowing_file(package):
        raise ImportError(f"{path} hides sfclab's own package `{path.stem}`; rename it")
