"""What the installed rules do with a packet.

`pipeline` answers for one switch. With it `trace` follows a packet for a user, and `error_relay` an
ICMP error. `shadows` finds others' rules that may take packets first.
"""
