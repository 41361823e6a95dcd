"""Ordinary sockets and commands inside the testbed's hosts."""

import os
import socket
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from pathlib import Path


def open_socket(testbed, host, kind, port=0, timeout_s=10):
    with testbed.hosts[host].namespace.entered():
        opened = socket.socket(socket.AF_INET, kind)
    opened.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
    opened.settimeout(timeout_s)
    opened.bind(("", port))
    return opened


def address(testbed, host):
    return testbed.hosts[host].IP()


def tcp_echo(testbed, source, destination, port, data, timeout_s=10):
    """Returns what came back, and the address that the server saw."""

    def echo():
        connection, (peer, _) = server.accept()
        with connection, connection.makefile("rb") as stream:
            connection.settimeout(timeout_s)
            connection.sendall(stream.read())
        return peer

    with (
        open_socket(testbed, destination, socket.SOCK_STREAM, port, timeout_s) as server,
        open_socket(testbed, source, socket.SOCK_STREAM, 0, timeout_s) as client,
        ThreadPoolExecutor() as pool,
    ):
        server.listen()
        served = pool.submit(echo)
        client.connect((address(testbed, destination), port))
        client.sendall(data)
        client.shutdown(socket.SHUT_WR)
        with client.makefile("rb") as stream:
            return stream.read(), served.result()


def udp_delivered(testbed, source, destination, port, datagrams, gap_s=0.002, *, due=0):
    """Those that arrive before the network has been quiet for a while.

    The first `due` are awaited for longer, since a busy machine can stall the testbed.
    """
    with (
        open_socket(testbed, destination, socket.SOCK_DGRAM, port) as server,
        open_socket(testbed, source, socket.SOCK_DGRAM) as client,
    ):
        server.setsockopt(socket.SOL_SOCKET, 33, 2**23)  # SO_RCVBUFFORCE
        for datagram in datagrams:
            client.sendto(datagram, (address(testbed, destination), port))
            time.sleep(gap_s)
        arrived = []
        try:
            while True:
                server.settimeout(10 if len(arrived) < due else 0.7)
                arrived.append(server.recv(65535))
        except TimeoutError:
            return arrived


@contextmanager
def streaming(testbed, source, destination, port):
    """500 datagrams a second, for two minutes at most. Yields the numbers sent and arrived."""
    sent, arrived, stop = [], [], threading.Event()

    def send():
        started = time.monotonic()
        while len(sent) < 60_000 and not stop.wait(started + len(sent) / 500 - time.monotonic()):
            client.sendto(b"%d" % len(sent), (address(testbed, destination), port))
            sent.append(len(sent))

    def receive():
        while True:
            try:
                arrived.append(int(server.recv(100)))
            except TimeoutError:
                if stop.is_set():
                    return

    assert udp_delivered(testbed, source, destination, port, [b"arp"], due=1) == [b"arp"]
    with (
        open_socket(testbed, destination, socket.SOCK_DGRAM, port, timeout_s=1) as server,
        open_socket(testbed, source, socket.SOCK_DGRAM) as client,
        ThreadPoolExecutor() as pool,
    ):
        server.setsockopt(socket.SOL_SOCKET, 33, 2**23)
        tasks = pool.submit(send), pool.submit(receive)
        try:
            yield sent, arrived
        finally:
            stop.set()
        for task in tasks:
            task.result()


def pings(testbed, source, destination, *options, wait_s=5):
    argv = ["ping", "-c", "1", "-W", str(wait_s), *options, address(testbed, destination)]
    return testbed.hosts[source].pexec(argv)[2] == 0


def eventually(condition, timeout_s=30):
    deadline = time.monotonic() + timeout_s
    while not condition():
        if time.monotonic() > deadline:
            return False
        time.sleep(0.05)
    return True


def descendants(root=None):
    """The live processes below `root`, with their command lines."""
    parents, commands = {}, {}
    for folder in Path("/proc").glob("[0-9]*"):
        try:
            state, parent = (folder / "stat").read_text().rpartition(")")[2].split()[:2]
            commands[int(folder.name)] = (folder / "cmdline").read_text().replace("\0", " ")
        except OSError:
            continue
        if state != "Z":
            parents[int(folder.name)] = int(parent)
    found, level = {}, {root or os.getpid()}
    while level := {pid for pid, parent in parents.items() if parent in level}:
        found |= {pid: commands[pid] for pid in level}
    return found


def is_alive(pid):
    try:
        return Path(f"/proc/{pid}/stat").read_text().rpartition(")")[2].split()[0] != "Z"
    except OSError:
        return False
