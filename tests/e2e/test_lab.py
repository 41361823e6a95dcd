"""A network that sfclab did not build: `scripts/example-lab`, driven as docs/lab.md says."""

import json
import subprocess
import sys
from dataclasses import replace
from pathlib import Path

import pytest

from sfclab import load_scenario
from tests.samples import ROOT, blocks, certificates, write
from topologies.reading.documents import read_document
from topologies.wiring import wiring_of

pytestmark = pytest.mark.testbed

POINT_SWITCHES, *_ = STEPS = blocks("docs/lab.md", "sh")
AWAIT = "until sfclab discover --api $SFCLAB_API > /dev/null 2>&1; do sleep 0.5; done"


def in_the_lab(folder, script):
    """Any command that fails ends the script."""
    (folder / "script").write_text(f'PATH="{Path(sys.executable).parent}:$PATH"\n{script}')
    argv = ["timeout", "-s", "KILL", "280", ROOT / "scripts/example-lab", "bash", "-eux", "script"]
    done = subprocess.run(
        argv, cwd=folder, capture_output=True, text=True, stdin=subprocess.DEVNULL
    )
    assert done.returncode == 0, done.stdout + done.stderr
    assert "Traceback" not in done.stderr, done.stderr
    return done.stdout


@pytest.fixture
def folder(tmp_path):
    for text in blocks("docs/lab.md", "yaml"):
        (tmp_path / text.split()[1]).write_text(text)
    return tmp_path


def test_the_guide_step_by_step(folder):
    script = (
        "".join(STEPS) + "ip netns exec box nft list ruleset\nsfclab chain list --json > end.json"
    )
    printed = in_the_lab(folder, script)
    draft, lab = (load_scenario(folder / name).network for name in ("draft.yaml", "lab.yaml"))
    assert [host.mac for host in draft.hosts] == ["02:00:00:00:00:01", "02:00:00:00:00:02"]
    assert tuple(replace(host, mac=None) for host in draft.hosts) == lab.hosts
    assert wiring_of(draft).link_port == wiring_of(lab).link_port
    assert wiring_of(draft).datapath_id == wiring_of(lab).datapath_id
    assert printed.count("2 received") == 6
    assert "Chain web takes it. Delivered: it reaches host h2" in printed
    assert "sa1 > sa3 > sa2" in printed
    assert int(printed.split("counter packets ")[1].split()[0]) > 1000  # iperf3's, in the appliance
    (row,) = json.loads((folder / "sfclab-report" / "report.json").read_text())["chains"]
    assert row["measured"]["received"] == row["measured"]["sent"] > 20
    assert row["model_ms"] == pytest.approx(2 * row["idle_latency_ms"])
    (row,) = json.loads((folder / "end.json").read_text())["chains"]
    assert (row["state"], row["segments"][0][:2]) == ("active", ["sa1", "sa2"])


def test_a_draft_that_lacks_a_switch_for_its_datapath_id_is_a_failure(folder):
    script = f"""
ovs-vsctl set Bridge s3 other_config:datapath-id=00000000000000a2
{POINT_SWITCHES}
sfclab discover --duration 6 --json > draft.json 2> said || echo "status $?"
"""
    assert in_the_lab(folder, script).endswith("status 1\n")
    assert (
        "warning: two switches have datapath id 0x00000000000000a2" in (folder / "said").read_text()
    )
    assert len(read_document(folder / "draft.json")["network"]["nodes"]) == 2


