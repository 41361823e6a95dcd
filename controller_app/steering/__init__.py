"""From a placed chain to flow rules. Nothing here talks to a switch.

`checks` and `allocation` make a `deployment`, and the `compiler` its rules, with `classifiers` for
the packets that it takes. `forwarding` and `neighbours` serve all other traffic, and
`protection` takes it all round a cut link by its `detours`. `health` says what is out of service
and why, `precedence` and `shadows` what takes a chain's packets from it, and `trace` follows one.
"""
