"""The frames that have passed an instance's two interfaces."""

from controller_app.functions.driver import INSIDE, OUTSIDE
from controller_app.functions.linux.namespaces import read_proc

# The prefix of a direction's counters, by the port at which it enters.
DIRECTIONS = {INSIDE: "", OUTSIDE: "reverse_"}


def port_counters() -> dict[str, int]:
    """Of the thread's network namespace."""
    lines = read_proc("/proc/thread-self/net/dev").splitlines()[2:]
    rows = {name.strip(): row.split() for name, _, row in (line.partition(":") for line in lines)}
    if not rows.keys() >= DIRECTIONS.keys():
        raise OSError(f"it no longer has the interfaces {INSIDE} and {OUTSIDE}")
    counters = {}
    for port, onward in ((INSIDE, OUTSIDE), (OUTSIDE, INSIDE)):
        names = ("bytes_in", "packets_in", "bytes_out", "packets_out")
        for name, figure in zip(names, rows[port][0:2] + rows[onward][8:10], strict=True):
            counters[DIRECTIONS[port] + name] = int(figure)
    return counters
