"""The placement problem, and the one evaluator that checks and scores every answer to it.

A `scenario` has a network, its `chain`s and an `objective`. A placed chain has a `footprint`, the
footprints add up to an `occupancy`, and the `evaluator` scores that for a `result`.
"""
