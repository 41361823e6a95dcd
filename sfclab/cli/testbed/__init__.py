"""The commands that start the testbed, or check that this machine can."""
