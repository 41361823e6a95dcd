"""Networks: the `Network` type, how a file describes one, and the catalogue.

`build` makes a `network.Network` from a scenario's `spec` and a `topology`, which comes from the
`catalogue`, the `generators`, a file in one of the `formats/`, or `mininet/`. `wiring` numbers its
ports, and `summary` and `layout` show it. `reading/` is what all readers of files share, and
`brief` is how a result prints.
"""
