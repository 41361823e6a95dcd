"""Tells a function that has hung from one that is idle, overloaded or dropping by policy.

`check` follows the `frames` that pass an instance, and asks why when some do not. The answer comes
from `kernel` for a function that is only rules, and from `processes` and their `sockets` for one
that runs a command. Nothing is sent into a function.
"""
