"""The compiled loop of a fitting method: keep the best point, test convergence, and run many starts as a batch."""

import abc
import enum
import time
from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray, PyTree

from jswitch.compiling import Program
from jswitch.learning.objective import Objective
from jswitch.limits import is_key
from jswitch.recursions.scans import select, take

# The loop returns to the host about this often, to draw the bar.
_CHUNK_SECONDS, _LONGEST_CHUNK = 0.25, 1000


# A rough run ends once it has less than this much log-likelihood left to gain.
_ROUGHLY = 1e-2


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
    def start(self, vector: Float[Array, " size"], key: PRNGKeyArray | None) -> PyTree: ...

    @abc.abstractmethod
    def step(self, objective: Objective, state: PyTree) -> tuple[PyTree, Visit]: ...

    @property
    def is_random(self) -> bool:
        return False

    def gain(self, best: Visit, visit: Visit) -> Array:
        return best.loss - visit.loss


class _Loop(NamedTuple):
    state: PyTree
    best: Visit
    done: Int[Array, ""]
    quiet: Int[Array, ""]
    status: Int[Array, ""]
    losses: Float[Array, " chunk"]  # the latest, in a ring


class Result(NamedTuple):
    vector: np.ndarray
    loss: float
    losses: np.ndarray
    status: Status


def iterate(
    stepper: Stepper,
    objective: Objective,
    starts: Float[np.ndarray, "starts size"],
    key: Callable[[], PRNGKeyArray],
    report: Callable[[int, float], None],
    max_iterations: int | None = None,
) -> list[Result]:
    """Run from each start, in compiled chunks. A CPU takes them in turn, so that their number compiles nothing.

    A run with `max_iterations` of its own is a rough one.
    """
    if len(starts) > 1 and objective.series.on_cpu:
        return [iterate(stepper, objective, start[None], key, report, max_iterations)[0] for start in starts]
    advance = _advance.bind(stepper, objective, effort=objective.series.effort)
    runs = _begin(stepper, starts, key() if stepper.is_random else None, effort=objective.series.effort)
    most, done, chunk = min(stepper.max_iterations, max_iterations or stepper.max_iterations) + 1, 0, 4
    histories, tolerance = [], stepper.tolerance
    if max_iterations is not None:
        tolerance = max(tolerance, _ROUGHLY / float(objective.num_rows))
    while done < most and (np.asarray(runs.status) == Status.RUNNING).any():
        began, until = time.perf_counter(), min(done + chunk, most)
        runs = advance(runs, np.int32(until), np.asarray(tolerance, starts.dtype))
        histories.append(np.asarray(runs.losses)[:, np.arange(done, until) % _LONGEST_CHUNK])
        report(until - done, -np.asarray(runs.best.loss).min() * float(objective.num_rows))
        # Processes whose own clocks chose the chunks would wait for each other in different calls.
        growth = 1 if jax.process_count() > 1 else _CHUNK_SECONDS / (time.perf_counter() - began)
        done, chunk = until, int(np.clip(chunk * growth, 1, _LONGEST_CHUNK))
    parts = jax.device_get((runs.best.vector, runs.best.loss, np.concatenate(histories, 1), runs.done, runs.status))
    return [
        Result(vector, float(loss), losses[:count], Status(status))
        for vector, loss, losses, count, status in zip(*parts, strict=True)
    ]


@Program
def _begin(stepper: Stepper, starts: Array, key: PRNGKeyArray | None) -> _Loop:
    def one(vector: Array) -> _Loop:
        never, zero = jnp.array(jnp.inf, vector.dtype), jnp.zeros((), jnp.int32)
        losses = jnp.zeros(_LONGEST_CHUNK, vector.dtype)
        return _Loop(stepper.start(vector, key), Visit(vector, never, never, jnp.array(True)), zero, zero, zero, losses)

    # Strong types from the outset, or the second chunk would compile again.
    return jax.tree.map(lambda leaf: leaf if is_key(leaf) else leaf.astype(leaf.dtype), jax.vmap(one)(starts))


@Program
def _advance(
    stepper: Stepper, objective: Objective, runs: _Loop, until: np.int32, least_gain: Float[Array, ""]
) -> _Loop:
    def step(run: _Loop) -> _Loop:
        state, visit = stepper.step(objective, run.state)
        rounding = 2 * jnp.finfo(visit.loss.dtype).eps * (1 + jnp.abs(visit.loss))
        tolerance = jnp.maximum(least_gain, rounding) if stepper.tolerance else -jnp.inf
        quiet = jnp.where(stepper.gain(run.best, visit) <= tolerance, run.quiet + 1, 0)
        finite = jnp.isfinite(visit.loss)
        best = select(finite & (visit.loss <= run.best.loss + rounding), visit, run.best)
        settled = jnp.where(best.promise <= 0.1 * jnp.sqrt(jnp.abs(tolerance)), Status.CONVERGED, Status.STALLED)
        status = jnp.where(quiet >= stepper.patience, settled, Status.RUNNING)
        status = jnp.where(finite & visit.usable, status, Status.FAILED).astype(jnp.int32)
        losses = run.losses.at[run.done % _LONGEST_CHUNK].set(visit.loss)
        return _Loop(state, best, run.done + finite, quiet, status, losses)

    def one(run: _Loop) -> _Loop:
        return lax.while_loop(lambda run: (run.status == Status.RUNNING) & (run.done < until), step, run)

    return take(one(take(runs, 0)), None) if len(runs.done) == 1 else jax.vmap(one)(runs)
