"""How much work is done by default. It imports nothing, so that `--help` can show it at no cost."""

DEFAULT_TIME_LIMIT_S = 10.0
# After the time limit, chains that have had no turn yet get a quick one for this long in all.
GRACE_S = 0.5
# The name of a solver's thread that may outlast its time limit, and that nothing waits for.
LEFT_RUNNING = "sfclab-solver"

DEFAULT_ALPHAS = tuple(tenths / 10 for tenths in range(11))
DEFAULT_SWEEP_S = 30.0
DEFAULT_REQUESTS = 1000
NSGA3_TIME_LIMIT_S = 600.0
