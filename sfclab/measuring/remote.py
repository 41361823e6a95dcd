"""Starts round-trip probes on a lab's own hosts, by a command that the user gives."""

import contextlib
import json
import re
import secrets
import shlex
import subprocess
import tempfile
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from importlib.resources import files
from threading import Timer

from emulation.frames import Header
from emulation.machine import MachineError
from topologies.network import Host
from topologies.reading.errors import InputError, quoted

_LOGIN_S = 30
_LAST_PROBE_S, _DISMISSAL_S = 0.5, 2


class ProbeError(RuntimeError):
    """The probe's program failed on a host."""


@dataclass(frozen=True)
class Pace:
    frame_bytes: int
    duration_s: float
    gap_s: float
    timeout_s: float


class HostShell:
    """`template` is a command such as `ssh {host}`. It is split into words; no shell runs it."""

    def __init__(self, template: str) -> None:
        try:
            self._words = shlex.split(template)
        except ValueError as error:
            raise InputError("--run", str(error).lower()) from None
        if not any("{host}" in word or "{ip}" in word for word in self._words):
            raise InputError(
                "--run", 'should name the host with {host} or {ip}, as "ssh {host}" does'
            )

    def command(self, host: Host) -> list[str]:
        # ssh would take a name that begins with a dash for an option, and may give it to a shell.
        if any("{host}" in word for word in self._words) and not re.fullmatch(
            r"\w[\w.-]*", host.name
        ):
            cause = f"the host name {quoted(host.name)} cannot be part of a command; use {{ip}}"
            raise InputError("--run", cause)
        return [w.replace("{ip}", str(host.ip)).replace("{host}", host.name) for w in self._words]

    def round_trips(
        self, source: Host, arrivals: Sequence[tuple[Host, Header]], header: Header, pace: Pace
    ) -> list[float | None]:
        """In ms, with None for a lost probe. Empty if not even a pilot returned.

        `arrivals` has each host that the probes may reach, with their header as it is there.
        """
        payload = max(pace.frame_bytes - (42 if header.dst.version == 4 else 62), 0)
        longest_s = pace.duration_s + 8 * (pace.timeout_s + pace.gap_s) + _LOGIN_S
        mark = secrets.token_hex(8)

        def shared(h: Header) -> list[object]:
            return [h.protocol, h.src, h.dst, mark, h.src_port, h.dst_port, h.dscp, payload]

        with contextlib.ExitStack() as held:
            for host, arrived in arrivals if header.protocol == "udp" else ():
                held.enter_context(self._responding(host, shared(arrived), longest_s))
            arguments = ["probe", *shared(header), pace.duration_s, pace.gap_s, pace.timeout_s]
            said, _ = held.enter_context(self._running(source, arguments, longest_s))
            return list(json.loads(said))

    @contextlib.contextmanager
    def _responding(self, host: Host, shared: list[object], longest_s: float) -> Iterator[None]:
        """The last probe ends the responder. If that is lost, it is ended from its own host."""
        with self._running(host, ["respond", *shared, longest_s, 0, 0], longest_s) as (_, process):
            try:
                yield
            finally:
                if not _has_ended(process, _LAST_PROBE_S):
                    dismissal = self._running(host, ["dismiss", *shared, 0, 0, 0], _LOGIN_S)
                    with contextlib.suppress(ProbeError), dismissal:
                        _has_ended(process, _DISMISSAL_S)

    @contextlib.contextmanager
    def _running(
        self, host: Host, arguments: list[object], longest_s: float
    ) -> Iterator[tuple[str, subprocess.Popen[bytes]]]:
        """Yields the program's first line of output. A login's greeting is passed over."""
        argv = [*self.command(host), "python3", "-", *map(str, arguments)]
        with (
            (files(__package__) / "echo.py").open("rb") as program,
            tempfile.TemporaryFile() as errors,
        ):
            try:
                process = subprocess.Popen(
                    argv, stdin=program, stdout=subprocess.PIPE, stderr=errors
                )
            except OSError as error:
                raise MachineError(f"--run: cannot start {argv[0]}: {error.strerror}") from None
            overdue = Timer(longest_s, process.kill)
            overdue.start()
            with process:
                try:
                    lines = (line.decode(errors="replace").strip() for line in process.stdout or ())
                    said = next(
                        (x for x in lines if re.fullmatch(r"ready|\[[-0-9.enul, ]*]", x)), None
                    )
                    if said is None:
                        process.wait()
                        errors.seek(0)
                        cause = errors.read()[-300:].decode(errors="replace").strip()
                        raise ProbeError(f"on {host.name}: {cause or 'it gave no answer'}")
                    yield said, process
                finally:
                    overdue.cancel()
                    process.kill()


def _has_ended(process: subprocess.Popen[bytes], within_s: float) -> bool:
    with contextlib.suppress(subprocess.TimeoutExpired):
        process.wait(within_s)
    return process.returncode is not None
