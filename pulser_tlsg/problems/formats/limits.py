"""What a file may hold. A reader checks these before it allocates."""

MAX_BYTES = 512 * 2**20  # after unpacking
MAX_LINES = 25_000_000
MAX_VERTICES = 5_000_000  # also variables and points
MAX_EDGES = 20_000_000  # also clauses and matrix entries
MAX_NESTING = 100
MAX_DIGITS = 300  # so that every number also fits a float
