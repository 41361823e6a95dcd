"""A package, so that the `tests` that one of Ryu's dependencies installs cannot hide it."""
