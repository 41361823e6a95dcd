"""The `ids` function: passes frames between two interfaces and looks for signatures in payloads.

It is run as a script, in the way of an operator's own type, and imports the standard library only
so that it starts quickly. Each packet is searched alone: streams and fragments are not rebuilt.
"""

import contextlib
import json
import os
import select
import socket

_ALL_PROTOCOLS = 0x0003
_IPV4, _IPV6 = b"\x08\x00", b"\x86\xdd"
_ETHERNET_BYTES = 14
_TCP, _UDP, _ICMP, _ICMPV6 = 6, 17, 1, 58


def payload(frame: bytes) -> bytes:
    """What follows the transport header. Where that cannot be found, all after the IP header."""
    packet, protocol = frame[_ETHERNET_BYTES:], None
    if frame[12:14] == _IPV6 and len(packet) >= 40:
        body, protocol = packet[40 : 40 + int.from_bytes(packet[4:6], "big")], packet[6]
    elif frame[12:14] == _IPV4 and len(packet) >= 20:
        body = packet[(packet[0] & 0x0F) * 4 : int.from_bytes(packet[2:4], "big")]
        if not int.from_bytes(packet[6:8], "big") & 0x1FFF:  # a later fragment has no such header
            protocol = packet[9]
    else:
        return b""
    if protocol == _TCP and len(body) >= 20:
        return body[(body[12] >> 4) * 4 :]
    return body[8:] if protocol in (_UDP, _ICMP, _ICMPV6) else body


def _open(interface: str) -> socket.socket:
    port = socket.socket(socket.AF_PACKET, socket.SOCK_RAW, 0)
    port.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 4 * 2**20)
    port.bind((interface, _ALL_PROTOCOLS))
    return port


def _publish(counters: dict[str, int]) -> None:
    path = os.environ["SFCLAB_COUNTERS"]
    with open(f"{path}.new", "w") as file:
        json.dump(counters, file)
    os.replace(f"{path}.new", path)


def main() -> None:
    config = json.loads(os.environ["SFCLAB_CONFIG"])
    signatures = [signature.encode() for signature in config["signature"]]
    inside, outside = _open(os.environ["SFCLAB_INSIDE"]), _open(os.environ["SFCLAB_OUTSIDE"])
    counters = {"alerts": 0, "dropped": 0}
    _publish(counters)
    print("ready", flush=True)
    while True:
        for port in select.select([inside, outside], [], [])[0]:
            frame = port.recv(65535)
            data = payload(frame)
            if any(signature in data for signature in signatures):
                counters["alerts"] += 1
                counters["dropped"] += config["action"] == "drop"
                _publish(counters)
                if config["action"] == "drop":
                    continue
            with contextlib.suppress(OSError):  # a full queue loses the frame, as a wire would
                (outside if port is inside else inside).send(frame)


if __name__ == "__main__":
    main()
