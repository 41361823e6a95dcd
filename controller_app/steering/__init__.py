"""From a placed chain to flow rules. Nothing here talks to a switch.

`checks` and `allocation` make a `deployment`, and the `compiler` its rules, with `classifiers` for
the packets that it takes. `forwarding` and `neighbours` serve all other traffic. `health` says what
is out of service and why, and `trace` follows a packet through the rules.
"""
