from ipaddress import IPv4Address

import pytest
from os_ken.lib.packet import ipv4, packet, packet_utils

from controller_app.functions.ids import payload
from emulation.calibration import Observation, calibration_chains, fit, observe
from emulation.frames import MARK, Header, build_probe, probe_number
from emulation.headers import candidate_headers, endpoints
from emulation.probes import Probe
from sfclab import Placement, load_scenario
from tests.samples import chain, ring

MAC = "02:00:00:00:00:01"


@pytest.mark.parametrize("size", [10, 71, 1000])
@pytest.mark.parametrize(("protocol", "header_bytes"), [("tcp", 20), ("udp", 8), ("icmp", 8)])
def test_a_probe_is_a_valid_packet_and_known_with_or_without_a_tag(protocol, header_bytes, size):
    header = Header(protocol, IPv4Address("10.0.0.1"), IPv4Address("10.0.0.2"), 5, 6, dscp=46)
    frame = build_probe(header, MAC, MAC, 70_000, size)
    ip = packet.Packet(frame).get_protocol(ipv4.ipv4)
    assert (len(frame), ip.total_length, ip.tos >> 2) == (max(size, 70), len(frame) - 14, 46)
    assert packet_utils.checksum(frame[14:34]) == 0
    if protocol == "icmp":
        assert packet_utils.checksum(frame[34:]) == 0
    else:
        assert packet_utils.checksum_ip(ip, len(frame) - 34, frame[34:]) == 0
    assert probe_number(frame) == probe_number(frame[:12] + b"\x81\0\0\1" + frame[12:]) == 70_000
    assert probe_number(frame.replace(MARK, bytes(8))) is None
    assert payload(frame + b"padding") == frame[34 + header_bytes :]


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


def test_the_fit_recovers_known_overheads():
    observations = [Observation(s, f, 0.2 * s + 0.05 * f, 10) for s, f in ((2, 0), (5, 1), (3, 6))]
    fitted = fit(observations)
    assert (fitted.per_switch_ms, fitted.per_function_ms) == pytest.approx((0.2, 0.05))
    placement = Placement(("B", "B"), (("A", "B"), ("B",), ("B", "C")))
    assert fitted.overhead_ms(placement) == pytest.approx(3 * 0.2 + 2 * 0.05)


def test_overhead_is_what_the_cables_did_not_add_on_purpose():
    probes = [Probe(5.4, [], 5), Probe(None, [], 2), Probe(5.5, [], 5), Probe(9, [], 5)]
    assert observe(Placement((), (("A", "B"),)), probes) == Observation(2, 0, 0.5, 3)


def test_calibration_keeps_off_the_measured_end_points():
    scenario = load_scenario(ring() | {"chains": [chain()]})
    chains = calibration_chains(scenario.network, scenario.chains)
    assert ("A", "C") not in {(each.source, each.destination) for each in chains}
    assert len({len(each.functions) for each in chains}) > 4
