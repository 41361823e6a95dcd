"""Mapping functions to machines, and ordering them in time (Thien et al. 2024)."""
