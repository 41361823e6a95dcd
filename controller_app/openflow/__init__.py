"""OpenFlow 1.3, on os-ken or Ryu.

`rules` and `headers` are plain data, which `flow_tables` keeps on each `switch`. `connection`,
`messages` and `events` speak to real ones through the `framework`, which `preparation` chooses
and which also has the packet library.
"""
