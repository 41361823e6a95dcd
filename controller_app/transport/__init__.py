"""Sockets for the API, OpenFlow and the agent: an `address`, `listening`, `tokens` and `tls`."""
