"""Times reading each topology format at 1,000 and 10,000 nodes, with two links for each node.

Exits with 1 if a node takes over half as long again in the larger network.
"""

import random
import sys
import tempfile
import time
from pathlib import Path

sys.path.insert(0, str(Path(__file__).parents[2]))

from sfclab import load_topology
from tests.topologies import writers

SIZES, ROUNDS = (1000, 10_000), 3


def seconds(small: Path, large: Path) -> tuple[float, float]:
    """In turn and for equally long, so that a slow spell of the machine hits both alike."""
    totals = [0.0, 0.0]
    for _ in range(ROUNDS):
        for index, path in enumerate((small, large)):
            reads, started = SIZES[1] // SIZES[index], time.perf_counter()
            for _ in range(reads):
                load_topology(path)
            totals[index] += (time.perf_counter() - started) / reads / ROUNDS
    return totals[0], totals[1]


def main() -> int:
    rng, files = random.Random(0), dict[str, list[Path]]()
    with tempfile.TemporaryDirectory() as folder:
        for size in SIZES:
            names = [f"City {number}" for number in range(size)]
            links = [
                (rng.randrange(n), n, rng.randint(1, 99) / 8, 100)
                for n in range(1, size)
                for _ in "ab"
            ]
            for suffix in (*writers.ALL, "yaml"):
                files.setdefault(suffix, []).append(Path(folder, f"{size}.{suffix}"))
            for suffix, write in writers.ALL.items():
                files[suffix][-1].write_text(write(names, links))
            files["yaml"][-1].write_text(load_topology(files["gml"][-1]).scenario_text())
        times = {suffix: seconds(*paths) for suffix, paths in files.items()}
    for suffix, (small, large) in times.items():
        print(f"{suffix:8} {small:6.3f} s {large:6.2f} s  x{large / small:.1f}")
    return int(any(large / small > 1.5 * SIZES[1] / SIZES[0] for small, large in times.values()))


if __name__ == "__main__":
    sys.exit(main())
