"""Random networks and chains, with every key that decides which packets a chain takes."""

import random
from ipaddress import ip_address, ip_network
from itertools import permutations, product

import pytest

from controller_app.openflow.rules import ARP
from tests.controller_app.fakes import TAP, FakeNetwork
from tests.samples import chain, ids, on

ROUTES = ["0.0.0.0/0", "172.16.0.0/12", "172.20.0.0/16", "10.0.0.0/8"]
FAR = ["8.8.8.8", "172.17.0.1", "172.20.0.1", "10.200.0.1"]
TYPES = ["firewall", "nat", "ids", "monitor", "tap"]


def random_network(rng):
    names = [f"n{index}" for index in range(rng.randint(1, 6))]
    ends = {(rng.choice(names[:index]), names[index]) for index in range(1, len(names))}
    ends |= {tuple(sorted(rng.sample(names, 2))) for _ in range(len(names) - 1)}
    nodes = [*names, *rng.choices(names, k=3)]
    hosts = [
        {"name": f"h{n}", "node": node, "ip": [f"10.{k}.0.{n}" for k in range(rng.randint(1, 2))]}
        for n, node in enumerate(nodes, start=1)
    ]
    for prefix in rng.sample(ROUTES, rng.randint(0, 3)):
        rng.choice(hosts).setdefault("routes", []).append(prefix)
    return {
        "network": {
            "defaults": {"server": {"cpu": 1000}, "link": {"bandwidth_mbps": 1e5}},
            "nodes": [{"name": name} for name in names],
            "links": [{"a": a, "b": b, "delay_ms": rng.randint(0, 2)} for a, b in sorted(ends)],
            "hosts": hosts,
            "unchained": rng.choice(["forward", "forward", "drop"]),
            "protection": rng.choice(["none", "link"]),
            "shared_instances": [{"type": "monitor", "capacity_mbps": 1e4}] * rng.randint(0, 1),
        }
    }


def random_chain(rng, net, number):
    nodes, hosts = list(net.tables), [host.name for host in net.network.hosts]
    functions = [on(rng.choice(nodes), kind) for kind in rng.choices(TYPES, k=rng.randint(0, 4))]
    destination = rng.choice([*nodes, *hosts])
    others = [host.name for host in net.network.hosts if destination not in (host.name, host.node)]
    sources = [rng.choice(nodes), rng.choice(hosts), rng.sample(nodes, min(len(nodes), 2))]
    sources += ["*", rng.sample(others, min(len(others), 3))] if others else []
    if rng.random() < 0.25:
        at_destination = [name for name in hosts if name not in others]
        config = {"virtual_address": f"192.0.2.{number + 1}", "backends": at_destination}
        balancer = on(rng.choice(nodes), "load-balancer", config=config)
        functions.insert(rng.randint(0, len(functions)), balancer)
    return chain(
        f"c{number}",
        functions,
        source=rng.choice(sources),
        destination=destination,
        symmetric=rng.random() < 0.6,
        priority=rng.randint(0, 1),
        match={"protocol": "tcp", "dst_port": 1000 + number, "src_port": "32768-49151"},
    )


def owner(net, address):
    """The host that an address leads to, by the longest prefix."""
    listed = [
        (ip_network(each), host.name)
        for host in net.network.hosts
        for each in (*host.addresses, *host.routes)
    ]
    found = [(prefix.prefixlen, name) for prefix, name in listed if ip_address(address) in prefix]
    return max(found, default=(0, None))[1]


def hosts_named(net, names, destination=None):
    names = [names] if isinstance(names, str) else names
    if names == ["*"]:
        return [h for h in net.network.hosts if destination not in (h.name, h.node)]
    return [h for name in names for h in net.network.hosts if name in (h.name, h.node)]


def walk_of(row, host):
    """Its switches: one again after each function that is no tap."""
    entries = [row["segments"][0], *row.get("branches", ())]
    sources = [each["source"] for each in row.get("sources", ())]
    own = next((i for i, name in enumerate(sources) if name in (host.name, host.node)), 0)
    walk = list(entries[own])
    for instance, path in zip(row["instances"], row["segments"][1:], strict=True):
        walk += path[instance["type"] == "tap" :]
    return walk


def check_connection(net, row, source, address, *, src=None):
    request, port = row["request"], row["request"]["match"]["dst_port"]
    client, passed = src or str(source.ip), ids(row)
    there = net.send(source.name, address, dst_port=port, ipv4_src=client)
    assert (there.instances, there.switches) == (passed, walk_of(row, source))
    server = net.network.host_named[there.host]
    assert (there.host, there.packet["eth_dst"]) == (
        owner(net, there.packet["ipv4_dst"]),
        server.mac,
    )
    assert server in hosts_named(net, request["destination"])
    if server == source:
        return

    error = net.send_error(server.name, there.packet)
    assert (error.host, error.packet["quoted"]["ipv4_src"]) == (source.name, client)
    assert error.packet["ipv4_dst"] == client
    if request["symmetric"]:
        seen = {"ipv4_src": there.packet["ipv4_dst"]}
        back = net.send(server.name, there.packet["ipv4_src"], "tcp", port, 40000, **seen)
        assert (back.host, back.instances) == (source.name, passed[::-1])
        assert (back.switches, back.packet["ipv4_dst"]) == (there.switches[::-1], client)
        assert back.packet["ipv4_src"] == address
        assert error.instances in ([], passed[::-1])


@pytest.mark.parametrize("seed", range(60))
def test_chains_take_just_their_packets_by_their_placed_route_and_leave_nothing(seed):
    rng = random.Random(seed)
    net = FakeNetwork(random_network(rng), catalogue=TAP)
    hosts, empty = net.network.hosts, net.snapshot()
    rows = [net.submit(random_chain(rng, net, number)) for number in range(4)]
    addresses = [*(str(each) for host in hosts for each in host.addresses), *FAR]
    forwards = net.network.unchained == "forward"

    for row in rows:
        request = row["request"]
        senders = hosts_named(net, request["source"], request["destination"])
        receivers = {host.name for host in hosts_named(net, request["destination"])}
        virtual = [each["virtual_address"] for each in row["instances"] if each["virtual_address"]]
        for host, address in product(hosts, [*rng.sample(addresses, 4), *virtual]):
            if host in senders and (
                address in virtual if virtual else owner(net, address) in receivers
            ):
                behind = [each for each in FAR if owner(net, each) == host.name]
                check_connection(net, row, host, address, src=rng.choice([None, *behind]))
            elif owner(net, address) != host.name:
                plain = net.send(host.name, address, dst_port=request["match"]["dst_port"])
                assert (plain.host, plain.instances) == (
                    owner(net, address) if forwards else None,
                    [],
                )
        for host, name in product(senders, () if virtual else receivers):
            check_connection(net, row, host, str(net.network.host_named[name].addresses[-1]))
            fragment = net.send(host.name, name, src_port=0, dst_port=0)
            assert fragment.host is None

    for source, destination in permutations(hosts, 2):
        plain = net.send(source.name, destination.name, "udp")
        assert (plain.host, plain.instances) == (destination.name if forwards else None, [])
        assert len(set(plain.switches)) == len(plain.switches)
        request = {"eth_type": ARP, "arp_op": 1, "arp_tpa": str(destination.ip)}
        assert net.trace(source.name, request).host == destination.name

    for row in rng.sample(rows, len(rows)):
        net.controller.delete(row["name"])
    assert net.snapshot() == empty
