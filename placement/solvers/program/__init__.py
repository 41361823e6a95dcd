"""The model as a mixed-integer program.

`formulation` and `queueing` write it. `highs` holds and solves it, after `scaling` has fitted it to
HiGHS's tolerances. `proof` keeps what the solves have proven.
"""
