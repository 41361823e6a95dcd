"""From a placed chain to flow rules.

`checks` and `allocation` make a `deployment`, and the `compiler` its rules, with `classifiers` for
the packets that it takes and `error_traps` for their ICMP errors. `claim_index` and `precedence`
find where two chains take the same. `plain` serves all other traffic, and `protection` takes it all
round a cut link by its `detours`. `health` says what is out of service and why, and `following`
what the installed rules do with a packet.
"""
