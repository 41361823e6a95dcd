"""The model compiled with numba, and the searches that several solvers share.

`terms` states the model: each cost term, latency term and capacity. `layout` and `arrays` hold a
task and its partial placement as arrays. `delta_cost` prices and places one function or link more,
`routes` joins servers by the shortest `paths`, and `scoring` adds it all up. `sampling` draws
random placements with `rng`, and `k_paths` searches the `layered_graph`.
"""
