"""Each fast kernel gives the reference's numbers, and the chooser picks it where it should."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from builders import noise

from jswitch.compiling import static
from jswitch.recursions import kernels, passes, paths, tuning
from jswitch.recursions.kernels import Kernel, Workload
from jswitch.recursions.regimes import Weights
from jswitch.recursions.scans import Blocks
from jswitch.recursions.trellis import build_trellis, dense_sources

COUNT, STEPS, REAL_STEPS = 10, 40, 33


def dense(count):
    return build_trellis(dense_sources(count), count)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Source:
    """Weights that are given outright, of which the last are padding."""

    first: jax.Array
    moves: jax.Array
    densities: jax.Array
    blocks: Blocks = static()
    workload: Workload = static()
    trellis = dense(COUNT)
    shares_matrices = False

    def log_first(self):
        return self.first

    def weights(self, first):
        densities = jax.lax.dynamic_slice_in_dim(self.densities, first - 1, self.blocks.size)
        return Weights(self.moves[None], densities[:, None], False)

    def present(self, first):
        return first + jnp.arange(self.blocks.size, dtype=np.int32) <= REAL_STEPS


def cases():
    """A dense chain, a band, and a one-way chain whose first regime underflows and is then needed again."""
    rng, gaps = np.random.default_rng(0), np.subtract.outer(range(COUNT), range(COUNT))
    returning = 3 * noise(STEPS, COUNT)
    returning[2:6, 0] -= 400
    returning[20:30, 1:] -= 400
    for allowed, densities in [(gaps < COUNT, None), (abs(gaps) <= 2, None), (np.isin(gaps, [0, -1]), returning)]:
        transition = allowed * rng.uniform(0.1, 1, (COUNT, COUNT))
        with np.errstate(divide="ignore"):
            moves = np.log(transition / transition.sum(1, keepdims=True))
        yield noise(COUNT), moves, 3 * rng.normal(size=(STEPS, COUNT)) if densities is None else densities


def results(kernel, size, monkeypatch):
    def run(*arrays):
        source = Source(*arrays, Blocks(STEPS, size), Workload(size, parallel=kernel is Kernel.PARALLEL))
        whole = dataclasses.replace(source, blocks=Blocks.whole(STEPS))
        steps, log_filtered, smoothed = (table[: REAL_STEPS + 1] for table in passes.smooth(source))
        weights, present = whole.weights(1), whole.present(1)
        best = paths.best_path(source.trellis, source.first, weights, present, source.workload)
        drawn = passes.filter_for_draws(source)[1].draw_path(source.trellis, weights, present, jax.random.key(0))
        slopes = jax.value_and_grad(passes.log_likelihood)(source)
        return steps, jnp.exp(log_filtered), smoothed, best, drawn.nodes, slopes, passes.log_likelihood(source)

    monkeypatch.setattr(kernels, "choose_kernel", lambda *_: kernel)
    compiled = jax.jit(run)
    return jax.tree.leaves([compiled(*case) for case in cases()])


@pytest.mark.parametrize("size", [STEPS, pytest.param(STEPS // 4, marks=pytest.mark.slow)])
@pytest.mark.parametrize("kernel", [kernel for kernel in Kernel if kernel is not Kernel.LOG_SPACE], ids=str)
def test_a_fast_kernel_equals_the_reference(kernel, size, monkeypatch):
    found, expected = results(kernel, size, monkeypatch), results(Kernel.LOG_SPACE, STEPS, monkeypatch)
    for ours, reference in zip(found, expected, strict=True):
        np.testing.assert_allclose(ours, reference, rtol=1e-9, atol=1e-9, equal_nan=False)


@pytest.mark.parametrize(
    ("count", "workload", "moves_vary", "expected"),
    [
        (2, Workload(tuning.SCALED_MIN_STEPS - 1), False, Kernel.LOG_SPACE),
        (2, Workload(tuning.SCALED_MIN_STEPS), False, Kernel.SCALED),
        (2, Workload(10, batched=True), False, Kernel.SCALED),
        (2, Workload(1000, quick=True), False, Kernel.LOG_SPACE),
        (2, Workload(1000), True, Kernel.LOG_SPACE),
        (2, Workload(1000, parallel=True), True, Kernel.PARALLEL),
        (tuning.BANDED_MIN_REGIMES, Workload(10), False, Kernel.BANDED),
    ],
)
def test_the_choice(count, workload, moves_vary, expected):
    weights = Weights(np.zeros((1, count, count)), np.zeros((workload.block_size, 1, count)), moves_vary)
    assert kernels.choose_kernel(dense(count), weights, workload) is expected
