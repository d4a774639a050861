"""The loop of an optax optimizer, whose whole step is compiled: keep the best point, and test convergence."""

import abc
from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, PRNGKeyArray, PyTree

from jswitch.compiling import Program
from jswitch.learning.methods.convergence import (
    Result,
    Status,
    Stopping,
    rounding_of,
    status_at_rest,
)
from jswitch.learning.objective import Objective
from jswitch.limits import is_key


class Visit(NamedTuple):
    """A point that a step has evaluated."""

    loss: Float[Array, ""]
    left: Float[Array, ""]  # an estimate of how much lower the loss can still go
    usable: Bool[Array, ""]  # whether the next step can start
    vector: Float[Array, " size"]


class Stepper(eqx.Module):
    # How many steps in a row must gain less than the tolerance.
    patience: eqx.AbstractClassVar[int]

    @abc.abstractmethod
    def start(self, vector: Float[Array, " size"], key: PRNGKeyArray | None) -> PyTree: ...

    @abc.abstractmethod
    def step(self, objective: Objective, state: PyTree) -> tuple[PyTree, Visit]: ...

    @property
    def is_random(self) -> bool:
        return False


def iterate(
    stepper: Stepper,
    objective: Objective,
    start: Float[np.ndarray, " size"],
    stopping: Stopping,
    key: PRNGKeyArray | None,
    report: Callable[[int, float, float], None],
) -> Result:
    step, state = _step.bind(stepper, objective, effort=objective.series.effort), _start(stepper, start, key)
    never: PyTree = np.asarray(np.inf, start.dtype)
    best, quiet, status = Visit(never, never, never, jax.tree.map(np.asarray, start)), 0, Status.RUNNING
    losses: list[PyTree] = []
    while status is Status.RUNNING and len(losses) <= stopping.max_iterations:
        state, packed = step(state)
        numbers: PyTree = np.asarray(packed)
        visit = Visit(numbers[0], numbers[1], numbers[2], numbers[3:])
        if not np.isfinite(visit.loss):
            return Result(np.asarray(best.vector), float(best.loss), np.array(losses), Status.FAILED)
        rounding = rounding_of(numbers[0])
        least_gain = np.maximum(stopping.tolerance, rounding)
        quiet = quiet + 1 if stopping.tolerance and best.loss - visit.loss <= least_gain else 0
        best = visit if visit.loss <= best.loss + rounding else best
        losses.append(visit.loss)
        report(1, float(best.loss), float(objective.num_rows))
        if not visit.usable:
            status = Status.FAILED
        elif quiet >= stepper.patience:
            status = Status(status_at_rest(np.asarray(best.left), least_gain).item())
    return Result(np.asarray(best.vector), float(best.loss), np.array(losses), status)


@Program
def _start(stepper: Stepper, start: Array, key: PRNGKeyArray | None) -> PyTree:
    # Strong types from the outset, or the second step would compile again.
    return jax.tree.map(lambda leaf: leaf if is_key(leaf) else leaf.astype(leaf.dtype), stepper.start(start, key))


@Program
def _step(stepper: Stepper, objective: Objective, state: PyTree) -> tuple[PyTree, Float[Array, " 3+size"]]:
    """The next state, and the visit as one array, since each result costs a transfer."""
    state, visit = stepper.step(objective, state)
    return state, jnp.hstack([part.astype(visit.vector.dtype) for part in visit])
