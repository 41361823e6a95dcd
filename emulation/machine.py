"""What the testbed needs of this machine, and the command that mends each lack."""

import contextlib
import importlib.util
import os
import shutil
import subprocess
import sys
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

from topologies.reading.errors import InputError, quoted

# Debian and Ubuntu packages, with the programs that the testbed uses from each.
PACKAGES = {
    "mininet": ("mnexec",),
    "openvswitch-switch": ("ovs-vswitchd", "ovsdb-server", "ovsdb-tool", "ovs-vsctl"),
    "iproute2": ("ip",),
    "net-tools": ("ifconfig",),
    "nftables": ("nft",),
    "socat": ("socat",),
    "util-linux": ("unshare",),
}
_AGENT_PACKAGES = ("openvswitch-switch", "iproute2", "nftables", "util-linux")

_NFTABLES_TRIAL = """
table netdev trial { chain c { type filter hook ingress device lo priority 0; fwd to lo; }; }
table inet trial {
  counter n {}
  chain c { type filter hook forward priority 0; ct state new counter name n drop; }
}
table ip trial {
  chain c {
    type nat hook postrouting priority 100; ct state new limit rate 1/second snat to 192.0.2.1;
  }
}
"""
DATAPATHS = ("auto", "xdp", "userspace", "kernel")
_ISOLATED = ("unshare", "--net", "--mount", "--pid", "--fork")
_PRIVILEGED = "in a container, start it with --privileged"


class MachineError(RuntimeError):
    """The machine lacks something, or the testbed could not run on it."""


@dataclass(frozen=True)
class Check:
    name: str
    ok: bool
    remedy: str
    required: bool = True


@dataclass(frozen=True)
class BackEnds:
    """What delays the links between switches, and what forwards in a switch."""

    links: str = "userspace"
    datapath: str = "auto"

    def __post_init__(self) -> None:
        for key, (*others, last) in (("links", ("userspace", "netem")), ("datapath", DATAPATHS)):
            if (value := getattr(self, key)) not in (*others, last):
                cause = f"should be {', '.join(others)} or {last}, not {quoted(value)}"
                raise InputError(key, cause)

    @property
    def in_netem(self) -> bool:
        return self.links == "netem"


def check_machine(*, testbed: bool = True, back_ends: BackEnds | None = None) -> list[Check]:
    """For the testbed, or else for an agent. Trials that need root are left out without it."""
    if sys.platform != "linux":
        return [Check("Linux", False, "run the testbed in a Linux virtual machine")]
    is_root = os.geteuid() == 0
    checks = [Check("root", is_root, "run it with sudo")]
    checks += [
        Check(
            f"{package} ({', '.join(programs)})",
            all(shutil.which(program) for program in programs),
            f"apt-get install {package}",
        )
        for package, programs in PACKAGES.items()
        if testbed or package in _AGENT_PACKAGES
    ]
    if testbed:
        has_mininet = importlib.util.find_spec("mininet") is not None
        checks.append(Check("Mininet's Python package", has_mininet, "pip install mininet"))
        has_taps = Path("/dev/net/tun").exists()  # each bridge's own port is one
        checks.append(Check("tap devices", has_taps, f"modprobe tun; {_PRIVILEGED}"))
    if is_root and shutil.which("unshare"):
        can_isolate = _succeeds([*_ISOLATED, "sh", "-c", "echo 1 > /proc/sys/net/ipv4/ip_forward"])
        checks.append(Check("namespaces", can_isolate, _PRIVILEGED))
        if can_isolate and shutil.which("nft"):
            works = _succeeds([*_ISOLATED, "nft", "--file", "-"], _NFTABLES_TRIAL)
            remedy = "modprobe -a nft_fwd_netdev nft_ct nft_nat nft_chain_nat nft_limit nft_objref"
            checks.append(Check("nftables in the kernel", works, remedy))
        remedy = f"delays will be less exact without it; {_PRIVILEGED}"
        checks.append(
            Check("real-time scheduling", _succeeds(["chrt", "-f", "1", "true"]), remedy, False)
        )
        if can_isolate and testbed:
            has_veth = _succeeds([*_ISOLATED, "ip", "link", "add", "type", "veth"])
            checks.append(Check("veth pairs", has_veth, "modprobe veth"))
            checks += _check_back_ends(back_ends)
    return checks


def _check_back_ends(chosen: BackEnds | None) -> list[Check]:
    """Without a choice both are tried, and neither is required."""
    trials = (
        ("netem", "links", "sch_netem", "tc qdisc add dev lo root netem delay 1ms rate 1mbit"),
        ("kernel", "datapath", "openvswitch", "ovs-dpctl add-dp trial"),
    )
    return [
        Check(
            f"the kernel's {module} module, for --{key} {name}",
            _succeeds([*_ISOLATED, *trial.split()]),
            f"modprobe {module}, or use --{key} userspace",
            required=chosen is not None,
        )
        for name, key, module, trial in trials
        if chosen is None or getattr(chosen, key) == name
    ]


def has_kernel_datapath() -> bool:
    return _check_back_ends(BackEnds(datapath="kernel"))[0].ok


def require_machine(*, testbed: bool = True, back_ends: BackEnds | None = None) -> None:
    checks = check_machine(testbed=testbed, back_ends=back_ends or BackEnds())
    lacking = [check for check in checks if check.required and not check.ok]
    if lacking:
        lines = "".join(f"\n  {check.name}: {check.remedy}" for check in lacking)
        raise MachineError(f"the {'testbed' if testbed else 'agent'} needs:{lines}")


def watch_stolen_time() -> Callable[[], float]:
    """Call the result for the share of the time since that a hypervisor gave to others."""

    def ticks() -> list[int]:
        return [int(each) for each in Path("/proc/stat").read_text().split(maxsplit=9)[1:9]]

    def share() -> float:
        spent = [now - then for now, then in zip(ticks(), before, strict=True)]
        return spent[-1] / max(sum(spent), 1)

    before = ticks()
    return share


def usable_cores() -> float:
    """Those that this process may run on, or fewer under a cgroup v2 quota."""
    cores: float = len(os.sched_getaffinity(0))
    with contextlib.suppress(OSError, ValueError):
        quota, period = Path("/sys/fs/cgroup/cpu.max").read_text().split()
        cores = min(cores, int(quota) / int(period))
    return cores


def _succeeds(argv: list[str], script: str = "") -> bool:
    try:
        return subprocess.run(argv, input=script, text=True, capture_output=True).returncode == 0
    except OSError:
        return False
