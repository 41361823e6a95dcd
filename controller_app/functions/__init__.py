"""Network functions: their types, and the drivers that start them.

The `catalogue` has the `builtin` types and the operator's own, with their `placeholders`, and
checks a load balancer's `backends`. The controller holds a `driver.FunctionDriver` for each server.
`agent` carries that interface over a socket to where the functions are `running`: in the testbed,
or on a lab's `server`. `link_control` is what only the testbed's agent can do. `linux` has the
kernel's facilities, which the testbed uses too.
"""
