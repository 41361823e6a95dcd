"""The testbed's switches: Open vSwitch bridges, which Mininet knows as `nodes`.

A `datapath` says how they forward: all in one daemon behind an AF_XDP `trunk`, or in
`separate` daemons. `choice` picks one that works, and `ovs` runs the daemons.
"""
