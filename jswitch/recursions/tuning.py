"""The sizes at which the recursions change how they work. None of them changes an answer, but for rounding.

They were measured on a CPU of two cores. `python -m benchmarks.kernels` shows what each fast path wins on yours.
"""

# The passes over the regimes.

# From this many steps in a block, the scaled kernel repays the compilation of its extra loops.
SCALED_MIN_STEPS = 256
# From this many regimes, it does so at any length.
SCALED_MIN_REGIMES = 9
# From this many regimes, a transition matrix is checked for a band. With fewer, the whole matrix is as quick.
BANDED_MIN_REGIMES = 40
# The most diagonals that a band may have.
BAND_DIAGONALS = 7
# On an accelerator, one series of more rows than this is scanned in parallel, if its matrices are no larger than that.
PARALLEL_MIN_ROWS, PARALLEL_MAX_SIDE = 1024, 32
# In a fit, a chain in continuous time shares its work among the rows with equal inputs, if it has this few kinds.
MOST_PATTERNS = 12

# The Kalman filter.

# From this many columns, the observations' noise is whitened before the loop.
WHITENED_MIN_COLUMNS = 6
# From this size of state, a filter of one regime stops updating its covariance once that has settled.
SETTLED_MIN_STATE = 5

# Memory, as the count of numbers in one array.

# A block of steps holds at most this many, so that memory does not grow with the series.
BLOCK_BUDGET = 2**21
# A fit lays its series end to end if the longest has at most this many, on the edges or in the regimes' lags.
JOINED_BUDGET = 2**23
# Where there must be several, they are this many times smaller, to stay in the cache, if that leaves so many steps.
BLOCK_SHRINKAGE, SHRUNK_BLOCK_MIN_STEPS = 8, 1024
# XLA shares a long kernel's rows among its threads, and vectorises it only if they divide evenly. So a block of this
# many steps is rounded up to a multiple of that.
ROUNDED_BLOCK_MIN_STEPS, STEP_MULTIPLE = 1025, 48
# A chunk of rows holds about this many, so that it stays in the cache, but has enough rows for a good matrix product.
CHUNK_BUDGET, CHUNK_MIN_ROWS = 2**20, 256
# A batch is run some series at a time, with about this many rows or densities in all, if that makes enough chunks.
BATCH_CHUNK_ROWS, BATCH_CHUNK_BUDGET, BATCH_MIN_CHUNKS = 2**15, 2**18, 4

# Arithmetic.

# A matrix of up to this side uses plain arithmetic, since a call of `dot` or LAPACK keeps a loop from being one kernel.
SMALL_MATRIX = 8
# OpenBLAS starts threads for a Cholesky factor of this side, and for a triangular solve of that many numbers.
THREADED_CHOLESKY_MIN_SIDE, THREADED_SOLVE_MIN_SIZE = 128, 1024
# Up to this side, a matrix is cut into pieces that start none, since they would spin against XLA's own threads.
UNTHREADED_MAX_SIDE = 256
