"""Fitting by expectation and maximisation."""

from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PRNGKeyArray

from jswitch.chains.input_driven import InputDrivenChain
from jswitch.inference.methods.base import Task
from jswitch.learning.freedom.holds import Hold
from jswitch.learning.methods.base import SAME_MAXIMUM, FitMethod, Job, Outcome, Runner, best_of, check_stopping
from jswitch.learning.methods.emission_step import EmissionStep, closed_forms
from jswitch.learning.methods.gradient import Gradient
from jswitch.learning.methods.iteration import Status, Stepper, Visit
from jswitch.learning.methods.maximization import Maximizer
from jswitch.learning.objective import Objective
from jswitch.learning.search import run_all
from jswitch.models.base import Model
from jswitch.models.hidden_markov import HiddenMarkov
from jswitch.models.structure import Part
from jswitch.parameters import bijections

# How many iterations suit a start to a guess at the regimes.
EM_ITERATIONS_TO_SUIT = 2


class EM(FitMethod):
    """Maximise the likelihood by expectation and maximisation, for the linear models and `HiddenMarkov`.

    EM's fixed point is not the maximum when the E-step is approximate, when moves depend on the observations, when a
    covariance is singular or partly fixed, or when an emission may have a kink. L-BFGS then finishes the fit, and its
    report says so.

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
        outcome = best_of(objective, run_all(job, self._runner(job, "EM"), EM_ITERATIONS_TO_SUIT), "EM")
        if outcome.status is Status.FAILED or ends_at_maximum(objective, outcome.model):
            return outcome
        last = Gradient()._fit(job, np.asarray(objective.space.unconstrain(outcome.model)))
        history = np.concatenate([outcome.history, last.history[1:]])
        height = outcome.log_likelihood / float(objective.num_rows)
        others = [run for run in outcome.runs if abs(run.loss + height) * objective.num_rows > SAME_MAXIMUM]
        return last._replace(
            history=history,
            all_starts=outcome.all_starts,
            name="EM, then L-BFGS",
            notes=outcome.notes,
            runs=[*last.runs, *others],
        )

    def _runner(self, job: Job, name: str) -> Runner:
        maximizer = (EmissionStep if isinstance(job.objective.space._model, HiddenMarkov) else Maximizer).of(
            job.objective
        )
        return job.runner(_EMStepper(self.max_iterations, self.tolerance, maximizer), name)


def has_closed_form(objective: Objective) -> bool:
    """Whether EM applies, with an M-step that needs no search."""
    space = objective.space
    if obstacle(objective) is not None:
        return False
    if not isinstance(space._model, HiddenMarkov):
        return True
    return all(name.startswith("chain.") for name in space._fields.keys() - closed_forms(space))


def obstacle(objective: Objective) -> str | None:
    """What keeps EM from this fit, if anything does."""
    model, inference = objective.relevant(objective.space._model), objective.inference
    obstacles = {
        "a Parametric model": objective.space._model._resolved is not objective.space._model,
        "burn_in": objective.series.burn_in > 0,
        "a HiddenMarkov on a mesh with explicit axes": isinstance(model, HiddenMarkov)
        and objective.series.sharding is not None
        and bool(objective.series.sharding.mesh.explicit_axes),
        "a penalty": objective.penalty is not None,
        "stable=True": objective.space._stable,
        f"this inference method, {inference._name}": not inference._serves(Task.EM),
        "PerStep parameters": model._varies_with_time,
        f"this {type(model.chain).__name__}": not isinstance(model.chain, InputDrivenChain)
        and not all(e.kind.sums_to_one for e in model.chain._declared()),
        _naming(model): not (model._structure.has(Part.EQUATIONS) or isinstance(objective.space._model, HiddenMarkov)),
    }
    return next((reason for reason, applies in obstacles.items() if applies), None)


def _naming(model: Model) -> str:
    cause = model._structure.cause(Part.EQUATIONS)
    return f"this {type(model).__name__}" + (f". {cause}" if cause else "")


def ends_at_maximum(objective: Objective, model: Model) -> bool:
    space = objective.space
    if isinstance(space._model, HiddenMarkov):
        return has_closed_form(objective) or all(channel.traits.is_smooth for channel in space._model._channels)
    for entry in space._model._declared():
        if not entry.kind.is_covariance or entry.name not in space._holds:
            continue
        holds = np.asarray(space._holds[entry.name])
        if entry.spec.initial and holds.all():
            continue
        # Weighted scatter is the maximum for a block-diagonal pattern, and for no other.
        free, ignored = holds == Hold.NONE, holds == Hold.STATE
        crossing = ~free & ~ignored & (free.any(-1)[..., None] | free.any(-1)[..., None, :])
        in_blocks = ((free @ free) == free).all() and not entry.value[crossing].any()
        singular = (bijections.factor(entry.value)[1] == 0) & ~np.diagonal(ignored, 0, -2, -1)
        if not in_blocks or singular.any():
            return False
    return not objective.relevant(model)._structure.moves_read_y and objective.is_exact(model)


class _EMState(NamedTuple):
    vector: Array
    loss: Array
    gain: Array


class _EMStepper(Stepper):
    maximizer: Maximizer | EmissionStep

    @property
    def patience(self) -> int:
        return 2

    def start(self, vector: Array, key: PRNGKeyArray | None) -> _EMState:
        never = jnp.array(jnp.inf, vector.dtype)
        return _EMState(vector, never, never)

    def step(self, objective: Objective, state: _EMState) -> tuple[_EMState, Visit]:
        model = objective.space.constrain(state.vector)
        log_likelihood, vector = self.maximizer.iterate(objective, model, state.vector)
        loss = -log_likelihood / objective.num_rows
        loss = loss if objective.space._is_always_valid else jnp.where(model._is_valid(), loss, jnp.inf)
        gain = jnp.abs(state.loss - loss)
        # Gains shrink geometrically, so what is left is the sum of that series.
        rate = jnp.where(gain < 0.999 * state.gain, gain / state.gain, 0.999)
        return _EMState(vector, loss, gain), Visit(state.vector, loss, gain / (1 - rate), jnp.isfinite(vector).all())

    def gain(self, best: Visit, visit: Visit) -> Array:
        return jnp.where(visit.loss >= best.loss, 0, visit.promise)
