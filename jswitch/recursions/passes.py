"""The regime passes over a whole series, block by block, and the likelihood's gradient."""

import enum
from collections.abc import Callable
from typing import NamedTuple, Protocol

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, PyTree

from jswitch.compiling import anywhere, vary_like
from jswitch.recursions import kernels, regimes, scaled
from jswitch.recursions.kernels import Kernel, Workload
from jswitch.recursions.logspace import normalize
from jswitch.recursions.paths import FilterTable
from jswitch.recursions.regimes import Backward, Ends, Forward, Weights
from jswitch.recursions.scans import Blocks, Present, RowIndex, cond, prepend
from jswitch.recursions.trellis import Trellis


class WeightSource(Protocol):
    """A pytree that gives the log-weights of a series, a block at a time."""

    @property
    def trellis(self) -> Trellis: ...
    @property
    def blocks(self) -> Blocks: ...
    @property
    def workload(self) -> Workload: ...
    @property
    def shares_matrices(self) -> bool: ...
    def log_first(self) -> Float[Array, " nodes"]: ...
    def weights(self, first: RowIndex) -> Weights: ...
    def present(self, first: RowIndex) -> Present: ...


class _Keep(enum.Enum):
    """What a forward sweep keeps of each block."""

    TOTAL = enum.auto()  # its log-likelihood
    LOG_FILTER = enum.auto()  # each step's log-likelihood, and its filtered log-probabilities
    # Each step's log-likelihood, and its filter in the kernel's own form: as weights where scaling has worked.
    NATIVE_FILTER = enum.auto()


class _Sweep(NamedTuple):
    """The passes over one series, in plain probabilities where those are right, and otherwise in logarithms."""

    source: WeightSource

    def kernel(self, weights: Weights) -> Kernel:
        return kernels.choose_kernel(self.source.trellis, weights, self.source.workload)

    def forward(self, log_start: Array, keep: _Keep) -> tuple[Array, Array, PyTree, Bool[Array, ""] | None]:
        """The last log-probabilities; each block's start and results; and whether scaling failed, if it was tried."""
        source, by_step = self.source, keep is not _Keep.TOTAL

        # One block's weights are kept for the fallback, which would otherwise compile the densities again.
        whole = source.weights(1) if source.blocks.count == 1 else None

        def in_logs(log_start: Array, first: RowIndex, weights: Weights | None) -> tuple[Array, PyTree]:
            arguments = source.trellis, log_start, weights or whole or source.weights(first), source.present(first)
            found = (regimes.forward if by_step else regimes.total)(*arguments, source.workload.parallel)
            log_last, results = (found.ends.log_last, found[1:]) if isinstance(found, Forward) else found
            return log_last, (log_start, results)

        def by_chosen_kernel(
            starts: tuple[Array, Array], first: RowIndex, _: None
        ) -> tuple[tuple[Array, Array], PyTree]:
            (log_start, floored), weights = starts, whole or source.weights(first)
            if not (kernel := self.kernel(weights)).is_scaled:
                log_last, kept = in_logs(log_start, first, weights)
                return (log_last, floored), (kept, None)
            block = scaled.Block(log_start, weights, source.present(first), kernel is Kernel.BANDED)
            gain = jnp.zeros((), log_start.dtype)
            if not source.workload.mixes:
                floored, gain = block.floor_gain(floored, by_step)
            results = block.forward(keep is _Keep.LOG_FILTER)[1:] if by_step else block.ends.log_likelihood
            return (block.ends.log_last, floored), ((log_start, results), gain)

        (log_last, _), (kept, gains) = source.blocks.scan(by_chosen_kernel, (log_start, log_start))
        failed = None if gains is None else _has_failed(gains.sum())
        if failed is not None and not source.workload.mixes:
            log_last, kept = cond(failed, lambda: source.blocks.scan(in_logs, log_start), lambda: (log_last, kept))
        return log_last, kept[0], kept[1], failed

    def both_ways(
        self,
        log_start: Array,
        first: RowIndex,
        weights: Weights,
        later: Array | None,
        by_step: bool,
        failed: Array | None,
    ) -> tuple[Forward, Backward]:
        """The filter and the smoother over one block. `failed` is what a forward sweep has found, if there was one."""
        source, present, kernel = self.source, self.source.present(first), self.kernel(weights)

        def in_logs(weights: Weights) -> tuple[Forward, Backward]:
            return regimes.forward_backward(
                source.trellis, log_start, weights, present, later, kernel is Kernel.PARALLEL
            )

        if not kernel.is_scaled:
            return in_logs(weights)
        block = scaled.Block(log_start, weights, present, kernel is Kernel.BANDED)
        found = block.forward(), block.backward(later)
        if source.workload.mixes:
            return found
        if failed is None:
            failed = _has_failed(block.floor_gain(log_start, by_step)[1])
        return cond(failed, lambda: in_logs(weights), lambda: found)