def test_tls_everywhere_and_an_agent_that_is_killed(folder):
    certificates(folder)
    lab = read_document(folder / "lab.yaml")
    for node in lab["network"]["nodes"][1:]:
        node["agent"] = f"tls://{node['agent']}"
    lab["chains"] = [read_document(folder / "chain.yaml")]
    lab["chains"][0]["functions"] = [{"type": "firewall", "allowed_nodes": ["sa2", "sa3"]}, "dpi"]
    write(folder / "tls.json", lab)
    script = f"""
export SFCLAB_TOKEN=one SFCLAB_AGENT_TOKEN=two SFCLAB_CA=ca.pem SFCLAB_API=https://127.0.0.1:8080
await() {{ until sfclab chain list | grep -q "$1"; do sleep 0.5; done; }}
agent() {{ exec sfclab agent --bridge s$1 --listen :668$1 --cert server.pem --key server.key; }}
(agent 2) & agent2=$!
(SFCLAB_AGENT_TOKEN=wrong agent 3) & agent3=$!
sfclab serve tls.json --api-cert server.pem --api-key server.key --agent-ca ca.pem --watch 0.3 \\
  --openflow-cert server.pem --openflow-key server.key --openflow-ca ca.pem 2> log &
ovs-vsctl set-ssl $PWD/other.key $PWD/other.pem $PWD/ca.pem
{POINT_SWITCHES.replace("tcp:", "ssl:")}
until grep -q 'dropped an OpenFlow connection' log; do sleep 0.2; done
test "$(grep -c 'connected$' log)" = 0
ovs-vsctl set-ssl $PWD/switch.key $PWD/switch.pem $PWD/ca.pem
await 'active.*sa2 .firewall'
ip netns exec h1 ping -c 1 10.7.0.2
if sfclab agent --bridge s2 --listen :0; then exit 1; fi
kill -9 $agent2
await 'is down: .*no other place'
if ip netns exec h1 ping -c 1 -W 1 10.7.0.2; then exit 1; fi
kill $agent3; wait $agent3
(agent 3) &
await 'active.*sa3 .firewall'
ip netns exec h1 ping -c 1 10.7.0.2
(agent 2) &
until [ "$(ovs-vsctl list-ports s2 | wc -l)" = 4 ]; do sleep 0.2; done
"""
    in_the_lab(folder, script)
    assert "wants another SFCLAB_AGENT_TOKEN" in (folder / "log").read_text()


def test_a_routed_nat_appliance_and_each_kind_of_round_trip(folder):
    lab = read_document(folder / "lab.yaml")
    macs = {"inside_mac": "02:00:00:00:0b:01", "outside_mac": "02:00:00:00:0b:02"}
    lab["network"]["appliances"][0] |= {"type": "nat", "source_address": "192.0.2.1"} | macs
    ends = {"source": "sa1", "destination": "sa3", "bandwidth_mbps": 10}
    lab["chains"] = [
        ends
        | {
            "name": "tcp",
            "functions": ["nat"],
            "symmetric": True,
            "match": {"protocol": "tcp", "dst_port": 80},
        },
        ends | {"name": "icmp", "functions": ["ids"], "match": {"protocol": "icmp"}},
        ends
        | {
            "name": "six",
            "functions": ["firewall"],
            "match": {"dst": "fd00:7::2", "dscp": 46},
            "priority": 1,
        },
        ends
        | {
            "name": "blocked",
            "match": {"protocol": "udp", "dst_port": 7},
            "functions": [{"type": "firewall", "config": {"default": "drop"}}],
        },
    ]
    write(folder / "nat.json", lab)
    script = f"""
ip netns exec box sh -e <<'BOX'
nft flush ruleset
ip link set west address {macs["inside_mac"]}
ip link set east address {macs["outside_mac"]}
ip address add 10.7.0.254/24 dev west
ip address add 192.0.2.1/24 dev east
ip route add 10.7.0.2 via 192.0.2.2
echo 1 > /proc/sys/net/ipv4/ip_forward
nft 'table ip t {{ chain c {{ type nat hook postrouting priority 100; oif east masquerade; }}; }}'
BOX
export SFCLAB_API=127.0.0.1:8080
sfclab agent --bridge s2 --listen :6682 --json > 2 &
sfclab agent --bridge s3 --listen :6683 --json > 3 &
until [ -s 2 -a -s 3 ]; do sleep 0.2; done
sfclab serve nat.json --no-chains &
{POINT_SWITCHES}
{AWAIT}
sfclab measure nat.json --api $SFCLAB_API --run 'ip netns exec {{host}}' --duration 0.3 \\
  || [ $? = 1 ]
sfclab chain list
"""
    assert in_the_lab(folder, script).endswith("no chains\n")
    rows = json.loads((folder / "sfclab-report" / "report.json").read_text())["chains"]
    assert [row["faults"] for row in rows] == [[], [], [], ["no probe returned"]]
    assert all(row["measured"]["received"] >= 5 for row in rows[:3])
    assert (rows[2]["probe"]["dst"], rows[1]["visited"]) == ("fd00:7::2", None)
    assert rows[1]["model_ms"] == pytest.approx(rows[1]["idle_latency_ms"] + 0.05 + 8 / 10000)
