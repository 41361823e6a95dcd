"""The model, compiled: a board on which heuristics lay chains, take them back and read prices.

Read in this order: `arrays`, `holding`, `routes`, `scoring`; then `drawing` for random starts, or
`steps` and `labels` for searches of the layered graph.
"""
