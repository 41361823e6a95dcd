"""The only module that imports the OpenFlow framework: Ryu if that is loaded, and else os-ken.

Ryu, and os-ken before version 4, run on eventlet. It makes every thread a coroutine, so one that
computes would stop all the others, and must be offloaded to a real thread.
"""

import sys
from collections.abc import Callable
from typing import Any

if "ryu.lib.hub" in sys.modules:
    from ryu.base.app_manager import AppManager
    from ryu.base.app_manager import RyuApp as App
    from ryu.controller import handler, ofp_event
    from ryu.controller.controller import Datapath
    from ryu.controller.ofp_handler import OFPHandler
    from ryu.lib.packet import arp, ethernet, icmpv6, ipv6, lldp, packet
    from ryu.ofproto import ofproto_v1_3 as ofp
    from ryu.ofproto import ofproto_v1_3_parser as parser
else:
    from os_ken.base.app_manager import AppManager
    from os_ken.base.app_manager import OSKenApp as App
    from os_ken.controller import handler, ofp_event
    from os_ken.controller.controller import Datapath
    from os_ken.controller.ofp_handler import OFPHandler
    from os_ken.lib.packet import arp, ethernet, icmpv6, ipv6, lldp, packet
    from os_ken.ofproto import ofproto_v1_3 as ofp
    from os_ken.ofproto import ofproto_v1_3_parser as parser

NAME = App.__module__.partition(".")[0].replace("_", "-")


def build_frame(destination: str, source: str, eth_type: int, *headers: Any) -> bytes:
    """An Ethernet frame of these `lib.packet` headers, with lengths and checksums filled in."""
    frame = packet.Packet(protocols=[ethernet.ethernet(destination, source, eth_type), *headers])
    frame.serialize()
    return bytes(frame.data)


def offload(work: Callable[[], Any]) -> Any:
    if "eventlet" in sys.modules:
        from eventlet import patcher, tpool

        if patcher.is_monkey_patched("thread"):
            return tpool.execute(work)
    return work()