def _has_failed(gain: Float[Array, ""]) -> Bool[Array, ""]:
    return anywhere(~(gain < scaled.MOST_GAIN))


# Uses the passes over one block: (carry, forward, backward) -> (carry, result).
Visit = Callable[[PyTree, Forward, Backward], tuple[PyTree, PyTree]]
# From a block's first row to its weights, and to what uses its passes.
Visitor = Callable[[RowIndex], tuple[Weights, Visit]]


def backward(
    source: WeightSource,
    log_first_row: Float[Array, " nodes"],
    visitor: Visitor,
    carry: PyTree = None,
    reads_filter: bool = False,
) -> tuple[Float[Array, ""], Float[Array, " nodes"], PyTree, PyTree]:
    """Smooth and visit each block, last first.

    Returns the log-likelihood, the smoothed probabilities of row 0, the last carry and the stacked results.
    """
    sweep, (log_start, log_first) = _Sweep(source), _in_range(source, log_first_row)
    starts, last, failed = log_start[None], None, None
    if source.blocks.count > 1:
        log_last, starts, _, failed = sweep.forward(log_start, _Keep.LOG_FILTER if reads_filter else _Keep.TOTAL)
        last = jnp.exp(log_last)

    def step(
        state: tuple[Array | None, PyTree], first: RowIndex, log_start: Array
    ) -> tuple[tuple[Array, PyTree], PyTree]:
        (later, carry), (weights, visit) = state, visitor(first)
        filtered, smoothed = sweep.both_ways(log_start, first, weights, later, reads_filter, failed)
        carry, result = visit(carry, filtered, smoothed)
        return (smoothed.smoothed_start, carry), (filtered.ends.log_likelihood, result)

    (smoothed_first, carry), (totals, results) = source.blocks.scan(step, (last, carry), starts, reverse=True)
    assert smoothed_first is not None
    return log_first + totals.sum(), smoothed_first, carry, results


class _Given(NamedTuple):
    """The source of weights that are at hand, as one block."""

    trellis: Trellis
    workload: Workload
    given: Weights
    shares_matrices: bool = False

    @property
    def blocks(self) -> Blocks:
        return Blocks(len(self.given.densities), len(self.given.densities))

    def log_first(self) -> Float[Array, " nodes"]:
        return self.trellis.at_first_node(self.given.densities.dtype)

    def weights(self, first: RowIndex) -> Weights:
        return self.given

    def present(self, first: RowIndex) -> Present:
        return None


def smooth_joined(
    trellis: Trellis, weights: Weights, workload: Workload, guarded: bool
) -> tuple[Float[Array, ""], Backward, Bool[Array, ""]]:
    """The log-likelihood and the smoother of series that lie end to end; and whether underflow may have spoilt them.

    That can happen only without `guarded`, which compiles no fallback. The caller then asks again, with it.
    """
    source = _Given(trellis, workload, weights)
    if guarded or not weights.are_by_node:
        filtered, smoothed = _Sweep(source).both_ways(source.log_first(), 1, weights, None, False, None)
        return filtered.ends.log_likelihood, smoothed, jnp.array(False)
    block = scaled.Block(source.log_first(), weights, None, banded=False)
    return block.ends.log_likelihood, block.backward(None), block.is_at_risk


def filter(source: WeightSource) -> tuple[Float[Array, " time"], Float[Array, "time nodes"]]:
    """Each row's log-likelihood, and its filtered log-probabilities."""
    log_start, log_first = normalize(source.log_first())
    return prepend(
        (log_first, log_start), source.blocks.flatten(_Sweep(source).forward(log_start, _Keep.LOG_FILTER)[2])
    )


def filter_for_draws(source: WeightSource) -> tuple[Float[Array, ""], FilterTable]:
    """The log-likelihood, and the filter in whichever form came to hand."""
    log_start, log_first = normalize(source.log_first())
    _, _, results, failed = _Sweep(source).forward(log_start, _Keep.NATIVE_FILTER)
    steps, table = source.blocks.flatten(results)
    start = log_start if failed is None else jnp.where(failed, log_start, jnp.exp(log_start))
    return log_first + steps.sum(), FilterTable(prepend(start, table), failed)


