"""Measurements against the model: in the testbed, idle or under load, and on a lab network."""
