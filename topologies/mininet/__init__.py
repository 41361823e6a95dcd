"""A topology as `mn --custom FILE --topo NAME,ARGS` takes it, numbered as Mininet numbers it.

That runs the user's code, so only `network.mininet` leads here, and never a file's ending. `reader`
has `script` run it in another process, and `cabling` fits what comes back to a `Topology`.
"""
