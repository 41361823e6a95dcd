"""The model compiled with numba, and the searches that several solvers share.

`layout` and `arrays` hold a task as arrays. `delta_cost` prices one function or link more, `routes`
joins servers by `paths`, and `scoring` adds it all up. `sampling` draws random placements with
`rng`, and `k_paths` searches the `layered_graph`.
"""
