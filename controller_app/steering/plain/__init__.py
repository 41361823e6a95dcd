"""The traffic that no chain takes.

`forwarding` routes it to the hosts that `destinations` names. `neighbours` and `dhcp` read and
write the frames that the controller handles itself.
"""
