"""The regime passes over a whole series, block by block, and the likelihood's gradient."""

import functools
from collections.abc import Callable
from typing import Any, Protocol

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, PyTree

from jswitch.recursions import regimes, scaled
from jswitch.recursions.logspace import normalize
from jswitch.recursions.regimes import Backward, Forward, Weights
from jswitch.recursions.scans import Blocks, anywhere, prepend
from jswitch.recursions.trellis import Trellis


class Kernel(Protocol):
    """A pytree that gives the log-weights of a series, a block at a time."""

    @property
    def trellis(self) -> Trellis: ...
    @property
    def blocks(self) -> Blocks: ...
    @property
    def parallel(self) -> bool: ...
    @property
    def batched(self) -> bool: ...
    def log_first(self) -> Float[Array, " nodes"]: ...
    def weights(self, first: Any) -> Weights: ...
    def present(self, first: Any) -> Bool[Array, " steps"]: ...


def _fastest(kernel: Kernel, fast: Callable, general: Callable, log_start: Array, weights: Weights, *rest: Any) -> Any:
    general = functools.partial(general, kernel.trellis, parallel=kernel.parallel)
    if kernel.parallel or not scaled.applies(kernel.trellis, weights):
        return general(log_start, weights, *rest)
    num_lanes = scaled.count_lanes(kernel.blocks.size, kernel.trellis.num_nodes, kernel.batched)
    fast = functools.partial(fast, num_lanes=num_lanes)
    return lax.cond(anywhere(~scaled.is_safe(weights)), general, fast, log_start, weights, *rest)


def _totals(kernel: Kernel, log_start: Array) -> tuple[Array, Array, Array]:
    """The last row's log-probabilities; and for each block, those that it starts from and its log-likelihood."""

    def visit(log_start: Array, first: Any, _: None) -> tuple[Array, PyTree]:
        arguments = log_start, kernel.weights(first), kernel.present(first)
        log_last, log_likelihood = _fastest(kernel, scaled.total, regimes.total, *arguments)
        return log_last, (log_start, log_likelihood)

    log_last, (starts, log_likelihoods) = kernel.blocks.scan(visit, log_start)
    return log_last, starts, log_likelihoods


def backward(
    kernel: Kernel, visit: Callable[[PyTree, Any, Forward, Backward], tuple[PyTree, PyTree]], carry: PyTree
) -> tuple[Float[Array, ""], Float[Array, " nodes"], PyTree, PyTree]:
    """Smooth each block, last first, and call `visit(carry, first row, forward, backward)` on it.

    Returns the log-likelihood, the smoothed probabilities of row 0, the last carry and the stacked results.
    """
    log_start, log_first = normalize(kernel.log_first())
    if kernel.blocks.count == 1:
        starts, last = log_start[None], None
    else:
        log_last, starts, _ = _totals(kernel, log_start)
        last = jnp.exp(log_last)

    def step(state: tuple[Array | None, PyTree], first: Any, log_start: Array) -> tuple[tuple[Array, PyTree], PyTree]:
        later, carry = state
        arguments = log_start, kernel.weights(first), kernel.present(first), later
        filtered, smoothed = _fastest(kernel, scaled.forward_backward, regimes.forward_backward, *arguments)
        carry, result = visit(carry, first, filtered, smoothed)
        return (smoothed.smoothed_start, carry), (filtered.log_likelihood, result)

    (smoothed_first, carry), (totals, results) = kernel.blocks.scan(step, (last, carry), starts, reverse=True)
    assert smoothed_first is not None
    return log_first + totals.sum(), smoothed_first, carry, results


def filter(kernel: Kernel) -> tuple[Float[Array, " time"], Float[Array, "time nodes"]]:
    """Each row's log-likelihood, and its filtered log-probabilities."""

    def visit(log_start: Array, first: Any, _: None) -> tuple[Array, PyTree]:
        arguments = log_start, kernel.weights(first), kernel.present(first)
        result = _fastest(kernel, scaled.forward, regimes.forward, *arguments)
        return result.log_last, (result.step_log_likelihoods, result.log_filtered)

    log_start, log_first = normalize(kernel.log_first())
    return prepend((log_first, log_start), kernel.blocks.flatten(kernel.blocks.scan(visit, log_start)[1]))


def smooth(kernel: Kernel) -> tuple[Float[Array, " time"], Float[Array, "time nodes"], Float[Array, "time nodes"]]:
    """What `filter` gives, and the smoothed probabilities."""

    def visit(carry: None, first: Any, filtered: Forward, smoothed: Backward) -> tuple[None, PyTree]:
        return None, (filtered.step_log_likelihoods, filtered.log_filtered, smoothed.smoothed)

    log_start, log_first = normalize(kernel.log_first())
    _, smoothed_first, _, rest = backward(kernel, visit, None)
    return prepend((log_first, log_start, smoothed_first), kernel.blocks.flatten(rest))


@eqx.filter_custom_jvp
def log_likelihood(kernel: Kernel) -> Float[Array, ""]:
    log_start, log_first = normalize(kernel.log_first())
    return log_first + _totals(kernel, log_start)[2].sum()


@log_likelihood.def_jvp
def _log_likelihood_jvp(primals: tuple[Kernel], tangents: tuple[PyTree]) -> tuple[Array, Array]:
    """Fisher's identity: the derivative in a log-weight is the smoothed probability that it was used.

    The rule is itself made of differentiable passes, so higher derivatives work too.
    """
    (kernel,), (tangent,) = primals, tangents
    perturbed = jax.tree.map(lambda leaf: leaf is not None, tangent, is_leaf=lambda leaf: leaf is None)
    moving, still = eqx.partition(kernel, perturbed)

    def pull_back(function: Callable[[Kernel], PyTree], cotangent: PyTree) -> PyTree:
        return jax.vjp(lambda moving: function(eqx.combine(moving, still)), moving)[1](cotangent)[0]

    def visit(gradient: PyTree, first: Any, _: Forward, smoothed: Backward) -> tuple[PyTree, None]:
        return jax.tree.map(jnp.add, gradient, pull_back(lambda kernel: kernel.weights(first), smoothed.expected)), None

    value, smoothed_first, gradient, _ = backward(kernel, visit, jax.tree.map(jnp.zeros_like, moving))
    gradient = jax.tree.map(jnp.add, gradient, pull_back(lambda kernel: kernel.log_first(), smoothed_first))
    slopes = [(a * b).sum() for a, b in zip(jax.tree.leaves(gradient), jax.tree.leaves(tangent), strict=True)]
    return value, sum(slopes, jnp.zeros_like(value))
