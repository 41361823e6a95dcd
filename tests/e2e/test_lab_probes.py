"""`measure --run` on hosts that are in use, and what it leaves on them."""

import json

import pytest

from tests.e2e.test_lab import AWAIT, POINT_SWITCHES, in_the_lab
from tests.samples import blocks, chain, write
from topologies.reading.documents import read_document

pytestmark = pytest.mark.testbed


def test_a_lab_is_measured_beside_its_servers_and_no_responder_stays(tmp_path):
    """As with `ssh`, killing the command of `--run` does not end what it has started."""
    (tmp_path / "lab.yaml").write_text(blocks("docs/lab.md", "yaml")[0])
    (tmp_path / "login").write_text('ip netns exec "$@"; exit')
    ends = {"source": "sa1", "destination": "sa3", "symmetric": True}
    dns, ntp = {"protocol": "udp", "dst_port": 53}, {"protocol": "udp", "dst_port": 123}
    blocking = {"type": "firewall", "config": {"default": "drop"}}
    lab = read_document(tmp_path / "lab.yaml")
    chains = [
        chain("dns", ["firewall", "nat"], match=dns | {"dst": "10.7.0.2"}, **ends),
        chain("ntp", ["firewall"], match=ntp | {"src_port": 123, "dst": "fd00:7::2"}, **ends),
        chain("lost", [blocking], match={"protocol": "udp", "dst_port": 7}, **ends),
    ]
    write(tmp_path / "first.json", lab | {"chains": chains})
    write(tmp_path / "second.json", lab | {"chains": [chains[2] | {"functions": []}]})
    script = f"""
export SFCLAB_API=127.0.0.1:8080
ip netns exec h2 socat -u UDP4-RECV:53 CREATE:heard &
ip netns exec h2 socat -u UDP6-RECV:123 /dev/null &
ip netns exec h1 socat -u UDP6-RECV:123 /dev/null &
sfclab agent --bridge s2 --listen :6682 --json > 2 &
sfclab agent --bridge s3 --listen :6683 --json > 3 &
until [ -s 2 -a -s 3 ]; do sleep 0.2; done
sfclab serve lab.yaml &
{POINT_SWITCHES}
{AWAIT}
probing() {{
  for pid in $(ip netns pids h1; ip netns pids h2); do cat /proc/$pid/comm; done | grep python
}}
measure() {{
  exec sfclab measure $1.json --api $SFCLAB_API --run 'sh login {{host}}' --duration $2
}}
for run in first second; do
  (measure $run 0.2) || [ $? = 1 ]
  if probing; then exit 1; fi
  cp sfclab-report/report.json $run.report
done
(measure second 600) & killed=$!
until [ "$(probing | wc -l)" = 2 ]; do sleep 0.1; done
kill -9 $killed
for _ in $(seq 100); do probing || exit 0; sleep 0.1; done
exit 1
"""
    in_the_lab(tmp_path, script)
    reports = (json.loads((tmp_path / f"{run}.report").read_text()) for run in ("first", "second"))
    rows = [row for report in reports for row in report["chains"]]
    assert [row["faults"] for row in rows] == [[], [], ["no probe returned"], []]
    assert all(rows[index]["measured"]["received"] >= 5 for index in (0, 1, 3))
    assert (tmp_path / "heard").stat().st_size, "the server lost its port"
