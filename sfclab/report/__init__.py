"""A measurement's report: JSON, CSV, and one HTML page that needs nothing else to open."""

import os
from pathlib import Path
from typing import TYPE_CHECKING, Any

from topologies.errors import InputError

if TYPE_CHECKING:
    from topologies.network import Network

__all__ = ["check_folder", "write_report"]

_FILES = ("report.json", "report.csv", "report.html")


def check_folder(folder: Path) -> None:
    """Find out before a long run, and without making anything, whether its report can be kept."""
    existing = next(path for path in (folder, *folder.absolute().parents) if os.path.lexists(path))
    if not os.path.isdir(existing):
        raise InputError("--out", f"{existing} is not a folder")
    if not os.access(existing, os.W_OK | os.X_OK):
        raise InputError("--out", f"{existing} cannot be written to")
    for name in _FILES:
        if os.path.isdir(folder / name):
            raise InputError("--out", f"{folder / name} is a folder")


def write_report(document: dict[str, Any], network: "Network", title: str, folder: Path) -> Path:
    """`document` is `Measurement.document()`. Returns the page's path."""
    import json

    from sfclab.report.page import render_page
    from sfclab.report.spreadsheet import render_csv

    texts = (
        json.dumps(document, indent=2, allow_nan=False) + "\n",
        render_csv(document),
        render_page(document, network, title),
    )
    try:
        folder.mkdir(parents=True, exist_ok=True)
        for name, text in zip(_FILES, texts, strict=True):
            (folder / name).write_bytes(text.encode(errors="replace"))
    except OSError as error:
        raise InputError("--out", f"cannot write {error.filename}: {error.strerror}") from None
    return folder / _FILES[-1]
