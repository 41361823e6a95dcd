"""Measurements against the model: in the testbed, idle or under load, and on a lab network.

What is measured is one of a chain's `branches`: the way from one source. In the testbed, `survey`
probes them, `loaded` sends their traffic, and `monitor` goes on probing for the live view. On a
`lab_network`, each gets a `round_trip`, from `echo` run on `remote` hosts. All end in `results`.
"""
