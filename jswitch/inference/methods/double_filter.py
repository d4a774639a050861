"""Smoothing by two exact filters, one forward and one backward (Pieczynski, Derrode, Gorynin and Monfrini, 2018)."""

import dataclasses
from typing import Literal, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PyTree

from jswitch.chains.weights import log_labels
from jswitch.inference.methods.base import Method, by_gaps, posterior_from_nodes, require_linear
from jswitch.inference.results import Posterior
from jswitch.limits import MAX_SIZE, UnsupportedError, check_size
from jswitch.models.base import Model
from jswitch.models.linear import linear_step
from jswitch.models.parts import LinearForm
from jswitch.problems.kalman import Filtered, FirstStep, evidence_of, merging_filter, run_filter
from jswitch.problems.plan import Plan
from jswitch.recursions import gaussian, kalman, linalg, moments, projection, regimes
from jswitch.recursions.collapse import KalmanStep, MergingFilter
from jswitch.recursions.gaussian import Affine, Gaussian
from jswitch.recursions.kalman import Evidence
from jswitch.recursions.linalg import matvec
from jswitch.recursions.logspace import safe_log
from jswitch.recursions.moments import Moments
from jswitch.recursions.regimes import Weights
from jswitch.recursions.scans import Present, over_steps, prepend, take
from jswitch.recursions.trellis import Trellis, build_trellis, dense_sources
from jswitch.series.data import Series
from jswitch.series.timeline import Row, Timeline

# Of the forward filter's precision, that a fused one must keep.
_LEAST_SHARE = 0.5


class _Process(NamedTuple):
    """The model before any data, in one direction of time."""

    log_initial: Float[Array, " states"]
    initial: Gaussian
    log_moves: Float[Array, "#steps states states"]
    steps: Affine
    sources: Gaussian  # the law of z where each step starts


class DoubleFilter(Method):
    """An approximate smoother: filter forward in the nearest exact model, backward in that of the time reversal, and
    fuse the two for each regime.

    Both models are projected step by step, so parameters, inputs and moments may change with time. Regime
    probabilities and the likelihood are the forward model's, and `filter` runs that one alone. Where a fused covariance
    would not be positive, or far wider than the forward filter's, that one is kept.

    In an exact model, y cannot read the past state. So this is far from the optimum where a slow state is measured
    with noise, as in tracking.

    Args:
        fusion: `"additive"` is the paper's `forward + backward - prior`. `"precision"` combines inverse covariances
            that way, and is usually more accurate.
        max_size: The most numbers that one step may hold.
    """

    fusion: Literal["precision", "additive"] = eqx.field(static=True, default="precision")
    max_size: int = eqx.field(static=True, default=MAX_SIZE, kw_only=True)

    def __check_init__(self) -> None:
        if self.fusion not in ("precision", "additive"):
            raise ValueError(f"fusion is {self.fusion!r}. Pass 'precision' or 'additive'.")

    @property
    def _plan(self) -> Plan:
        return Plan(self.max_size)

    def _check(self, model: Model, series: Series) -> None:
        require_linear(self, model)
        if model._structure.has_gates:
            raise UnsupportedError("method DoubleFilter cannot reverse moves that depend on the state. Use Collapse().")
        if model._structure.markov:
            raise ValueError(f"method DoubleFilter approximates, and a {type(model).__name__} is exact. Use Exact().")

    def _posterior(self, model: Model, series: Series, smooth: bool) -> Posterior:
        return by_gaps(
            series, lambda: self._run(model, series, smooth, False), lambda: self._run(model, series, smooth, True)
        )

    def _run(self, model: Model, series: Series, smooth: bool, gaps: bool) -> Posterior:
        structure, count, m, present = model._structure, model.chain._num_states, model.state_dim, series.present
        check_size(count**2 * structure.z_size**2, self.max_size, "The double filter", "Use Collapse()")
        recursion = merging_filter(model, self._plan, gaps=gaps, has_states=series.states is not None, carry_all=gaps)
        recursion = recursion._replace(trellis=build_trellis(dense_sources(count), structure.num_labels))
        rows = Timeline.of(series, structure.lags, 0, gaps).all_rows
        forward, backward, priors = _processes(model, recursion.trellis, rows, present)

        ahead = _filter(model, recursion, forward, rows, present)
        probs, law = jnp.exp(ahead.beliefs.log_probs), ahead.beliefs.law.part(slice(m))
        if smooth:
            log_first = ahead.beliefs.log_probs[0]
            weights = dataclasses.replace(ahead.weights, moves_vary=len(ahead.weights.moves) > 1)
            later = regimes.forward_backward(recursion.trellis, log_first, weights, present, None)[1]
            probs = prepend(later.smoothed_start, later.smoothed)
            # Backward in time the padding comes first, and the filter holds its start until the data begins.
            reverse = _filter(model, recursion, backward, _flip(rows), _flip(present))
            behind = _flip(reverse.beliefs.law).part(slice(m))
            alone = jax.vmap(lambda prior, row: _given_row(model, recursion, prior, row))(priors, rows).part(slice(m))
            law = (_fuse_precisions if self.fusion == "precision" else _fuse_additively)(law, behind, alone)
        return posterior_from_nodes(model, ahead.step_log_likelihoods, probs, Moments(*law))


