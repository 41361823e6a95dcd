"""OpenFlow 1.3, on os-ken or Ryu.

`rules`, `headers` and `matching` are plain data, which `flow_tables` keeps on each `switch` that
the `roster` admits. `connection`, `channel`, `flow_mods`, `flow_stats`, `messages` and `events`
speak to real ones through the `framework`, which `preparation` chooses and which also has the
packet library.
"""
