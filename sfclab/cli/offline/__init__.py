"""The commands that need no switch: placement, experiments, the other two problems, and files."""
