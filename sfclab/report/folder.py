"""The folder that `--out` names."""

import json
import os
from collections.abc import Sequence
from pathlib import Path

from topologies.errors import InputError


def check_folder(folder: Path, names: Sequence[str]) -> None:
    """Find out before a long run, and without making anything, whether its files can be kept."""
    existing = next(path for path in (folder, *folder.absolute().parents) if os.path.lexists(path))
    if not os.path.isdir(existing):
        raise InputError("--out", f"{existing} is not a folder")
    if not os.access(existing, os.W_OK | os.X_OK):
        raise InputError("--out", f"{existing} cannot be written to")
    for name in names:
        if os.path.isdir(folder / name):
            raise InputError("--out", f"{folder / name} is a folder")


def write_files(folder: Path, names: Sequence[str], contents: Sequence[bytes]) -> Path:
    """Returns the last file's path."""
    try:
        folder.mkdir(parents=True, exist_ok=True)
        for name, content in zip(names, contents, strict=True):
            (folder / name).write_bytes(content)
    except OSError as error:
        raise InputError("--out", f"cannot write {error.filename}: {error.strerror}") from None
    return folder / names[-1]


def json_bytes(document: object) -> bytes:
    return (json.dumps(document, indent=2, allow_nan=False) + "\n").encode()
