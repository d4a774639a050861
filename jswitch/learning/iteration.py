"""The loop of every fitting method: keep the best point, test convergence, show progress, run restarts as a batch."""

import abc
import enum
import time
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray, PyTree
from tqdm import tqdm

from jswitch.learning.objective import Objective
from jswitch.recursions.scans import select, take

# The bar appears once a fit has run this long, and is redrawn about this often.
_PROGRESS_DELAY, _CHUNK_SECONDS = 2.0, 0.25


class Status(enum.IntEnum):
    RUNNING = 0
    CONVERGED = 1
    STALLED = 2
    FAILED = 3


class Visit(NamedTuple):
    """A point that a step has evaluated."""

    vector: Float[Array, " size"]
    loss: Float[Array, ""]
    promise: Float[Array, ""]  # an estimate of how much lower the loss can still go
    usable: Bool[Array, ""]  # whether the next step can start


class Stepper(eqx.Module):
    max_iterations: int = eqx.field(static=True)
    tolerance: float = eqx.field(static=True)

    @property
    @abc.abstractmethod
    def patience(self) -> int:
        """How many steps in a row must gain less than the tolerance."""

    @abc.abstractmethod
    def start(self, vector: Float[Array, " size"], key: PRNGKeyArray) -> PyTree: ...

    @abc.abstractmethod
    def step(self, objective: Objective, state: PyTree) -> tuple[PyTree, Visit]: ...

    def gain(self, best: Visit, visit: Visit) -> Array:
        return best.loss - visit.loss


class _Run(NamedTuple):
    state: PyTree
    best: Visit
    done: Int[Array, ""]
    quiet: Int[Array, ""]
    status: Int[Array, ""]
    losses: Float[Array, " most"]


class Result(NamedTuple):
    vector: np.ndarray
    loss: float
    losses: np.ndarray
    status: Status


def iterate(
    stepper: Stepper,
    objective: Objective,
    starts: Float[Array, "starts size"],
    key: PRNGKeyArray,
    progress: bool,
    name: str,
) -> list[Result]:
    """Run from each start, in compiled chunks between which the bar is drawn."""
    runs = _advance(stepper, objective, _begin(stepper, starts, key), np.int32(1))
    most, done, chunk = stepper.max_iterations + 1, 1, 16
    with tqdm(total=most, initial=1, desc=name, delay=_PROGRESS_DELAY, disable=not progress, leave=False) as bar:
        while done < most and (np.asarray(runs.status) == Status.RUNNING).any():
            began, until = time.perf_counter(), min(done + chunk, most)
            runs = _advance(stepper, objective, runs, np.int32(until))
            reached = -np.asarray(runs.best.loss).min() * np.asarray(objective.num_rows)
            chunk = int(np.clip(chunk * _CHUNK_SECONDS / (time.perf_counter() - began), 1, 1000))
            bar.set_postfix_str(f"log-likelihood {reached:.3f}", refresh=False)
            bar.update(until - done)
            done = until
    parts = jax.device_get((runs.best.vector, runs.best.loss, runs.losses, runs.done, runs.status))
    return [
        Result(vector, float(loss), losses[:count], Status(status))
        for vector, loss, losses, count, status in zip(*parts, strict=True)
    ]


@eqx.filter_jit
def _begin(stepper: Stepper, starts: Array, key: PRNGKeyArray) -> _Run:
    def one(vector: Array) -> _Run:
        never, zero = jnp.array(jnp.inf, vector.dtype), jnp.zeros((), jnp.int32)
        losses = jnp.zeros(stepper.max_iterations + 1, vector.dtype)
        return _Run(stepper.start(vector, key), Visit(vector, never, never, jnp.array(True)), zero, zero, zero, losses)

    # Strong types from the outset, or the second chunk would compile again.
    return jax.tree.map(lambda leaf: leaf.astype(leaf.dtype), jax.vmap(one)(starts))


@eqx.filter_jit
def _advance(stepper: Stepper, objective: Objective, runs: _Run, until: Any) -> _Run:
    def step(run: _Run) -> _Run:
        state, visit = stepper.step(objective, run.state)
        rounding = 2 * jnp.finfo(visit.loss.dtype).eps * (1 + jnp.abs(visit.loss))
        tolerance = jnp.maximum(stepper.tolerance, rounding) if stepper.tolerance else -jnp.inf
        quiet = jnp.where(stepper.gain(run.best, visit) <= tolerance, run.quiet + 1, 0)
        finite = jnp.isfinite(visit.loss)
        best = select(finite & (visit.loss <= run.best.loss + rounding), visit, run.best)
        settled = jnp.where(best.promise <= 0.1 * jnp.sqrt(jnp.abs(tolerance)), Status.CONVERGED, Status.STALLED)
        status = jnp.where(quiet >= stepper.patience, settled, Status.RUNNING)
        status = jnp.where(finite & visit.usable, status, Status.FAILED).astype(jnp.int32)
        return _Run(state, best, run.done + finite, quiet, status, run.losses.at[run.done].set(visit.loss))

    def one(run: _Run) -> _Run:
        return lax.while_loop(lambda run: (run.status == Status.RUNNING) & (run.done < until), step, run)

    return take(one(take(runs, 0)), None) if len(runs.done) == 1 else jax.vmap(one)(runs)
