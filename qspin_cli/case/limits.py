"""Limits on the input, all well above real use. docs/case-files.md lists them."""

FILE_BYTES = 64 * 2**20
NESTING = 16
VALUES_IN_FILE = 5_000_000
MAPPINGS = 25_000  # cases, terms and other blocks of keys
ALIASED_VALUES = 200_000
CASES = 10_000
EXPRESSION_LENGTH = 200
FORMULA_LENGTH = 4000
EXPRESSION_DEPTH = 100
PARAMETERS = 1000
NAME_LENGTH = 200
MAGNITUDE = 1e100

GRID_POINTS = 10_000_000  # output times, or the points of a scan
TABLE_ROWS = 1_000_000
TABLE_COLUMNS = 1000
TABLE_BYTES = 256 * 2**20
MODES = 200_000
REALIZATIONS = 1_000_000_000
STORED_VALUES = 100_000_000  # realizations × (times + modes) kept in one result
LINE_ORDER = 1000
SERIES_ORDER = 100
SIDEBANDS = 100_000
HEFF_ORDER = 121

# A pulse or a cycle must span this many of the smallest steps that a double can take at its time.
TIME_RESOLUTION = 1000
