"""The testbed: Mininet over Open vSwitch, with real queues between the switches.

It is given physical figures only: delays, rates, cores and work per packet. It never sees the
latency model, so what it measures can disagree with the model.

`network` builds it from `switches/`, `servers` and `cables`, which the `delay_line/` or `netem`
carry. `probing/` measures it, `capture` and `prompt` look inside, and `machine` says what it needs.
"""
