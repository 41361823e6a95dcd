"""The C library, as kernels call it. Every argument is a 64-bit integer, pointers too."""

from typing import Any

import numpy as np
from numba import types
from numba.extending import intrinsic

from placement.compiled import Array, inlined

MONOTONIC, REALTIME = 1, 0
DONT_WAIT, READABLE = 0x40, 0x1

TIMESPEC = np.dtype([("seconds", "i8"), ("nanoseconds", "i8")])
POLLFD = np.dtype([("fd", "i4"), ("events", "i2"), ("ready", "i2")])
IOVEC = np.dtype([("base", "i8"), ("length", "i8")])
MMSGHDR = np.dtype(
    [
        *[("name", "i8"), ("name_length", "i8"), ("vectors", "i8"), ("vector_count", "i8")],
        *[("control", "i8"), ("control_length", "i8"), ("flags", "i8"), ("length", "i8")],
    ]
)
SOCKADDR_LL = np.dtype(
    {"names": ["family", "index"], "formats": ["u2", "i4"], "offsets": [0, 4], "itemsize": 20}
)
# The control message of SO_TIMESTAMPNS.
STAMP = np.dtype([("length", "i8"), ("kind", "i8"), *TIMESPEC.descr])


def ring_slot(size: int) -> np.dtype[np.void]:
    """The start of a slot of `size` bytes in a packet ring: `tpacket2_hdr`, then `sockaddr_ll`."""
    fields = {"status": ("u4", 0), "length": ("u4", 4), "captured": ("u4", 8)}
    fields |= {"mac_offset": ("u2", 12), "seconds": ("u4", 16), "nanoseconds": ("u4", 20)}
    fields |= {"tag": ("u2", 24), "tag_type": ("u2", 26), "index": ("i4", 36)}
    names, (formats, offsets) = list(fields), zip(*fields.values(), strict=True)
    return np.dtype({"names": names, "formats": formats, "offsets": offsets, "itemsize": size})


def _function(name: str, arguments: int) -> Any:
    return types.ExternalFunction(name, types.int32(*[types.int64] * arguments))


clock_gettime = _function("clock_gettime", 2)
ppoll = _function("ppoll", 4)
read = _function("read", 3)
recvmmsg = _function("recvmmsg", 5)
sendmmsg = _function("sendmmsg", 4)
write = _function("write", 3)


def _fence(typing_context: object) -> Any:
    """Orders this core's accesses to a ring against those of the kernel on another."""

    def generate(context: Any, builder: Any, signature: object, arguments: object) -> Any:
        builder.fence("acq_rel")
        return context.get_dummy_value()

    return types.void(), generate


fence = intrinsic(_fence)


@inlined
def address(array: Array, index: int) -> int:
    """Of an element, or of a row."""
    return np.int64(array.ctypes.data) + index * array.strides[0]  # type: ignore[no-any-return]


@inlined
def clock_ns(clock: int, scratch: Array) -> int:
    clock_gettime(clock, address(scratch, 0))
    return scratch[0].seconds * 1_000_000_000 + scratch[0].nanoseconds  # type: ignore[no-any-return]


@inlined
def copy(target: Array, at: int, source: Array, start: int, count: int) -> None:
    """With unsigned indexes, this compiles to a vector loop."""
    for offset in range(count):
        target[np.uint64(at + offset)] = source[np.uint64(start + offset)]


@inlined
def read_big_endian(data: Array, at: int, count: int) -> int:
    value = 0
    for offset in range(count):
        value = value << 8 | np.int64(data[at + offset])  # type: ignore[assignment]
    return value


@inlined
def write_big_endian(data: Array, at: int, count: int, value: int) -> None:
    for offset in range(count):
        data[at + offset] = value >> 8 * (count - 1 - offset) & 0xFF
