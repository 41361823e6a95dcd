"""Makes a function's namespace a router between its two ports.

Everything here is called inside that namespace.
"""

from ipaddress import IPv4Address

from controller_app.functions.builtin.configs import checked_balancing
from controller_app.functions.builtin.rulesets import MARKS, TABLE, take_frames
from controller_app.functions.driver import INSIDE, OUTSIDE, Instance
from controller_app.functions.linux import netlink
from controller_app.functions.linux.namespaces import (
    Popen,
    has_ipv6,
    run_command,
    run_ip,
    set_sysctls,
)

# The sources of its ICMP errors: the dummy address of RFC 7600, and a unique local one.
_HOP_ADDRESS, _HOP_ADDRESS_6 = "192.0.0.8", "fd5f:c0::1"
# The next hop need not exist: the chain's last switch addresses the frame to its host.
_NEXT_HOP, _NEXT_HOP_6, _NEXT_MAC = "169.254.0.1", "fe80::1", "02:5f:c0:00:00:02"
_TABLES = {OUTSIDE: 1, INSIDE: 2}  # each leads out of one port
_IPV4 = {
    "ipv4/ip_forward": 1,
    "ipv4/fwmark_reflect": 1,
    # The errors of a later function in the chain come from this one's own hop address.
    "ipv4/conf/all/accept_local": 1,
    # The limit for each peer would lose a traceroute's answers. The overall limit stays.
    "ipv4/icmp_ratelimit": 0,
}
_IPV6 = {"ipv6/conf/all/forwarding": 1, "ipv6/fwmark_reflect": 1, "ipv6/icmp/ratelimit": 0} | {
    f"ipv6/conf/{port}/{key}": value
    for port in ("lo", INSIDE, OUTSIDE)
    for key, value in (("addr_gen_mode", 1), ("disable_ipv6", 0))  # with no link-local address
}


def set_up_routing(popen: Popen, instance: Instance) -> None:
    """Whatever comes in by one port is routed out of the other, once `accept_frames` is called.

    Only a command has sockets, so a built-in function does not own the addresses that it uses.
    """
    stated = (instance.virtual_address, instance.source_address)
    virtual, source = (IPv4Address(each) if each and instance.program else None for each in stated)
    # Without multicast, IPv6 announces no groups into the chain.
    script = "link set lo up\n" + "".join(f"link set {port} multicast off\n" for port in _TABLES)
    script += _routes(_NEXT_HOP)
    for address in filter(None, (virtual, _HOP_ADDRESS)):
        script += f"address add {address}/32 dev {INSIDE}\n"
        script += f"rule add priority 32002 from {address} table {_TABLES[INSIDE]}\n"
    if source:
        script += f"address add {source}/32 dev {OUTSIDE}\n"
        script += f"rule add priority 32002 from {source} table {_TABLES[OUTSIDE]}\n"
        for onward in checked_balancing(instance.config)[1] if virtual else ["default"]:
            script += f"route add {onward} via {_NEXT_HOP} dev {OUTSIDE} onlink src {source}\n"
    if virtual:  # for the replies of a UDP socket that is bound to no address
        script += f"route add default via {_NEXT_HOP} dev {INSIDE} onlink src {virtual}\n"
    set_sysctls(_IPV4)
    run_ip(popen, script)
    if not any(stated) and has_ipv6():
        set_sysctls(_IPV6)
        run_ip(popen, f"address add {_HOP_ADDRESS_6}/128 dev lo\n{_routes(_NEXT_HOP_6)}", "-6")


def accept_frames(popen: Popen) -> None:
    run_command(popen, ["nft", "--file", "-"], take_frames())


def accepts_frames() -> bool:
    """Not after a `flush ruleset`, with which most rule files begin."""
    return TABLE in netlink.table_names()


def _routes(next_hop: str) -> str:
    """An ICMP error takes its mark from the packet that caused it, and so goes back that way."""
    return "".join(
        f"neighbour add {next_hop} lladdr {_NEXT_MAC} dev {port} nud permanent\n"
        f"route add default via {next_hop} dev {port} onlink table {_TABLES[port]}\n"
        f"rule add priority 32000 iif {other} table {_TABLES[port]}\n"
        f"rule add priority 32001 fwmark {MARKS[port]}/{MARKS[port]} table {_TABLES[port]}\n"
        for port, other in ((INSIDE, OUTSIDE), (OUTSIDE, INSIDE))
    )
