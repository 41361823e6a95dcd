"""Network functions: their types, and the drivers that start them.

The controller holds a `driver.FunctionDriver` for each server. `agent` carries that interface over
a socket to a `runner.FunctionRunner`, which runs where the functions do: in the testbed, or on a
lab's `server`, cabled to its `bridge`. `link_control` is what only the testbed's agent can do.

The `catalogue` has the operator's types and the `builtin` ones, which are nftables `rulesets`, but
for `ids` with its `ids_command` and `ids_loop`. They run in `namespaces`, inside a `sandbox`. One
that has a command is a `program`, below a `reaper` if it is the operator's. The runner reports on
their `health`, read partly over `netlink`, and on its switches' `fail_modes`.
"""
