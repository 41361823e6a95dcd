"""The instances on one server, which the `runner` starts and stops.

One that has a command is a `program`, below a `reaper` if it is the operator's. A routed one gets
its `routing`. Each has one of the `folders`, and an `entry` for `sfclab function exec`. The runner
reports on their `health`, and on its switches' `fail_modes`.
"""
