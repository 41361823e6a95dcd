"""A custom function that behaves, or misbehaves, as its config says."""

import json
import mmap
import os
import select
import signal
import socket
import struct
import sys
import time

CONFIG = json.loads(os.environ["SFCLAB_CONFIG"])
SOL_PACKET, RX_RING, SO_TIMESTAMP, SLOT_BYTES, SLOTS = 263, 5, 29, 4096, 16


class Port(socket.socket):
    def __init__(self, side):
        super().__init__(socket.AF_PACKET, socket.SOCK_RAW)
        self.setsockopt(socket.SOL_SOCKET, SO_TIMESTAMP, CONFIG.get("stamped", False))
        if CONFIG.get("ring"):
            self.setsockopt(SOL_PACKET, RX_RING, struct.pack("4I", *[SLOT_BYTES, SLOTS] * 2))
            self.ring, self.at = mmap.mmap(self.fileno(), SLOT_BYTES * SLOTS), 0
        self.bind((os.environ[f"SFCLAB_{side}"], 3))

    def take(self):
        if not CONFIG.get("ring"):
            return self.recv(65535)
        _, _, length, start = struct.unpack_from("LIIH", self.ring, self.at)
        frame = self.ring[self.at + start : self.at + start + length]
        struct.pack_into("L", self.ring, self.at, 0)
        self.at = (self.at + SLOT_BYTES) % len(self.ring)
        return frame


def daemonise(pid_file):
    if os.fork():
        os._exit(0)
    os.setsid()
    if os.fork():
        os._exit(0)
    with open(pid_file, "w") as file:
        print(os.getpid(), file=file)
    signal.signal(signal.SIGTERM, lambda *_: sys.exit(os.remove(pid_file)))


if __name__ == "__main__":
    if "daemon" in CONFIG:
        daemonise(CONFIG["daemon"])
    if CONFIG.get("helper"):
        os.posix_spawnp("sleep", ["sleep", "600"], os.environ)
    ports = [Port("INSIDE"), Port("OUTSIDE")]
    unread = CONFIG.get("unread_socket") and Port("INSIDE")
    print("up", flush=True)
    while True:
        for port in select.select(ports, [], [])[0]:
            frame = port.take()
            while b"wedge" in frame:
                if CONFIG["wedge"] == "sleep":
                    time.sleep(600)
            time.sleep(CONFIG.get("pause_s", 0))
            if not CONFIG.get("drop"):
                ports[port is ports[0]].send(frame)
