"""Fitting by the likelihood's gradient: by L-BFGS, or through optax."""

import functools
from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array, PRNGKeyArray, PyTree

from jswitch.compiling import broadcasting
from jswitch.learning.methods.base import (
    FitMethod,
    Guesses,
    Job,
    Outcome,
    Runner,
    Searched,
    Starts,
    best_of,
    check_stopping,
)
from jswitch.learning.methods.climb import MEMORY, MOST_FOR_CURVATURE, Stopping, climb
from jswitch.learning.methods.iteration import Result, Stepper, Visit
from jswitch.learning.methods.line_search import search
from jswitch.learning.objective import Objective
from jswitch.learning.search import run_all
from jswitch.learning.surface import Point, Surface, evaluate_in_turn
from jswitch.limits import check_count, is_key
from jswitch.recursions.scans import scan, select, take

_DIRECTION = optax.scale_by_lbfgs(memory_size=MEMORY)
# How many iterations suit a start to a guess at the regimes.
LBFGS_ITERATIONS_TO_SUIT = 12
_ADAM = optax.adam(0.02)


class Gradient(FitMethod):
    """Maximise the likelihood by its gradient. Every model fits this way.

    Args:
        optimizer: Any optax optimizer; L-BFGS by default, or Adam with `batch_size`. It minimises the negative
            log-likelihood for each row, in the numbers of `ParameterMap`. Reuse the object, or a fit compiles again.
        batch_size: Step on this many series at a time. An iteration is then one pass over all of them.
        max_iterations: By default 1,000 for L-BFGS and for passes, and otherwise 10,000.
        tolerance: Stop when the log-likelihood for each row keeps gaining less. By default 1e-10 for L-BFGS, 1e-6
            for passes and otherwise 1e-8; with 0, never.
    """

    optimizer: optax.GradientTransformation | None = eqx.field(static=True, default=None)
    batch_size: int | None = eqx.field(static=True, default=None, kw_only=True)
    max_iterations: int | None = eqx.field(static=True, default=None, kw_only=True)
    tolerance: float | None = eqx.field(static=True, default=None, kw_only=True)

    def __check_init__(self) -> None:
        if self.optimizer is not None and not all(
            callable(getattr(self.optimizer, name, None)) for name in ("init", "update")
        ):
            raise TypeError(f"optimizer must be an optax optimizer such as optax.adam(0.05), not {self.optimizer!r}.")
        if self.batch_size is not None:
            check_count("batch_size", self.batch_size)
        check_stopping(self.max_iterations, self.tolerance)

    def _fit(self, job: Job, start: np.ndarray | None = None) -> Outcome:
        """From a `start`, the fit only goes on: there is no search."""
        run, name = self._runner_for_any_objective(job)
        if start is not None:
            return best_of(job.objective, Searched(run(job.objective, start[None]), []), name)
        if self.optimizer is None and self.batch_size is None:
            return best_of(job.objective, run_all(job, run, LBFGS_ITERATIONS_TO_SUIT), name)
        suit = Gradient()._runner_for_any_objective(job)[0]
        searched = run_all(job._replace(search=False), run, LBFGS_ITERATIONS_TO_SUIT, suit)
        return best_of(job.objective, searched, name)._replace(has_learning_rate=True)

    @property
    def _seeks_precision(self) -> bool:
        return self.optimizer is None and self.batch_size is None

    def _runner_for_any_objective(self, job: Job) -> tuple[Runner, str]:
        def stopping(max_iterations: int, tolerance: float) -> tuple[int, float]:
            return self.max_iterations or max_iterations, tolerance if self.tolerance is None else self.tolerance

        series = job.objective.series
        if self.optimizer is not None:
            _check_optimizer(self.optimizer, job.objective.space.start)
        if self.batch_size is not None:
            if not series.batched or self.batch_size > len(series.y):
                raise ValueError(
                    f"batch_size is {self.batch_size}, but y has fewer series. Cut y into a batch of pieces."
                )
            if series.sharding is not None:
                raise ValueError("batch_size would move series between devices. Leave it out for a sharded batch.")
            stepper, name = (
                _Passes(*stopping(1000, 1e-6), self.optimizer or _ADAM, self.batch_size),
                "minibatch gradient",
            )
            return job.runner(stepper, name), name
        if self.optimizer is not None:
            return job.runner(_Descent(*stopping(10_000, 1e-8), self.optimizer), "gradient"), "gradient"
        # Elsewhere each return to the host would stall the devices.
        on_host = series.on_cpu and series.sharding is None
        limits = stopping(*Stopping()[:2])
        return _on_host(job, *limits) if on_host else job.runner(_LBFGS(*limits), "L-BFGS"), "L-BFGS"


def _on_host(job: Job, max_iterations: int, tolerance: float) -> Runner:
    report = functools.partial(job.progress.advance, "L-BFGS")

    def run(objective: Objective, starts: Starts, most: int | None = None, hints: Guesses = None) -> list[Result]:
        surfaces = [Surface(objective, guess) for guess in hints] if hints else [Surface(objective)] * len(starts)
        verify = objective.has_differences and len(objective.space.start) <= MOST_FOR_CURVATURE
        stopping = Stopping(max_iterations, tolerance, verify).within(most, surfaces[0].num_rows)

        def evaluate(runs: np.ndarray, vectors: np.ndarray) -> Point[np.ndarray]:
            return evaluate_in_turn([surfaces[run] for run in runs], vectors).point

        return climb(evaluate, starts, [stopping] * len(starts), np.full(len(starts), surfaces[0].num_rows), report)

    return run


