"""The controller: admits chains over REST and steers packets through them with OpenFlow 1.3.

A request goes one way: `api` -> `controller` -> `planner` (place) -> `intent` (book, `store`) ->
`reconciler` (start functions, `compiler`, flow-mods, barrier) -> `app`, the Ryu app. A failure
comes from `app` or `watch`, becomes one of `health`'s faults, and joins that way at `repairs`.
"""
