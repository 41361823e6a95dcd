"""The papers' experiments, run again. A module for each work has the figures that it reports."""