class _LBFGS(Stepper):
    @property
    def patience(self) -> int:
        return 3

    def start(self, vector: Array, key: PRNGKeyArray | None) -> tuple[Point, PyTree]:
        # With no gradient, the first search stays put and evaluates the start, so the loss is compiled only there.
        return Point(vector, jnp.array(jnp.inf, vector.dtype), jnp.zeros_like(vector)), _DIRECTION.init(vector)

    def step(self, objective: Objective, state: tuple[Point, PyTree]) -> tuple[tuple[Point, PyTree], Visit]:
        old, memory = state
        direction, memory = _DIRECTION.update(old.gradient, memory, old.vector)
        new = search(lambda vector, _: Point(vector, *jax.value_and_grad(objective.loss)(vector)), old, -direction)
        # A step that met no positive curvature would spoil the memory: start it afresh.
        curved = ((new.vector - old.vector) * (new.gradient - old.gradient)).sum() > 0
        memory = select(curved, memory, _DIRECTION.init(old.vector))
        promise = jnp.where(jnp.isinf(old.loss), jnp.inf, jnp.abs((old.gradient * direction).sum()))
        return (new, memory), Visit(new.vector, new.loss, promise, jnp.array(True))


def _update(
    optimizer: optax.GradientTransformation, loss: Callable[[Array], Array], vector: Array, state: PyTree
) -> tuple[Array, PyTree, Array, Array]:
    value, gradient = jax.value_and_grad(loss)(vector)
    extras = {"value": value, "grad": gradient, "value_fn": loss}
    if not isinstance(optimizer, optax.GradientTransformationExtraArgs):
        optimizer = optax.with_extra_args_support(optax.GradientTransformation(optimizer.init, optimizer.update))
    try:
        move, new_state = optimizer.update(gradient, state, vector, **extras)
    except TypeError:
        # Optimizers that estimate curvature ask for the loss by another name, which a line search would refuse.
        move, new_state = optimizer.update(gradient, state, vector, **extras, obj_fn=loss)
    new_state = jax.tree.map(
        lambda new, old: new if is_key(new) else jnp.asarray(new, jnp.result_type(old)), new_state, state
    )
    return vector + move.astype(vector.dtype), new_state, value, gradient


def _check_optimizer(optimizer: optax.GradientTransformation, start: Array) -> None:
    def step(vector: Array) -> PyTree:
        return _update(optimizer, lambda vector: (vector**2).sum(), vector, optimizer.init(vector))

    try:
        with broadcasting():
            jax.eval_shape(step, start)
    except (AttributeError, TypeError, ValueError) as error:
        raise ValueError(
            f"optimizer cannot step on a plain vector, given its loss and gradient ({error}). optax.lookahead, which "
            "keeps two sets of parameters, is one such. Use another, or write the loop with ParameterMap."
        ) from error


class _Descent(Stepper):
    optimizer: optax.GradientTransformation = eqx.field(static=True)

    @property
    def patience(self) -> int:
        return 100

    def start(self, vector: Array, key: PRNGKeyArray | None) -> tuple[Array, PyTree]:
        return vector, self.optimizer.init(vector)

    def step(self, objective: Objective, state: tuple[Array, PyTree]) -> tuple[tuple[Array, PyTree], Visit]:
        vector, inner, loss, gradient = _update(self.optimizer, objective.loss, *state)
        return (vector, inner), Visit(state[0], loss, (gradient**2).sum(), jnp.isfinite(vector).all())


class _Passes(Stepper):
    optimizer: optax.GradientTransformation = eqx.field(static=True)
    batch_size: int = eqx.field(static=True)

    @property
    def patience(self) -> int:
        return 20

    @property
    def is_random(self) -> bool:
        return True

    def start(self, vector: Array, key: PRNGKeyArray | None) -> tuple[Array, PyTree, Array]:
        assert key is not None
        return vector, self.optimizer.init(vector), key

    def step(self, objective: Objective, state: tuple[Array, PyTree, Array]) -> tuple[tuple, Visit]:
        key, shuffle_key = jax.random.split(state[2])
        count = len(objective.series.y)
        # A last, short minibatch is filled from the first.
        order = jnp.resize(jax.random.permutation(shuffle_key, count), (-(-count // self.batch_size), self.batch_size))

        def descend(carry: tuple[Array, PyTree], chosen: Array) -> tuple[tuple[Array, PyTree], Array]:
            minibatch = take(objective.series, chosen)
            vector, inner, _, gradient = _update(self.optimizer, lambda v: objective.loss(v, minibatch), *carry)
            return (vector, inner), gradient

        (vector, inner), gradients = scan(descend, state[:2], order)
        # What the mean gradient has beyond its own sampling noise.
        promise = (gradients.mean(0) ** 2 - 4 * gradients.var(0) / len(gradients)).sum()
        visit = Visit(state[0], objective.loss(state[0]), promise, jnp.isfinite(vector).all())
        return (vector, inner, key), visit