def smooth(
    source: WeightSource,
) -> tuple[Float[Array, " time"], Float[Array, "time nodes"], Float[Array, "time nodes"]]:
    """Each row's log-likelihood, its filtered log-probabilities, and its smoothed probabilities."""

    def visit(carry: None, filtered: Forward, smoothed: Backward) -> tuple[None, PyTree]:
        return None, (filtered.step_log_likelihoods, filtered.log_filtered, smoothed.smoothed)

    log_start, log_first = normalize(source.log_first())
    _, smoothed_first, _, rest = backward(
        source, log_start, lambda first: (source.weights(first), visit), reads_filter=True
    )
    return prepend((log_first, log_start, smoothed_first), source.blocks.flatten(rest))


def _in_range(source: WeightSource, log_first_row: Array) -> tuple[Array, Array | float]:
    """A start for a total, and what was taken off it. Passes in logarithms take any start, which saves kernels."""
    is_in_logs = source.workload.quick and not source.workload.parallel
    return (log_first_row, 0.0) if is_in_logs else normalize(log_first_row)


def ends(source: WeightSource) -> Ends:
    log_start, log_first = _in_range(source, source.log_first())
    log_last, _, log_likelihoods, _ = _Sweep(source).forward(log_start, _Keep.TOTAL)
    return Ends(log_last, log_first + log_likelihoods.sum())


@eqx.filter_custom_jvp
def log_likelihood(source: WeightSource) -> Float[Array, ""]:
    return ends(source).log_likelihood


@log_likelihood.def_jvp
def _log_likelihood_jvp(primals: tuple[WeightSource], tangents: tuple[PyTree]) -> tuple[Array, Array]:
    """Fisher's identity: the derivative in a log-weight is the smoothed probability that it was used.

    The rule is itself made of differentiable passes, so higher derivatives work too.
    """
    (source,), (tangent,) = primals, tangents
    perturbed = jax.tree.map(lambda leaf: leaf is not None, tangent, is_leaf=lambda leaf: leaf is None)
    moving, still = eqx.partition(source, perturbed)
    if source.shares_matrices and source.blocks.count == 1:
        return _by_changes_of_weights(moving, still, tangent)

    def linearize(function: Callable[[WeightSource], PyTree]) -> tuple[PyTree, Callable[[PyTree, PyTree], PyTree]]:
        """A value, and a function that adds its cotangent's share to a gradient."""
        value, pull_back = jax.vjp(lambda moving: vary_like(function(eqx.combine(moving, still)), source), moving)

        def add(gradient: PyTree, cotangent: PyTree) -> PyTree:
            share = pull_back(cotangent)[0]
            return share if gradient is None else jax.tree.map(lax.add, gradient, share)

        return value, add

    def visitor(first: RowIndex) -> tuple[Weights, Callable]:
        weights, add = linearize(lambda source: source.weights(first))
        return weights, lambda gradient, _, smoothed: (add(gradient, smoothed.expected), None)

    log_first_row, add_first = linearize(lambda source: source.log_first())
    nothing = None if source.blocks.count == 1 else jax.tree.map(jnp.zeros_like, moving)
    value, smoothed_first, gradient, _ = backward(source, log_first_row, visitor, nothing)
    gradient = add_first(gradient, smoothed_first)
    return value, _slope(value, gradient, tangent)


def _by_changes_of_weights(moving: PyTree, still: PyTree, tangent: PyTree) -> tuple[Array, Array]:
    """The likelihood and its derivative, for one of a batch.

    JAX transposes this outside `vmap`, so work on the shared parameters is done once.
    """
    source = eqx.combine(moving, still)

    def all_weights(moving: PyTree) -> tuple[Array, Weights]:
        source = eqx.combine(moving, still)
        return vary_like((source.log_first(), source.weights(1)), source)

    (log_first_row, weights), changes = jax.jvp(all_weights, (moving,), (tangent,))
    value, smoothed_first, expected, _ = backward(
        source, log_first_row, lambda _: (weights, lambda _, __, smoothed: (smoothed.expected, None))
    )
    return value, _slope(value, (smoothed_first, expected), changes)


def _slope(value: Array, gradient: PyTree, changes: PyTree) -> Float[Array, ""]:
    slopes = [(a * b).sum() for a, b in zip(jax.tree.leaves(gradient), jax.tree.leaves(changes), strict=True)]
    return sum(slopes, jnp.zeros_like(value))
