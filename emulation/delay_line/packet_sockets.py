"""Linux's packet sockets, as the delay line, the probes and captures use them."""

import contextlib
import ctypes
import mmap
import socket
import struct
from collections.abc import Sequence

from emulation.delay_line.protocol import HEAD_BYTES, LOOPBACK, TRUNK, tag_of
from emulation.frames import MARK, MARK_AT

_ALL_PROTOCOLS = 0x0003
_SO_ATTACH_FILTER, _SO_SNDBUFFORCE, _SO_RCVBUFFORCE, SO_TIMESTAMPNS = 26, 32, 33, 35
SOL_PACKET, _RX_RING, _STATISTICS, AUXDATA, _VERSION, _TPACKET_V2 = 263, 5, 6, 8, 10, 1
_BUFFER_BYTES, _RING_BYTES, _BLOCK_BYTES = 2**24, 2**23, 2**16
# Beside the payload, a slot has the kernel's header, and the frame's own with up to three tags.
_SLOT_EXTRA_BYTES = 128

# Classic BPF. An instruction is a code, the jumps if true and if false, and an operand.
Instruction = tuple[int, int, int, int]
_LOAD_WORD, _IF_EQUAL, _RETURN = 0x20, 0x15, 0x06
_PACKET_TYPE, _INTERFACE, _TAG = (0xFFFFF000 + offset for offset in (4, 8, 44))
NOTHING = [(_RETURN, 0, 0, 0)]


def slot_bytes_for(mtu: int) -> int:
    return 1 << (mtu + _SLOT_EXTRA_BYTES).bit_length()


def open_ring(mtu: int) -> tuple[socket.socket, mmap.mmap, int]:
    """A socket on every interface of this namespace, its receive ring, and the size of a slot."""
    slot_bytes = slot_bytes_for(mtu)
    ring_bytes = _RING_BYTES * max(slot_bytes // 4096, 1)
    opened = socket.socket(socket.AF_PACKET, socket.SOCK_RAW, socket.htons(_ALL_PROTOCOLS))
    _enlarge(opened, _SO_SNDBUFFORCE)
    opened.setsockopt(SOL_PACKET, _VERSION, _TPACKET_V2)
    shape = _BLOCK_BYTES, ring_bytes // _BLOCK_BYTES, slot_bytes, ring_bytes // slot_bytes
    opened.setsockopt(SOL_PACKET, _RX_RING, struct.pack("4I", *shape))
    return opened, mmap.mmap(opened.fileno(), ring_bytes), slot_bytes


def open_on(
    interface: str, program: Sequence[Instruction], *, with_tags: bool = False
) -> socket.socket:
    """It gets the frames that the filter takes, each with the kernel's timestamp.

    With no `interface`, it listens on all.
    """
    protocol = 0 if interface else socket.htons(_ALL_PROTOCOLS)
    opened = socket.socket(socket.AF_PACKET, socket.SOCK_RAW, protocol)
    try:
        opened.setsockopt(socket.SOL_SOCKET, SO_TIMESTAMPNS, 1)
        _enlarge(opened, _SO_RCVBUFFORCE)
        _enlarge(opened, _SO_SNDBUFFORCE)
        opened.setsockopt(SOL_PACKET, AUXDATA, with_tags)
        if program:
            attach_filter(opened, program)
        if interface:
            opened.bind((interface, _ALL_PROTOCOLS))
        with contextlib.suppress(BlockingIOError):  # what came before the filter
            while not interface:
                opened.recv(1, socket.MSG_DONTWAIT)
    except BaseException:
        opened.close()
        raise
    return opened


def attach_filter(opened: socket.socket, program: Sequence[Instruction]) -> None:
    code = ctypes.create_string_buffer(b"".join(struct.pack("HBBI", *each) for each in program))
    pointer = struct.pack("HP", len(program), ctypes.addressof(code))
    opened.setsockopt(socket.SOL_SOCKET, _SO_ATTACH_FILTER, pointer)


def arriving_probes() -> list[Instruction]:
    """A filter that takes the head of each."""
    mark = int.from_bytes(MARK[:4], "big")
    return [
        (_LOAD_WORD, 0, 0, _PACKET_TYPE),
        (_IF_EQUAL, 5, 0, socket.PACKET_OUTGOING),
        (_LOAD_WORD, 0, 0, MARK_AT[4]),
        (_IF_EQUAL, 2, 0, mark),
        (_LOAD_WORD, 0, 0, MARK_AT[6]),
        (_IF_EQUAL, 0, 1, mark),
        (_RETURN, 0, 0, HEAD_BYTES),
        (_RETURN, 0, 0, 0),
    ]


def of_trunk_port(number: int) -> list[Instruction]:
    """A filter for the delay line's namespace, where a port's frames arrive with its tag.

    Those from its switch come by the trunk. Those to it are the line's copies on the loopback.
    """
    return [
        (_LOAD_WORD, 0, 0, _PACKET_TYPE),
        (_IF_EQUAL, 6, 0, socket.PACKET_OUTGOING),
        (_LOAD_WORD, 0, 0, _INTERFACE),
        (_IF_EQUAL, 1, 0, TRUNK),
        (_IF_EQUAL, 0, 3, LOOPBACK),
        (_LOAD_WORD, 0, 0, _TAG),
        (_IF_EQUAL, 0, 1, tag_of(number)),
        (_RETURN, 0, 0, 2**16),
        (_RETURN, 0, 0, 0),
    ]


def dropped_frames(opened: socket.socket) -> int:
    """Those that found its buffer full, since it was last asked."""
    return int(struct.unpack("II", opened.getsockopt(SOL_PACKET, _STATISTICS, 8))[1])


def _enlarge(opened: socket.socket, option: int) -> None:
    with contextlib.suppress(PermissionError):  # in a user namespace
        opened.setsockopt(socket.SOL_SOCKET, option, _BUFFER_BYTES)
