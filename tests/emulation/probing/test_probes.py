from dataclasses import replace
from ipaddress import IPv4Address

import pytest
from os_ken.lib.packet import ipv4, packet, packet_utils

from emulation.frames import MARK, Header, build_probe, reply_header
from emulation.probing.calibration import Effort, Observation, effort, fit, observe
from emulation.probing.calibration_chains import calibration_chains
from emulation.probing.headers import NoLeaseError, candidate_flows
from emulation.probing.probes import Probe
from sfclab import load_scenario
from tests.samples import chain, ring

MAC = "02:00:00:00:00:01"


@pytest.mark.parametrize("size", [10, 71, 1000])
@pytest.mark.parametrize("protocol", ["tcp", "udp", "icmp"])
def test_a_probe_is_a_valid_packet(protocol, size):
    header = Header(protocol, IPv4Address("10.0.0.1"), IPv4Address("10.0.0.2"), 5, 6, dscp=46)
    probe = build_probe(header, MAC, MAC, size)
    frame = probe.frame
    ip = packet.Packet(frame).get_protocol(ipv4.ipv4)
    assert (len(frame), ip.total_length, ip.tos >> 2) == (max(size, 70), len(frame) - 14, 46)
    assert packet_utils.checksum(frame[14:34]) == 0
    if protocol == "icmp":
        assert packet_utils.checksum(frame[34:]) == 0
    else:
        assert packet_utils.checksum_ip(ip, len(frame) - 34, frame[34:]) == 0
    assert frame[probe.number_at - 8 : probe.number_at + 8] == MARK + bytes(8)


def flows(hosts=(), virtual_address=None, **keys):
    scenario = load_scenario(
        ring(**{"hosts": hosts} if hosts else {}) | {"chains": [chain(**keys)]}
    )
    network, (request,) = scenario.network, scenario.chains
    return candidate_flows(network, request, request.ends(network).sources[0], virtual_address)


def test_headers_stay_within_the_match_and_try_what_a_firewall_allows():
    firewall = {"type": "firewall", "config": {"allow": [{"protocol": "tcp", "dst_port": 8443}]}}
    match = {"protocol": "tcp", "dst_port": "8000-9000", "src": "192.168.0.0/24", "dscp": 10}
    headers = [flow.header for flow in flows(functions=[firewall], match=match)]
    assert [header.dst_port for header in headers] == [8443, 8000, 9000]
    assert {(h.protocol, str(h.src), str(h.dst), h.dscp) for h in headers} == {
        ("tcp", "192.168.0.1", "10.0.0.3", 10)
    }


LAB = [
    {"name": "guest", "node": "A"},
    {"name": "pc", "node": "A", "ip": ["10.0.0.1", "10.5.0.1"]},
    {"name": "www", "node": "C", "ip": "10.0.0.2", "dhcp_server": True},
    {"name": "gw", "node": "C", "ip": "10.0.0.3", "routes": ["0.0.0.0/0"]},
]


@pytest.mark.parametrize(
    ("keys", "expected"),
    [
        ({}, {("10.0.0.1", "10.0.0.2", "www")}),
        ({"destination": "A"}, {("10.0.0.1", "10.0.0.1", "pc")}),
        ({"match": {"src": "10.5.0.0/16"}}, {("10.5.0.1", "10.0.0.2", "www")}),
        ({"match": {"dst": "10.9.0.0/16"}}, {("10.0.0.1", "10.9.0.1", "gw")}),
        (
            {"destination": "gw", "match": {"dst": "0.0.0.0/0"}},
            {("10.0.0.1", "10.0.0.3", "gw"), ("10.0.0.1", "198.51.100.1", "gw")},
        ),
    ],
)
def test_probes_go_between_hosts_that_have_or_route_the_addresses(keys, expected):
    found = flows(LAB, **keys)
    assert {(str(f.header.src), str(f.header.dst), f.receivers[0].name) for f in found} == expected


def test_a_host_without_a_lease_cannot_be_probed():
    with pytest.raises(NoLeaseError, match="guest has no lease"):
        flows(LAB, source="guest")


def test_a_reply_comes_from_the_back_end_that_got_the_probe():
    flow = flows(LAB, IPv4Address("10.0.9.9"), source="pc")[0]
    assert str(flow.header.dst) == "10.0.9.9"
    translated = replace(flow.header, dst=IPv4Address("10.0.0.2"), dst_port=8080)
    back = flow.answered(reply_header(flow.header, build_probe(translated, MAC, MAC, 100).frame))
    assert (back.sender.name, str(back.header.src), back.header.src_port) == (
        "www",
        "10.0.0.2",
        8080,
    )
    assert (back.over_sender_link, back.over_receiver_link) == (False, True)


def test_effort_counts_every_pass_of_a_switch():
    segments = (("A", "B"), ("B",), ("B", "C"))
    assert effort(["ids", "nat"], segments, {"A": 1, "B": 10, "C": 100}) == Effort(3, 131, 2, 1)


EFFORTS = [
    Effort(*counts)
    for counts in ((2, 6, 0, 0), (5, 40, 1, 0), (3, 90, 6, 0), (2, 30, 4, 4), (4, 9, 0, 0))
]


def test_the_fit_recovers_known_overheads():
    def overhead_ms(each):
        return (
            0.2 * each.switches + 0.003 * each.ports + 0.1 * each.functions + 0.15 * each.processes
        )

    fitted = fit([Observation(each, overhead_ms(each), 10) for each in EFFORTS])
    assert fitted.overhead_ms(Effort(7, 200, 10, 3)) == pytest.approx(1.4 + 0.6 + 1 + 0.45)
    assert fitted.residual_ms == pytest.approx(0, abs=1e-9)


def test_no_fitted_overhead_is_negative():
    fitted = fit([Observation(each, each.switches - 0.1 * each.processes, 10) for each in EFFORTS])
    assert fitted.per_process_ms == pytest.approx(0, abs=1e-9)
    assert fitted.residual_ms > 0.05


def test_overhead_is_what_the_cables_did_not_add_on_purpose():
    probes = [Probe(5.4, [], 5), Probe(None, [], 2), Probe(5.5, [], 5), Probe(9, [], 5)]
    assert observe(EFFORTS[0], probes) == Observation(EFFORTS[0], 0.5, 3)


def test_calibration_keeps_off_the_measured_end_points():
    scenario = load_scenario(ring() | {"chains": [chain()]})
    chains = calibration_chains(scenario.network, scenario.chains, {"B"})
    assert ("A", "C") not in {(each.source, each.destination) for each in chains}
    assert len({len(each.functions) for each in chains}) > 4
