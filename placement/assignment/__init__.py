"""Lexicographic assignment of functions to edge servers (Said et al. 2024)."""
