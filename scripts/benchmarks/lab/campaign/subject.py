"""The ring under a campaign: its chains, its streams, and the record of what it said and did."""

import contextlib
import threading
import time
from collections.abc import Iterator, Mapping, Sequence
from itertools import count
from typing import Literal, NamedTuple

from .. import ring
from ..site import Document, NoAnswerError, RefusedError, Site
from ..streams import Stream, lost, streaming
from .verdicts import Change, Reading, Record, Row

# No function runs on s1, since it would make a loop when that bridge floods.
FUNCTION_SERVERS = ("s2", "s4")
_ALLOWED_PER_S, _DENIED_PER_S = 50, 10
_READ_EVERY_S, _READ_LIMIT_S = 0.25, 2
_CHANGE_LIMIT_S = 600  # the first set of chains compiles a solver


class Guarded(NamedTuple):
    """A chain that stands throughout. Its firewall passes `port`, and denies the next one."""

    name: str
    source: str
    destination: str
    port: int

    @property
    def mark(self) -> str:
        return self.name[0]

    def document(self, servers: Sequence[str] = FUNCTION_SERVERS) -> Document:
        functions = [ring.firewall(self.port + 1, *servers), ring.stamp(self.mark, *servers)]
        ports = f"{self.port}-{self.port + 1}"
        return ring.chain(self.name, self.source, self.destination, ports, functions)


GUARDED = (
    Guarded("alpha", "s1", "s3", 5000),
    Guarded("beta", "s4", "s2", 5010),
    Guarded("gamma", "s2", "s4", 5020),
)


class Subject:
    def __init__(self, site: Site) -> None:
        self.site, self.lab, self.record = site, site.lab, Record()
        self.allowed: dict[str, Stream] = {}
        self.denied: dict[str, Stream] = {}
        self.impaired_channels: set[object] = set()  # one member for each such fault
        self._requests: dict[float, Document] = {}  # by bandwidth
        self._bandwidths = (1 + number / 1024 for number in count())
        self._turn = threading.Lock()

    def put(self, chain: Document) -> None:
        with self._turn:
            chain = self._numbered(chain)
            self._change("PUT", f"/{chain['name']}", chain, {chain["name"]: chain})

    def delete(self, name: str) -> None:
        with self._turn:
            self._change("DELETE", f"/{name}", None, {name: None})

    def replace_others(self, chains: Sequence[Document]) -> None:
        """One request makes the chains exactly these and the guarded ones, which stay as shown."""
        with self._turn:
            rows = self.last_rows()
            kept = [self._requests[rows[g.name].bandwidth_mbps] for g in GUARDED if g.name in rows]
            wanted = {chain["name"]: chain for chain in (*kept, *map(self._numbered, chains))}
            gone = dict.fromkeys(chain["name"] for chain in self._requests.values())
            self._change("PUT", "", {"chains": list(wanted.values())}, gone | wanted)

    def last_rows(self) -> Mapping[str, Row]:
        answered = (each.rows for each in reversed(self.record.readings) if each.rows is not None)
        return next(answered, {})

    def warns_of_bypass(self, name: str) -> bool:
        row = self.last_rows().get(name)
        return row is not None and row.warns_of_bypass

    def delivers(self, name: str) -> bool:
        """All of the last second's packets have arrived."""
        now = time.monotonic()
        packets = self.allowed[name].packets(now - 1.2, now - 0.2)
        return bool(packets) and not lost(packets)

    def ailments(self) -> list[str]:
        """Whatever does not work, or is not shown as working."""
        found = [f"{name} does not deliver" for name in self.allowed if not self.delivers(name)]
        recently = time.monotonic() - 1
        found += [f"{name} leaks" for name, each in self.denied.items() if each.arrivals(recently)]
        try:
            rows = self._rows()
            found += self.site.network(_READ_LIMIT_S).get("warnings", [])
        except NoAnswerError as error:
            return [*found, str(error)]
        found += [f"{name} is {row}" for name, row in rows.items() if not row.claims_health]
        return found or ([] if self.site.is_whole() else ["a part is out of service"])

    def read_until(self, stopped: threading.Event) -> None:
        while not stopped.wait(_READ_EVERY_S):
            asked_at = time.monotonic()
            try:
                nodes, rows = self.site.network(_READ_LIMIT_S)["nodes"], self._rows()
            except (NoAnswerError, RefusedError):
                reading = Reading(asked_at, time.monotonic(), None, sighted=False)
            else:
                sighted = not self.impaired_channels and all(n["state"] == "up" for n in nodes)
                reading = Reading(asked_at, time.monotonic(), rows, sighted)
            self.record.readings.append(reading)

    def _rows(self) -> dict[str, Row]:
        return {
            name: Row(
                row["state"], tuple(row.get("warnings", ())), row["request"]["bandwidth_mbps"]
            )
            for name, row in self.site.chains(_READ_LIMIT_S).items()
        }

    def _numbered(self, chain: Document) -> Document:
        bandwidth_mbps = next(self._bandwidths)
        self._requests[bandwidth_mbps] = chain | {"bandwidth_mbps": bandwidth_mbps}
        return self._requests[bandwidth_mbps]

    def _change(
        self, method: str, path: str, body: object, chains: Mapping[str, Document | None]
    ) -> None:
        outcome: Literal["acknowledged", "refused", "unanswered"] = "acknowledged"
        sent_at, refusal = time.monotonic(), ""
        try:
            self.site.call(method, f"/v1/chains{path}", body, _CHANGE_LIMIT_S)
        except RefusedError as error:
            outcome, refusal = "refused", str(error).strip()
        except NoAnswerError:
            outcome = "unanswered"
        bandwidths = {name: c["bandwidth_mbps"] if c else None for name, c in chains.items()}
        change = Change(sent_at, time.monotonic(), outcome, bandwidths, not path, refusal)
        self.record.changes.append(change)


@contextlib.contextmanager
def observing(site: Site) -> Iterator[Subject]:
    """Adds the guarded chains and starts their streams. The record is complete on leaving."""
    subject, stopped = Subject(site), threading.Event()
    with contextlib.ExitStack() as held:
        for guarded in GUARDED:
            subject.put(guarded.document())
        subject.allowed["plain"] = held.enter_context(
            streaming(site.lab, "h3", "h1", 4000, _ALLOWED_PER_S)
        )
        for name, source, destination, port in GUARDED:
            ends = site.lab, ring.host_at(source), ring.host_at(destination)
            subject.allowed[name] = held.enter_context(streaming(*ends, port, _ALLOWED_PER_S))
            subject.denied[name] = held.enter_context(streaming(*ends, port + 1, _DENIED_PER_S))
        reader = threading.Thread(target=subject.read_until, args=(stopped,))
        reader.start()
        held.callback(reader.join)
        held.callback(stopped.set)
        yield subject
        ended_at = time.monotonic()
        time.sleep(0.5)  # for the packets in flight
        record = subject.record
        record.allowed = {name: s.packets(0, ended_at) for name, s in subject.allowed.items()}
        record.denied = {name: s.packets(0, ended_at) for name, s in subject.denied.items()}
