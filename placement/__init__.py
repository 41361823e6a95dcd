"""Chains, the cost and latency model, and the solvers that place chains on a network."""
