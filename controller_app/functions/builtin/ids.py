"""The `ids` function: passes frames between two interfaces and looks for signatures in payloads.

It is run as a script, with these arguments: a file with the machine code of its loop, which is in
`ids_loop`; its action; and its signatures, in hexadecimal. A testbed may run dozens, so it imports
little. It takes 3 MB, where numba would take sixty, and `socket` and `json` half as much again.
"""

import _socket
import ctypes
import mmap
import os
import struct
import sys

BATCH, FRAME_BYTES = 32, 2**16
# The loop's one argument is a table of 64-bit words, with its parts at these indexes.
POLL, RECVMMSG, SENDMMSG, MEMMEM = range(4)  # addresses in the C library
DROPS, SIGNATURE_COUNT, ALERTS, PENDING, TURN = range(4, 9)
PORTS = 9  # two `pollfd`
INBOX = PORTS + 2  # `BATCH` of `mmsghdr`, each of 8 words
OUTBOX = INBOX + 8 * BATCH
IN_VECTORS = OUTBOX + 8 * BATCH  # `BATCH` of `iovec`: an address and a length
OUT_VECTORS = IN_VECTORS + 2 * BATCH
SIGNATURES = OUT_VECTORS + 2 * BATCH  # an `iovec` for each

_ALL_PROTOCOLS, _READABLE = 0x0003, 0x1


def _open(interface: str) -> _socket.socket:
    port = _socket.socket(_socket.AF_PACKET, _socket.SOCK_RAW, 0)
    port.setsockopt(_socket.SOL_SOCKET, _socket.SO_RCVBUF, 4 * 2**20)
    port.bind((interface, _ALL_PROTOCOLS))
    return port


def _publish(alerts: int, *, dropping: bool) -> None:
    path = os.environ["SFCLAB_COUNTERS"]
    with open(f"{path}.new", "w") as file:
        file.write(f'{{"alerts": {alerts}, "dropped": {alerts * dropping}}}')
    os.replace(f"{path}.new", path)


def _address(memory: mmap.mmap) -> int:
    return ctypes.addressof(ctypes.c_char.from_buffer(memory))


def _load(path: str) -> mmap.mmap:
    with open(path, "rb") as file:
        code = file.read()
    memory = mmap.mmap(-1, len(code), mmap.MAP_PRIVATE)
    memory.write(code)
    start, runnable = ctypes.c_void_p(_address(memory)), mmap.PROT_READ | mmap.PROT_EXEC
    if ctypes.CDLL(None, use_errno=True).mprotect(start, len(code), runnable):
        raise OSError(ctypes.get_errno(), "cannot run compiled code")
    return memory


def screen(ports: list[_socket.socket], action: str, sought: list[bytes], loop: int) -> None:
    """For ever. `loop` is the address of `ids_loop.pass_frames`."""
    libc, dropping = ctypes.CDLL(None), action == "drop"
    signatures = [ctypes.create_string_buffer(each) for each in sought]
    frames = mmap.mmap(-1, BATCH * FRAME_BYTES, mmap.MAP_PRIVATE)
    table = (ctypes.c_int64 * (SIGNATURES + 2 * len(signatures)))()
    for index, name in enumerate(("poll", "recvmmsg", "sendmmsg", "memmem")):
        table[POLL + index] = ctypes.cast(libc[name], ctypes.c_void_p).value or 0
    table[DROPS], table[SIGNATURE_COUNT] = dropping, len(signatures)
    for index, port in enumerate(ports):
        struct.pack_into("ih", table, 8 * (PORTS + index), port.fileno(), _READABLE)
    for row in range(BATCH):
        for headers, vectors in ((INBOX, IN_VECTORS), (OUTBOX, OUT_VECTORS)):
            table[headers + 8 * row + 2] = ctypes.addressof(table) + 8 * (vectors + 2 * row)
            table[headers + 8 * row + 3] = 1
        table[IN_VECTORS + 2 * row] = _address(frames) + row * FRAME_BYTES
        table[IN_VECTORS + 2 * row + 1] = FRAME_BYTES
    for index, signature in enumerate(signatures):
        table[SIGNATURES + 2 * index] = ctypes.addressof(signature)
        table[SIGNATURES + 2 * index + 1] = len(signature) - 1

    pass_frames = ctypes.CFUNCTYPE(None, ctypes.c_void_p)(loop)
    _publish(0, dropping=dropping)
    print("ready", flush=True)
    while True:
        pass_frames(table)
        _publish(table[ALERTS], dropping=dropping)


def main(loop: int = 0) -> None:
    """`loop` is the address of code to run in place of the file's."""
    path, action, *signatures = sys.argv[1:]
    if not loop:
        code = _load(path)
        loop = _address(code)
    ports = [_open(os.environ["SFCLAB_INSIDE"]), _open(os.environ["SFCLAB_OUTSIDE"])]
    screen(ports, action, list(map(bytes.fromhex, signatures)), loop)


if __name__ == "__main__":
    main()
