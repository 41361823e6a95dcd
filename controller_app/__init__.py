"""The controller: admits chains over REST and steers packets through them with OpenFlow 1.3.

`service` runs one, and `app` does so under `ryu-manager`. A request goes down the packages:
`rest/` -> `operation/` (takes turns) -> `intent/` (places, stores, reconciles) -> `steering/`
(compiles rules) -> `openflow/` (installs them) and `functions/` (starts them). `discovery/` finds
the wiring, `transport/` has the sockets, and `live/` is the page.
"""