def _flip(tree: PyTree) -> PyTree:
    return take(tree, slice(None, None, -1))


def _processes(model: Model, trellis: Trellis, rows: Row, present: Present) -> tuple[_Process, _Process, Gaussian]:
    """The model forward and backward in time, and the law of z given each row's chain state."""
    first = take(rows, 0)

    def step_at(row: Row) -> tuple[Array, Affine]:
        now = model._at(row.time)
        step = now._part(LinearForm).step()
        tables = step.dynamics, step.mean(row.y[:0], row.inputs), step.cov
        return safe_log(now.chain._matrix(row.inputs)), Affine(*(trellis.on_edges(table, 2) for table in tables))

    log_moves, steps = over_steps(step_at, take(rows, slice(1, None)))
    start = model._at(first.time)._part(LinearForm).initial()
    initial = Gaussian(trellis.on_nodes(start.mean(first.y[:0], first.inputs)), trellis.on_nodes(start.cov))
    log_initial = model._at(first.time).chain._log_initial(first.inputs)

    weights = Weights(log_moves, jnp.zeros((len(rows.time) - 1, 1, trellis.num_nodes), log_moves.dtype))
    log_probs = regimes.forward(trellis, log_initial, weights, present).log_filtered
    origins = regimes.origins(trellis, prepend(log_initial, log_probs[:-1]), weights)
    priors = prepend(initial, moments.run(trellis, Moments(*initial), origins, steps, present)[1].law)
    sources = take(priors, (slice(-1), slice(None), None))

    turned = jax.tree.map(
        lambda values: values[::-1].swapaxes(1, 2),
        (safe_log(origins), projection.reverse(sources, steps), steps.move(sources)),
    )
    backward = _Process(log_probs[-1], take(priors, -1), *turned)
    return _Process(log_initial, initial, log_moves, steps, sources), backward, priors


def _linear(dynamics: Array | None, offset: Array, noise_cov: Array) -> kalman.LinearStep:
    return linear_step(dynamics, offset, offset[..., None][..., :0], noise_cov)


def _filter(model: Model, recursion: MergingFilter, process: _Process, rows: Row, present: Present) -> Filtered:
    """Filter in the nearest exact model of a process."""
    trellis, carried = recursion.trellis, recursion.layout.carried
    linear = _linear(*projection.nearest_exact(process.sources, process.steps, model.state_dim)[0])
    evidence: Evidence = jax.vmap(lambda row: evidence_of(model, row, row.y[:0]))(rows)
    labels = jax.vmap(lambda row: log_labels(model.chain, trellis, row))(rows)
    later = take(evidence, slice(1, None))._replace(covariates=evidence.values[:-1, carried:])
    scored = jnp.ones(1, bool)
    steps = KalmanStep(Weights(process.log_moves, labels[1:, None]), linear.carrying(carried, True), later, scored)
    first = FirstStep(process.log_initial + labels[0], _linear(None, *process.initial), take(evidence, 0), scored[0])
    return run_filter(recursion, first, steps, present)


def _given_row(model: Model, recursion: MergingFilter, prior: Gaussian, row: Row) -> Gaussian:
    evidence = evidence_of(model, row, row.y[:0])
    return kalman.update(gaussian.certain(row.y[:0]), _linear(None, *prior), evidence, recursion.layout)[0]


def _fuse_additively(ahead: Gaussian, behind: Gaussian, alone: Gaussian) -> Gaussian:
    cov = ahead.cov + behind.cov - alone.cov
    valid = linalg.is_semidefinite(cov)[..., None, None]
    return Gaussian(ahead.mean + behind.mean - alone.mean, jnp.where(valid, cov, ahead.cov))


def _fuse_precisions(ahead: Gaussian, behind: Gaussian, alone: Gaussian) -> Gaussian:
    forward, backward, prior = (linalg.inverse(law.cov) for law in (ahead, behind, alone))
    precision = linalg.symmetric(forward + backward - prior)
    # True filters would give no less than the forward precision. One that has nearly cancelled flings the mean away.
    valid = (
        linalg.is_definite(precision - _LEAST_SHARE * forward)
        & linalg.is_definite(ahead.cov)
        & linalg.is_definite(behind.cov)
    )
    cov = linalg.symmetric(linalg.inverse(precision))
    pull = matvec(backward, behind.mean - ahead.mean) - matvec(prior, alone.mean - ahead.mean)
    mean = ahead.mean + jnp.where(valid[..., None], matvec(cov, pull), 0)
    return Gaussian(mean, jnp.where(valid[..., None, None], cov, ahead.cov))
