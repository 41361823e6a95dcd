"""The model as a mixed-integer program: `highs` holds it, `formulation` and `queueing` write it."""
