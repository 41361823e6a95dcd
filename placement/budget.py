"""How long a solver may search. It imports nothing, so that `--help` can show it at no cost."""

DEFAULT_TIME_LIMIT_S = 10.0
