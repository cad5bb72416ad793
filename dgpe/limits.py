"""The sizes beyond which input is refused."""

MAX_DIMENSION = 256
MAX_FORMULA_LENGTH = 20_000
MAX_FORMULA_NESTING = 50
MAX_CONFIG_BYTES = 8 * 2**20
MAX_DATA_BYTES = 256 * 2**20
MAX_TABLE_POINTS = 2**24
MAX_EXPORT_POINTS = 2**27
MAX_TIME_STEPS = 10**10  # which take days on the smallest of grids
MAX_SWEEP_VALUES = 10_000

FEWEST_SAMPLES = 4096  # on which a network is evaluated
MOST_SAMPLES = 2**35
HIGHEST_SEED = 2**32 - 1
