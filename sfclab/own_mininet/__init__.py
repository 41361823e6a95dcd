"""sfclab beside a Mininet that the user runs, and may end and start again at any time.

`survey` finds its bridges and its hosts' namespaces. `serve` uses `launch` to start the
`attendant`, a process that runs each `switch_agent`, and applies the `adjustments` that chains
need. `measure` reaches the hosts through `shell`.
"""
