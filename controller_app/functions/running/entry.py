"""How root, on an instance's own server, gets into its network namespace.

The runner leaves a note in its run folder, which only root can read. So neither the API nor the
agent's protocol has a part in running a command.
"""

import contextlib
import json
import os
from collections.abc import Mapping
from pathlib import Path
from typing import NamedTuple

from controller_app.functions.linux.namespaces import Namespace
from controller_app.functions.linux.sandbox import own_run_folders
from controller_app.functions.running.folders import Folder

_NOTE = "entry.json"


class Entry(NamedTuple):
    namespace: Namespace
    variables: dict[str, str]  # those that its own command gets


def publish_entry(folder: Folder, namespace: Namespace, variables: Mapping[str, str]) -> None:
    note = {"path": namespace.path, "inode": namespace.inode, "variables": variables}
    (folder.private / _NOTE).write_text(json.dumps(note))


def withdraw_entry(folder: Folder) -> None:
    (folder.private / _NOTE).unlink(missing_ok=True)


def find_entry(instance_id: str) -> Entry | None:
    """None unless the instance runs on this machine."""
    for run_folder in own_run_folders():
        for path in run_folder.glob(f"*/*/{_NOTE}"):
            if path.parent.name.partition("-")[0] == instance_id and (entry := _opened(path)):
                return entry
    return None


def _opened(path: Path) -> Entry | None:
    """The note may be about to go, and its file descriptor be another's already."""
    with contextlib.suppress(OSError, ValueError):
        note = json.loads(path.read_text())
        if os.stat(note["path"]).st_ino == note["inode"]:
            namespace = Namespace(note["path"])
            if namespace.inode == note["inode"]:
                return Entry(namespace, note["variables"])
            namespace.close()
    return None
