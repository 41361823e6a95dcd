from ipaddress import IPv4Address

import pytest
from os_ken.lib.packet import ipv4, packet, packet_utils

from emulation.frames import MARK, Header, build_probe
from emulation.probing.calibration import Effort, Observation, effort, fit, observe
from emulation.probing.calibration_chains import calibration_chains
from emulation.probing.headers import candidate_headers, endpoints
from emulation.probing.probes import Probe
from sfclab import Placement, load_scenario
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


def test_headers_stay_within_the_match_and_try_what_a_firewall_allows():
    firewall = {"type": "firewall", "config": {"allow": [{"protocol": "tcp", "dst_port": 8443}]}}
    match = {"protocol": "tcp", "dst_port": "8000-9000", "src": "192.168.0.0/24", "dscp": 10}
    scenario = load_scenario(ring() | {"chains": [chain(functions=[firewall], match=match)]})
    (request,) = scenario.chains
    headers = candidate_headers(request, *endpoints(scenario.network, request))
    assert [header.dst_port for header in headers] == [8443, 8000, 9000]
    assert {(h.protocol, str(h.src), str(h.dst), h.dscp) for h in headers} == {
        ("tcp", "192.168.0.1", "10.0.0.3", 10)
    }


def test_effort_counts_every_pass_of_a_switch():
    (request,) = load_scenario(ring() | {"chains": [chain(functions=["ids", "nat"])]}).chains
    placement = Placement(("B", "B"), (("A", "B"), ("B",), ("B", "C")))
    assert effort(request, placement, {"A": 1, "B": 10, "C": 100}) == Effort(3, 131, 2, 1)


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
