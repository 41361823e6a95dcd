"""Measuring in the testbed, without the model.

`probes` sends one frame at a time and `traffic` a Poisson load, with `headers` that a chain takes.
`calibration` fits the testbed's own overhead on the `calibration_chains`.
"""
