"""Fitting by expectation and maximisation."""

import functools
from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PRNGKeyArray

from jswitch.inference.collapse import Collapse
from jswitch.inference.exact import Exact
from jswitch.learning import transforms
from jswitch.learning.expectations import expect
from jswitch.learning.freedom import Hold
from jswitch.learning.gradient import Gradient
from jswitch.learning.iteration import Result, Status, Stepper, Visit, iterate
from jswitch.learning.maximization import Maximizer
from jswitch.learning.method import FitMethod, Job, Outcome, best_of, check_stopping
from jswitch.learning.objective import Objective
from jswitch.learning.units import units_of
from jswitch.models.base import Model
from jswitch.parameters import Kind, PerStep


class EM(FitMethod):
    """Maximise the likelihood by expectation and maximisation, for the linear models.

    EM's fixed point is not the maximum when the E-step is approximate, when moves depend on the observations, or when
    a covariance is singular or partly fixed. L-BFGS then finishes the fit, and its report says so.

    Args:
        max_iterations: The most iterations.
        tolerance: Stop when the log-likelihood for each row has less than this left to gain, judged by how fast the
            gains shrink. With 0, never.
    """

    max_iterations: int = eqx.field(static=True, default=1000, kw_only=True)
    tolerance: float = eqx.field(static=True, default=1e-7, kw_only=True)

    def __check_init__(self) -> None:
        check_stopping(self.max_iterations, self.tolerance)

    def _fit(self, job: Job) -> Outcome:
        objective = job.objective
        if reason := obstacle(objective):
            raise ValueError(f"method EM has no M-step for {reason}. Use method=Gradient().")
        outcome = best_of(objective, self._iterate(job, job.starts(), "EM"), "EM")
        if outcome.status is Status.FAILED or ends_at_maximum(objective, outcome.model):
            return outcome
        last = Gradient()._fit(job, np.asarray(objective.space.unconstrain(outcome.model))[None])
        history = np.concatenate([outcome.history, last.history[1:]])
        return last._replace(
            history=history, all_starts=outcome.all_starts, name="EM, then L-BFGS", notes=outcome.notes
        )

    def _iterate(self, job: Job, starts: Any, name: str) -> list[Result]:
        objective, space = job.objective, job.objective.space
        model = objective.relevant(space._model)
        units = units_of(model, objective.series)
        z = np.concatenate([np.tile(units["x"].centre, model._lags[1]), np.tile(units["y"].centre, model._lags[0])])
        maximizer = Maximizer(
            np.concatenate([z, z, units["input"].centre, [0]]).astype(starts.dtype),
            space._places(Kind.LEVEL, Kind.SLOPE),
            space._places(Kind.COVARIANCE),
            space._places(Kind.PROBABILITIES),
            model._trellis(objective.inference._linear_options()["max_size"]),
            objective.series.states is not None,
        )
        return iterate(
            _EM(self.max_iterations, self.tolerance, maximizer), objective, starts, job.key, job.progress, name
        )


def obstacle(objective: Objective) -> str | None:
    """What keeps EM from this fit, if anything does."""
    model, inference = objective.relevant(objective.space._model), objective.inference
    plain = isinstance(inference, Exact) or (
        isinstance(inference, Collapse) and inference.depth == 1 and inference.regime_model is None
    )
    obstacles = {
        "a penalty": objective.penalty is not None,
        "stable=True": objective.space._stable,
        f"this inference method, {type(inference).__name__}": not plain,
        "PerStep parameters": any(isinstance(entry.value, PerStep) for entry in model._declared()),
        f"this {type(model.chain).__name__}": any(
            e.spec.kind is not Kind.PROBABILITIES for e in model.chain._declared()
        ),
        f"this {type(model).__name__}": type(model)._equations is Model._equations,
    }
    return next((reason for reason, applies in obstacles.items() if applies), None)


def ends_at_maximum(objective: Objective, model: Model) -> bool:
    space = objective.space
    for entry in space._model._declared():
        if entry.spec.kind is not Kind.COVARIANCE or entry.name not in space._holds:
            continue
        holds = np.asarray(space._holds[entry.name])
        if entry.spec.initial and holds.all():
            continue
        # Weighted scatter is the maximum for a block-diagonal pattern, and for no other.
        free, ignored = holds == Hold.NONE, holds == Hold.STATE
        crossing = ~free & ~ignored & (free.any(-1)[..., None] | free.any(-1)[..., None, :])
        in_blocks = ((free @ free) == free).all() and not entry.value[crossing].any()
        singular = (transforms.pivots_of(entry.value) == 0) & ~np.diagonal(ignored, 0, -2, -1)
        if not in_blocks or singular.any():
            return False
    return not objective.relevant(model)._tilted and objective.is_exact(model)


class _State(NamedTuple):
    vector: Array
    loss: Array
    gain: Array


class _EM(Stepper):
    maximizer: Maximizer

    @property
    def patience(self) -> int:
        return 2

    def start(self, vector: Array, key: PRNGKeyArray) -> _State:
        never = jnp.array(jnp.inf, vector.dtype)
        return _State(vector, never, never)

    def step(self, objective: Objective, state: _State) -> tuple[_State, Visit]:
        model = objective.space.constrain(state.vector)
        expected = objective.over_series(functools.partial(expect, centre=self.maximizer.centre), model)
        loss = jnp.where(model._is_valid(), -expected.log_likelihood / objective.num_rows, jnp.inf)
        vector = self.maximizer(objective.space, state.vector, expected)
        gain = jnp.abs(state.loss - loss)
        # Gains shrink geometrically, so what is left is the sum of that series.
        rate = jnp.where(gain < 0.999 * state.gain, gain / state.gain, 0.999)
        return _State(vector, loss, gain), Visit(state.vector, loss, gain / (1 - rate), jnp.isfinite(vector).all())

    def gain(self, best: Visit, visit: Visit) -> Array:
        return jnp.where(visit.loss >= best.loss, 0, visit.promise)
