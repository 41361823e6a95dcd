"""Sweeps: a grid of scenarios, solvers, parameters and seeds, run here or on a Dask cluster."""
