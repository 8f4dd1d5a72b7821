"""The kernels' tile sizes, and the main thresholds between two kernels.

A size that only one formula needs stands beside it. These change results only by rounding.
Read them as `sizes.NAME` when a kernel is traced, so that the tests can shrink them and reach
several tiles and each kernel with small arrays.
"""

# Thresholds between kernels.
FEW_CHANNELS = 7  # beyond which a product of matrices is faster than a sum for each
FEW_PAIRS = 2**15  # of a query and a node, up to which the plain formula is as fast as any
MANY_PAIRS = 2**18  # beyond which unrolled sums repay the time that they take to compile
MANY_QUERIES = 96  # for each node, from which on they are looked up in cells
CELL_PAIRS = 2**23  # beyond which cells repay the time that they take to compile
FEW_CELLS = 96  # nodes, up to which the plain formula samples their cells as fast as any
FEW_NODES = 2**10  # of all members, up to which weights are built in the fewest operations
FEW_SEARCHES = 2**11  # in a table, up to which storing its values and slopes gains nothing
FEW_QUERIES = 8  # for each member: too few to fill a vector register
NODES_PER_QUERY = 4  # of a piecewise curve, beyond which each query builds only its own piece
BANDED = 2**15  # fixed nodes, up to which the matrices of their pieces are kept for traced y
SHORT = 64  # the same for a rational table, each piece of which takes all nodes
KEPT_CELLS = 2**18  # of all columns, up to which a concrete curve keeps their polynomials
KEPT_GRID = 2**24  # numbers, up to which a concrete grid keeps its table
LAID_OUT = 2**25  # numbers, up to which a whole grid may be expanded for many points
FEW_POINTS = 64  # on a grid, up to which the kernels that compile quickest serve

# Tiles on the CPU, whose temporaries stay under 32 MiB. Beyond that size glibc maps fresh pages
# at every call, and the page faults cost more than the arithmetic.
QUERIES = 2**17  # of the sums of fractions
MATRIX_ENTRIES = 2**19  # of a matrix with a row for each query, so that it stays in the cache
MATRIX_ROWS = 2**13  # of the same, at most
COEFFICIENTS = 2**20  # that a table's queries gather, under autodiff
CONVOLVED = 2**17  # samples of a table on even nodes, over all its channels
POINTS = 2**15  # on a grid's table
SEARCHES = 2**15  # of an inverse, in which a slow query delays only its own tile
NODES = 2**13  # of all members whose weights are built together
ROWS = 4096  # of observations that QR takes together, and beyond which moments may replace it
EXPANSIONS = 2**15  # Taylor polynomials of a grid that are found together
NEIGHBOURHOODS = 2**11  # values at queries that build their own pieces
KNOTS = 2**14  # values of all members whose local pieces are built together

# Steps within a sum of fractions.
NODES_PER_STEP = 48  # JAX 0.12 breaks up a fusion much larger than this
FACTORS_PER_STEP = 96  # nodes times the products in a numerator, for the same reason
QUERIES_PER_STEP = 2**15  # of a sum over queries, at most
ACCUMULATORS = 2**17  # of that sum: enough to be worth a second core, and still in the cache

# Tiles on an accelerator. Each launches its kernels anew, so they take up to about 2 GiB.
ACCELERATOR_ENTRIES = 2**25  # of a matrix, of which a kernel stores several
ACCELERATOR_READS = 5 * 2**26  # of a grid's values by its points, which are mostly not stored
ACCELERATOR_NODES = 2**20  # of all members whose weights or pieces are built together

# Other tiles.
DATA_ENTRIES = 2**17  # in the largest data of a tile of members, so that it stays in the cache
SYMBOLIC_ROWS = 2**12  # at most in a tile, if the number of rows is not known
PATCHED_QUERIES = 256  # at least, of those that a table hands to its interpolant


def matrix_tile(width: int, cpu: bool) -> int:
    """Rows in a tile of a matrix: to stay in a CPU's cache, or to fill an accelerator."""
    width = max(width, 1)
    rows = min(MATRIX_ENTRIES // width, MATRIX_ROWS)
    return max(16, rows if cpu else ACCELERATOR_ENTRIES // width)


def grid_tile(width: int, cpu: bool, stored: float = 1) -> int:
    """The same for points on a grid, each of which reads about `width` numbers.

    A kernel that takes more memory than a plain lookup says how many times as much is `stored`.
    """
    if cpu:
        return matrix_tile(width, cpu)
    return max(16, int(ACCELERATOR_READS / stored) // max(width, 1))
