"""A lab that sfclab did not build, for the benchmarks and the tests. It needs root.

`network` builds the switches, cables and hosts with `ip` and `ovs-vsctl`, and `site` runs the real
`sfclab serve` and agents on them. `ring` is a small lab file with its chains. `streams` counts what
arrives, and `faults` breaks things. `sender` and `stamp` are programs that run inside the lab.
"""
