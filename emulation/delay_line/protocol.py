"""What the delay line and its callers both know. Importing this does not import numba.

A call is one message with file descriptors: a file that holds the request as JSON, a pipe, and any
that the call needs. The reply replaces the request in the file, and a byte in the pipe says so.
"""

import hashlib
import json
import os
from typing import Any

import numpy as np

# A port's number is the index of its interface in the delay line's namespace. If the port is on the
# trunk, it is 14 bits of an 802.1ad tag instead: 12 of VLAN id, and 2 of priority above them.
LOOPBACK, TRUNK = 1, 32  # lower indexes are left to the kernel's own devices
PORTS = range(TRUNK + 1, 2**14)
# How many single probes can be under way at once.
MOST_PROBES = 16
# Of each probe, this much is given to the generator and kept by the receiver. The rest is zeros.
HEAD_BYTES = 128
# The two directions of a host's own link, as bits. A stream of probes may skip either.
FROM_HOST, TO_HOST = 1, 2

# Where a probe was last seen: going into a `switch` or a `function`, `held` by the delay line,
# `dropped` by a full queue, `lost` to a link's declared loss, or `ended` after its last segment.
FATES = ("switch", "function", "held", "dropped", "lost", "ended")

# What became of one frame of a load. Times are the machine's, and the latency is NaN if it is lost.
OUTCOME = np.dtype(
    [
        *[("stream", "i4"), ("fate", "i4"), ("path", "i8")],
        *[("latency_s", "f8"), ("held_s", "f8"), ("late_s", "f8")],
    ]
)


def tag_of(port: int) -> int:
    return port >> 12 << 13 | port & 0xFFF


def lane_seed(seed: int, interface: str) -> int:
    """Each direction of a link draws its own numbers, so traffic elsewhere does not change them."""
    return int.from_bytes(hashlib.sha256(f"{seed} {interface}".encode()).digest()[:7], "big")


def write_message(file: int, message: object) -> None:
    data = json.dumps(message).encode()
    os.ftruncate(file, len(data))
    os.pwrite(file, data, 0)


def read_message(file: int) -> Any:
    return json.loads(os.pread(file, os.fstat(file).st_size, 0))
