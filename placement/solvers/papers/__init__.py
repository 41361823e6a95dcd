"""The published algorithms, each in one module that names its paper and section.

`population` and `fitness` are what the population-based ones share.
"""
