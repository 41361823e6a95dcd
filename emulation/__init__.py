"""The testbed: Mininet over one userspace Open vSwitch for each switch, with real queues between.

It is given physical figures only: delays, rates, cores and work per packet. It never sees the
latency model, so what it measures can disagree with the model.
"""
