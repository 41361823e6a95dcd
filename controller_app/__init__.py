"""The controller: admits chains over REST and steers packets through them with OpenFlow 1.3.

A request goes one way: `api` -> `controller` (validate, place, `store`) -> `reconciler` (start
functions, `compiler`, flow-mods, barrier) -> `app`, the only module that knows the framework.
"""
