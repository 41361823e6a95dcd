"""Stands in for the controller on a network that has no lab file yet, and drafts one."""

import time
from typing import Any

from controller_app.discovery.lldp import End, Sightings, describe_links, is_lldp
from controller_app.openflow.flow_tables import replies
from controller_app.openflow.roster import Roster
from controller_app.openflow.rules import CONTROLLER_PORT, LLDP, IPAddress
from controller_app.openflow.switch import Switch
from controller_app.steering.plain.destinations import ARP_REQUESTS, SOLICITATIONS
from controller_app.steering.plain.forwarding import trap
from controller_app.steering.plain.neighbours import read_question
from topologies.addresses import datapath_text

_ROUND_S = 0.25
_MOST_HOSTS, _MOST_ADDRESSES = 10_000, 256
# For a port that does not tell its speed.
_USUAL_MBPS = 1000


class Explorer:
    """An `Owner` of any switch. It adds three rules to each, and takes away only those."""

    def __init__(self) -> None:
        self._ids: dict[str, int] = {}
        self._roster = Roster({}, time.monotonic)
        self._switches = self._roster.seated
        self._added: dict[str, tuple[Switch, set[int]]] = {}
        self._sightings = Sightings()
        self._hosts: dict[tuple[End, str], tuple[IPAddress, ...]] = {}  # in the order heard

    def node_of(self, datapath_id: int) -> str:
        name = f"s{datapath_id:x}"
        self._ids[name] = datapath_id
        return name

    def switch_connected(self, node: str, switch: Switch) -> None:
        self._roster.admit(node, switch)

    def switch_changed(self) -> None:
        pass

    def rule_removed(self, node: str, cookie: int) -> None:
        pass

    def packet_in(self, node: str, port: int, frame: bytes) -> None:
        if is_lldp(frame):
            self._sightings.hear(End(node, port), frame)
        elif (question := read_question(frame)) and len(self._hosts) < _MOST_HOSTS:
            sender, key = question.sender, (End(node, port), question.mac)
            heard = self._hosts.get(key, ())
            is_new = sender not in heard and len(heard) < _MOST_ADDRESSES
            if is_new and (sender.version == 4 or not sender.is_link_local):
                self._hosts[key] = (*heard, sender)

    def duplicates(self) -> list[str]:
        """Each switch that has the datapath id of an earlier one, and is left out of the draft."""
        return [text for found in self._roster.duplicates(self._ids).values() for text in found]

    def explore(self, seconds: float) -> None:
        deadline = time.monotonic() + seconds
        try:
            while time.monotonic() < deadline:
                self._roster.review()
                switches = {n: s for n, s in self._switches.copy().items() if s.connected}
                self._trap(
                    {n: s for n, s in switches.items() if self._added.get(n, (None,))[0] is not s}
                )
                senders = [
                    End(node, port)
                    for node, switch in switches.items()
                    for port in (CONTROLLER_PORT, *switch.ports)
                ]
                for sender in senders:
                    self._sightings.send(switches[sender.node], sender)
                    time.sleep(_ROUND_S / len(senders))
                time.sleep(0 if senders else _ROUND_S)
        finally:
            switches = {node: switch for node, (switch, _) in self._added.items()}
            sent = {node: switch.change((), added) for node, (switch, added) in self._added.items()}
            list(replies(switches, sent))

    def draft(self) -> tuple[dict[str, Any], list[str]]:
        """A lab file's content, and notes on what is left out of it or assumed."""
        names = sorted(self._added, key=self._ids.__getitem__)
        links: dict[object, dict[str, Any]] = {}
        notes, trunks = [], set()
        for link in describe_links(self._sightings, self._switches):
            a, b = End(link["a"], link["a_port"]), End(link["b"], link["b_port"])
            trunks |= {a, b}
            if a.node == b.node:
                notes.append(f"{a} leads back to its port {b.port}: an appliance, or a loop")
            elif links.setdefault((a.node, b.node), link) is not link:
                notes.append(f"{a} to {b} is left out, since two nodes have one link at most")
            else:
                for key, usual in (("bandwidth_mbps", _USUAL_MBPS), ("delay_ms", 0)):
                    if link[key] is None:
                        link[key] = usual
                        notes.append(f"{a} to {b}: its {key} is not known, and {usual} is written")
        hosts: dict[End, dict[str, Any]] = {}
        taken: set[object] = set()
        for (end, mac), heard in sorted(self._hosts.copy().items()):
            addresses = _address_keys(heard)
            if end in trunks or end.port not in self._switches[end.node].ports:
                continue
            if end in hosts or "ip" not in addresses or taken & {mac, *heard}:
                why = "a host needs a port and an IPv4 address of its own"
                notes.append(f"{mac} at {end} is left out: {why}")
            else:
                place = {"name": f"h{len(hosts) + 1}", "node": end.node, "port": end.port}
                hosts[end] = place | addresses | {"mac": mac}
                taken |= {mac, *heard}
        for node in names:
            ports = self._switches[node].ports
            if quiet := [
                f"{number} ({ports[number].name})"
                for number in sorted(ports)
                if ports[number].up and End(node, number) not in trunks | hosts.keys()
            ]:
                notes.append(f"nothing was heard on these ports of {node}: {', '.join(quiet)}")
        network = {
            "nodes": [{"name": n, "datapath_id": datapath_text(self._ids[n])} for n in names],
            "links": list(links.values()),
            "hosts": list(hosts.values()),
        }
        return {"version": 1, "network": network}, notes

    def _trap(self, switches: dict[str, Switch]) -> None:
        sent = {}
        for node, inventory in replies(switches, {n: s.survey() for n, s in switches.items()}):
            traps = (trap(node, each) for each in ({"eth_type": LLDP}, ARP_REQUESTS, SOLICITATIONS))
            rules = [rule for rule in traps if rule.cookie not in inventory.rules]
            earlier = self._added[node][1] if node in self._added else set()
            self._added[node] = switches[node], earlier | {rule.cookie for rule in rules}
            sent[node] = switches[node].change(rules, ())
        list(replies(switches, sent))


def _address_keys(addresses: tuple[IPAddress, ...]) -> dict[str, str | list[str]]:
    keys: dict[str, str | list[str]] = {}
    for key, version in (("ip", 4), ("ip6", 6)):
        if listed := [str(each) for each in addresses if each.version == version]:
            keys[key] = listed if len(listed) > 1 else listed[0]
    return keys
