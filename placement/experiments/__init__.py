"""Experiments that need no testbed.

`simulation` plays arrivals and departures, with `estimates` for its intervals. `pareto` trades cost
against latency. `generation` draws the papers' random problems, and `instances` their scenarios.
"""
