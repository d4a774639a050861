"""Fitting by the likelihood's gradient, through optax."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import optax
from jaxtyping import Array, PRNGKeyArray, PyTree

from jswitch.learning.iteration import Stepper, Visit, iterate
from jswitch.learning.line_search import Point, search
from jswitch.learning.method import FitMethod, Job, Outcome, best_of, check_stopping
from jswitch.learning.objective import Objective
from jswitch.limits import check_count
from jswitch.recursions.scans import select, take

_DIRECTION = optax.scale_by_lbfgs(memory_size=20)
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
        if self.optimizer is not None and not isinstance(self.optimizer, optax.GradientTransformation):
            raise TypeError(f"optimizer must be an optax optimizer such as optax.adam(0.05), not {self.optimizer!r}.")
        if self.batch_size is not None:
            check_count("batch_size", self.batch_size)
        check_stopping(self.max_iterations, self.tolerance)

    def _stepper(self, objective: Objective) -> tuple[Stepper, str]:
        def stopping(max_iterations: int, tolerance: float) -> tuple[int, float]:
            return self.max_iterations or max_iterations, tolerance if self.tolerance is None else self.tolerance

        if self.batch_size is None:
            if self.optimizer is None:
                return _LBFGS(*stopping(1000, 1e-10)), "L-BFGS"
            return _Descent(*stopping(10_000, 1e-8), self.optimizer), "gradient"
        series = objective.series
        if not series.batched or self.batch_size > len(series.y):
            raise ValueError(f"batch_size is {self.batch_size}, but y has fewer series. Cut y into a batch of pieces.")
        if series.sharding is not None:
            raise ValueError("batch_size would move series between devices. Leave it out for a sharded batch.")
        return _Passes(*stopping(1000, 1e-6), self.optimizer or _ADAM, self.batch_size), "minibatch gradient"

    def _fit(self, job: Job, starts: Any = None) -> Outcome:
        stepper, name = self._stepper(job.objective)
        starts = job.starts() if starts is None else starts
        return best_of(job.objective, iterate(stepper, job.objective, starts, job.key, job.progress, name), name)


class _LBFGS(Stepper):
    @property
    def patience(self) -> int:
        return 3

    def start(self, vector: Array, key: PRNGKeyArray) -> tuple[Point, PyTree]:
        # With no gradient, the first search stays put and evaluates the start, so the loss is compiled only there.
        return Point(vector, jnp.array(jnp.inf, vector.dtype), jnp.zeros_like(vector)), _DIRECTION.init(vector)

    def step(self, objective: Objective, state: tuple[Point, PyTree]) -> tuple[tuple[Point, PyTree], Visit]:
        old, memory = state
        direction, memory = _DIRECTION.update(old.gradient, memory, old.vector)
        new = search(objective.loss, old, -direction)
        # A step that met no positive curvature would spoil the memory: start it afresh.
        curved = ((new.vector - old.vector) * (new.gradient - old.gradient)).sum() > 0
        memory = select(curved, memory, _DIRECTION.init(old.vector))
        promise = jnp.where(jnp.isinf(old.loss), jnp.inf, jnp.abs((old.gradient * direction).sum()))
        return (new, memory), Visit(new.vector, new.loss, promise, jnp.array(True))


def _update(optimizer: Any, loss: Any, vector: Array, state: PyTree) -> tuple[Array, PyTree, Array, Array]:
    value, gradient = jax.value_and_grad(loss)(vector)
    extras = {"value": value, "grad": gradient, "value_fn": loss}
    move, state = optax.with_extra_args_support(optimizer).update(gradient, state, vector, **extras)
    return vector + move.astype(vector.dtype), state, value, gradient


class _Descent(Stepper):
    optimizer: optax.GradientTransformation = eqx.field(static=True)

    @property
    def patience(self) -> int:
        return 100

    def start(self, vector: Array, key: PRNGKeyArray) -> tuple[Array, PyTree]:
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

    def start(self, vector: Array, key: PRNGKeyArray) -> tuple[Array, PyTree, Array]:
        return vector, self.optimizer.init(vector), jax.random.key_data(key)

    def step(self, objective: Objective, state: tuple[Array, PyTree, Array]) -> tuple[tuple, Visit]:
        key, shuffle_key = jax.random.split(jax.random.wrap_key_data(state[2]))
        count = len(objective.series.y)
        # A last, short minibatch is filled from the first.
        order = jnp.resize(jax.random.permutation(shuffle_key, count), (-(-count // self.batch_size), self.batch_size))

        def descend(carry: tuple[Array, PyTree], chosen: Array) -> tuple[tuple[Array, PyTree], Array]:
            minibatch = take(objective.series, chosen)
            vector, inner, _, gradient = _update(self.optimizer, lambda v: objective.loss(v, minibatch), *carry)
            return (vector, inner), gradient

        (vector, inner), gradients = jax.lax.scan(descend, state[:2], order)
        # What the mean gradient has beyond its own sampling noise.
        promise = (gradients.mean(0) ** 2 - 4 * gradients.var(0) / len(gradients)).sum()
        visit = Visit(state[0], objective.loss(state[0]), promise, jnp.isfinite(vector).all())
        return (vector, inner, jax.random.key_data(key)), visit
