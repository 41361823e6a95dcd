"""A measurement's report: JSON, CSV, and one HTML page that needs nothing else to open."""

from pathlib import Path
from typing import TYPE_CHECKING, Any

from sfclab.report.folder import json_bytes, write_files

if TYPE_CHECKING:
    from topologies.network import Network

__all__ = ["FILES", "write_report"]

FILES = ("report.json", "report.csv", "report.html")


def write_report(document: dict[str, Any], network: "Network", title: str, folder: Path) -> Path:
    """`document` is `Measurement.document()`. Returns the page's path."""
    from sfclab.report.page import render_page
    from sfclab.report.spreadsheet import render_csv

    page = render_page(document, network, title).encode(errors="replace")
    return write_files(folder, FILES, [json_bytes(document), render_csv(document), page])
