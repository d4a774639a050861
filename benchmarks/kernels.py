"""Each fast path that `recursions/tuning.py` switches on, beside the same call with that path switched off."""

from unittest import mock

import jax

from benchmarks import grid, kalman_grid
from benchmarks.timing import agree, race, row
from jswitch.recursions import tuning

NEVER = 10**9


def on_the_grid(case, verb):
    p = grid.parameters(case)
    return f"{verb}, {case}", grid.ours(case, p, grid.simulate(case, p))[verb]


def of_kalman(m, q, rows):
    return f"likelihood, m = {m}, q = {q}, {rows:,}", kalman_grid.ours(*kalman_grid.problem(m, q, rows))["likelihood"]


def paths():
    """The name of each, what it stands in for, the constants that switch it off, and a call that it serves."""
    unscaled = {"SCALED_MIN_STEPS": NEVER, "SCALED_MIN_REGIMES": NEVER}
    long_series, large_batch = grid.Case(4, 1, 0, "dense", (1_000_000,)), grid.Case(4, 1, 0, "dense", (4000, 250))
    yield "Scaled", "logarithms", unscaled, on_the_grid(grid.CASES[3], "smoothing")
    yield "Banded", "scaled", {"BANDED_MIN_REGIMES": NEVER}, on_the_grid(grid.CASES[12], "likelihood")
    yield "Whitened", "the whole step", {"WHITENED_MIN_COLUMNS": NEVER}, of_kalman(4, 30, 5000)
    yield "Settled", "whitened", {"SETTLED_MIN_STATE": NEVER}, of_kalman(10, 30, 5000)
    yield "Small blocks", "large ones", {"BLOCK_SHRINKAGE": 1}, on_the_grid(long_series, "gradient")
    yield "Chunks of rows", "all at once", {"CHUNK_BUDGET": NEVER}, on_the_grid(grid.CASES[8], "likelihood")
    yield "Chunks of series", "all at once", {"BATCH_MIN_CHUNKS": NEVER}, on_the_grid(large_batch, "likelihood")


def timed(call):
    # A compiled program does not see a change of the constants.
    jax.clear_caches()
    (seconds,), (answer,) = race(call, seconds=0.5)
    return seconds, answer


def run():
    rows = []
    for name, plain, constants, (work, call) in paths():
        fast, answer = timed(call)
        with mock.patch.multiple(tuning, **constants):
            slow, expected = timed(call)
        jax.tree.map(agree, answer, expected)
        rows.append(row(f"{name}: {work}", plain, fast, slow))
    jax.clear_caches()
    return rows


if __name__ == "__main__":
    run()
