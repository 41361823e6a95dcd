"""Random numbers for kernels: SplitMix64 (Steele, Lea and Flood, 2014).

numba's own generator is global to a thread, so two solves could not each have a seed.
"""

import numpy as np

from placement.compiled import Array, inlined


def new_rng(generator: np.random.Generator) -> Array:
    """The state of a generator for kernels, seeded from numpy's."""
    return generator.integers(2**63, size=1, dtype=np.uint64)


@inlined
def uniform(rng: Array) -> float:
    """From 0 up to 1."""
    rng[0] += np.uint64(0x9E3779B97F4A7C15)
    bits = rng[0]
    bits = (bits ^ (bits >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    bits = (bits ^ (bits >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return float(np.int64((bits ^ (bits >> np.uint64(31))) >> np.uint64(11))) * 2.0**-53


@inlined
def below(rng: Array, count: int) -> int:
    return int(uniform(rng) * count)
