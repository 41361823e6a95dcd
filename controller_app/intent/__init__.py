"""What the network should do, and keeping it so.

The `planner` places a chain, `chains` stages it and commits or rolls it back, and the `store` keeps
it, for `restoration` at the next start. `sources` copes with those that are cut off or new.
A `ledger` is what the planner sees, and `handover` finds the changes that must break first. The
`reconciler` brings rules and function `instances` into line, and `taps` restarts those that no
chain waits for. `view`, `network_view`, `readings`, `outputs` and `metrics` are what readers see.
"""
