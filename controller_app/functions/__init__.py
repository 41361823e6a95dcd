"""Network functions: their types, and the drivers that start them.

The controller holds a `driver.FunctionDriver` for each server. `agent` carries that interface over
a socket to a `runner.FunctionRunner`, which runs where the functions do.
"""
