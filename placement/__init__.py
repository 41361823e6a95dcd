"""Chains, the cost and latency model, and the solvers that place chains on a network.

`model/` states the problem and checks any answer, and `solvers/` find answers. `admission` joins
the two for one chain, `batch` for a scenario, and `relocation` and `reoptimisation` for chains that
are running. `experiments/` repeats that. `assignment/` and `scheduling/` are two other problems.
"""
