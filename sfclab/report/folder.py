"""Writing results: the folder that `--out` names, or a single file."""

import io
import json
import os
import shutil
import tempfile
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from topologies.reading.errors import InputError


def check_folder(
    folder: Path, names: Sequence[str], option: str = "--out", *, keep: Path | None = None
) -> None:
    """Find out before a long run, and without making anything, whether its files can be kept."""
    existing = next(path for path in (folder, *folder.absolute().parents) if os.path.lexists(path))
    if not os.path.isdir(existing):
        raise InputError(option, f"{existing} is not a folder")
    if not os.access(existing, os.W_OK | os.X_OK):
        raise InputError(option, f"{existing} cannot be written to")
    for name in names:
        if os.path.isdir(folder / name):
            raise InputError(option, f"{folder / name} is a folder")
        if keep is not None and os.path.exists(folder / name) and keep.samefile(folder / name):
            raise InputError(option, f"would replace {keep}; give another")


def write_files(
    folder: Path, names: Sequence[str], contents: Sequence[bytes], option: str = "--out"
) -> Path:
    """Returns the last file's path."""
    try:
        folder.mkdir(parents=True, exist_ok=True)
        for name, content in zip(names, contents, strict=True):
            (folder / name).write_bytes(content)
    except OSError as error:
        raise InputError(option, f"cannot write {error.filename}: {error.strerror}") from None
    return folder / names[-1]


def replace_file(path: Path, content: bytes) -> None:
    """A write that fails leaves the earlier file as it was."""
    try:
        if path.exists() and not path.is_file():  # such as /dev/stdout
            path.write_bytes(content)
            return
        target = Path(os.path.realpath(path))
        with tempfile.TemporaryDirectory(dir=target.parent) as folder:
            draft = Path(folder, target.name)
            draft.write_bytes(content)
            if target.exists():
                shutil.copymode(target, draft)
            draft.replace(target)
    except OSError as error:
        raise InputError(str(path), f"cannot be written: {error.strerror}") from None


def image_bytes(figure: Any, kind: str) -> bytes:
    """A matplotlib figure as `png` or `svg`."""
    image = io.BytesIO()
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")  # in a name; a box is drawn
        figure.savefig(image, format=kind, dpi=150)
    return image.getvalue()


def json_bytes(document: object) -> bytes:
    return (json.dumps(document, indent=2, allow_nan=False) + "\n").encode()
