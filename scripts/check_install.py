"""Installs sfclab outside the checkout, as a user would, and runs it there.

The offline commands run without root and with no program on the path. The demo needs root and
the system packages of scripts/setup, and is left out without root.
"""

import argparse
import os
import shutil
import signal
import subprocess
import sys
import tempfile
import urllib.request
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]
PACKAGES = ("sfclab", "emulation", "controller_app", "placement", "topologies")
NOBODY = 65534
# What each must print, and its exit status.
OFFLINE = {
    "topology show optical/cost239": ("11 nodes", 0),
    "generate khoshkholghi --chains 1": ("chains", 0),
    "place khoshkholghi.yaml": ("optimal: 1 of 1", 0),
    "generate thien": ("machines", 0),
    "schedule thien.yaml --solver nsga3": ("-m pip install 'pymoo", 3),
    "sweep grid.yaml --scheduler 127.0.0.1:1": ("-m pip install 'distributed", 3),
    "serve khoshkholghi.yaml --framework ryu": ("scripts/install-ryu", 3),
    "measure khoshkholghi.yaml": ("run it with sudo", 3),
}
GRID = "command: place\nscenarios: [khoshkholghi.yaml]\n"


def tracked(*paths: str) -> list[str]:
    listed = subprocess.check_output(["git", "ls-files", "-z", *paths], cwd=ROOT, text=True)
    return [name for name in listed.split("\0") if name]


def install(source: str, python: str, folder: Path) -> Path:
    """The wheel is of the tracked files as they are now, and the git URL of the last commit."""
    venv = folder / "venv"
    subprocess.run([python, "-m", "venv", venv], check=True)
    pip = [venv / "bin" / "python", "-m", "pip", "--quiet", "--disable-pip-version-check"]
    wanted = f"git+{ROOT.as_uri()}"
    if source == "wheel":
        for name in tracked():
            (folder / "copy" / name).parent.mkdir(parents=True, exist_ok=True)
            shutil.copy(ROOT / name, folder / "copy" / name)
        subprocess.run([*pip, "wheel", "--no-deps", "-w", folder, folder / "copy"], check=True)
        shutil.rmtree(folder / "copy")
        wanted = str(next(folder.glob("sfclab-*.whl")))
    subprocess.run([*pip, "install", "-c", ROOT / "requirements.lock", wanted], check=True)
    site = next(venv.glob("lib/python*/site-packages"))
    missing = [name for name in tracked(*PACKAGES) if not (site / name).is_file()]
    missing += [n for n in ("LICENSE", "NOTICE") if not list(site.glob(f"sfclab-*/licenses/{n}"))]
    require(not missing, f"these were not installed: {missing}")
    return venv / "bin" / "sfclab"


def run_offline(sfclab: Path, folder: Path) -> None:
    folder.mkdir()
    (folder / "grid.yaml").write_text(GRID)
    user = []
    if os.geteuid() == 0:
        os.chown(folder, NOBODY, NOBODY)
        # It may read everything, since the Python under test may be in root's home.
        user = [shutil.which("setpriv"), f"--reuid={NOBODY}", f"--regid={NOBODY}", "--clear-groups"]
        user += ["--inh-caps=+dac_read_search", "--ambient-caps=+dac_read_search"]
    for arguments, (words, status) in OFFLINE.items():
        argv, bare = [*user, sfclab, *arguments.split()], {"PATH": "", "HOME": str(folder)}
        done = subprocess.run(argv, cwd=folder, env=bare, capture_output=True, text=True)
        said = done.stdout + done.stderr
        require(done.returncode == status and words in said, f"sfclab {arguments}:\n{said}")
        if arguments.startswith("generate"):
            (folder / f"{arguments.split()[1]}.yaml").write_text(done.stdout)


def run_demo(sfclab: Path, folder: Path) -> None:
    argv = [sfclab, "demo", "--live", "--duration", "0.3"]
    own = {key: value for key, value in os.environ.items() if key != "PYTHONPATH"}
    with subprocess.Popen(argv, cwd=folder, env=own, stdout=subprocess.PIPE, text=True) as demo:
        try:
            lines = (line for line in demo.stdout if line.startswith("Live view: "))
            address = next(lines, "").removeprefix("Live view: ").partition("#")[0]
            require(bool(address), "the demo printed no address")
            direct = urllib.request.build_opener(urllib.request.ProxyHandler({}))
            for name in tracked("controller_app/live"):
                path = name.removeprefix("controller_app/").replace("live/index.html", "")
                with direct.open(address + path, timeout=30) as reply:
                    require(reply.read() == (ROOT / name).read_bytes(), f"{name} differs")
            demo.send_signal(signal.SIGINT)
            require(demo.wait(60) == 0, "the demo failed")
        finally:
            demo.kill()
    require((folder / "sfclab-report" / "report.html").is_file(), "the demo wrote no report")


def require(holds: bool, otherwise: str) -> None:
    if not holds:
        sys.exit(f"FAILED: {otherwise}")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("source", choices=("wheel", "git"))
    parser.add_argument("--python", default=sys.executable)
    args = parser.parse_args()
    # A shell's background job ignores Ctrl-C, and so would the demo.
    signal.signal(signal.SIGINT, signal.default_int_handler)
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        folder.chmod(0o755)
        sfclab = install(args.source, args.python, folder)
        run_offline(sfclab, folder / "offline")
        print("The offline commands work.")
        if os.geteuid() == 0:
            run_demo(sfclab, folder)
            print("So does the demo, with its page.")
        else:
            require(os.environ.get("CI", "").lower() != "true", "CI may not skip the demo")
            print("The demo was not run: it needs root.")


if __name__ == "__main__":
    main()
