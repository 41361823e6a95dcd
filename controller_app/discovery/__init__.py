"""Topology discovery.

`lldp` finds the cables, `comparison` holds them against the lab file, and `explorer` drafts a lab
file where there is none. `hosts` learns the hosts' MAC addresses, `dhcp_relay` their `leases`, and
`strays` finds those that are not where the file has them.
"""
