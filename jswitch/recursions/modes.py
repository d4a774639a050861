"""The mode of a smooth function of the state, by damped Newton steps, with the derivative that keeps it a mode."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.ad_checkpoint import checkpoint_name
from jaxtyping import Array, Float, Int, PyTree

from jswitch.compiling import vary_like
from jswitch.recursions import linalg
from jswitch.recursions.linalg import matvec
from jswitch.recursions.scans import WORTH_STORING, select

# A height, its gradient, and its Hessian negated.
Surveyed = tuple[Float[Array, ""], Float[Array, " n"], Float[Array, "n n"]]
Survey = Callable[[Float[Array, " n"]], Surveyed]

# On an exponential wall, as under a wild return, each of Newton's steps gains only one unit.
_MOST_STEPS = 200
# A step that leads downhill is tried again at this share of its length.
_SHRINKAGE = 0.25


def find_mode(survey: Survey, start: Float[Array, " n"], last_step: float = 0.0) -> tuple[Float[Array, " n"], Surveyed]:
    """A maximum near the start, and the survey there.

    It ends with a step of under `last_step` standard deviations, or of as few as the type can use. That step is not
    tried first, and squares the error that is left.
    """
    opened, constants = _with_constants_apart(survey, start)
    mode = _mode(opened, max(last_step, float(jnp.finfo(start.dtype).eps) ** (1 / 3)), start, *constants)
    return mode, opened(mode, *constants)


def traced_once(function: Callable[[Array], PyTree], example: Array) -> Callable[[Array], PyTree]:
    """The same function, whose Python does not run again."""
    opened, constants = _with_constants_apart(function, example)
    return lambda place: opened(place, *constants)


def _with_constants_apart(function: Callable[[Array], PyTree], example: Array) -> tuple[Callable[..., PyTree], list]:
    """The function of its argument and of all the arrays that it closes over, and those."""
    closed, shapes = jax.make_jaxpr(function, return_shape=True)(example)
    jaxpr, structure = closed.jaxpr, jax.tree.structure(shapes)

    def opened(place: Array, *constants: Array) -> PyTree:
        return jax.tree.unflatten(structure, jax.core.eval_jaxpr(jaxpr, constants, place))

    return opened, closed.consts


class _Climb(NamedTuple):
    place: Float[Array, " n"]
    height: Float[Array, ""]
    step: Float[Array, " n"]
    reach: Float[Array, ""]  # that step's length, in standard deviations
    tries: Int[Array, ""]


@functools.partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def _mode(survey: Callable[..., Surveyed], last_step: float, start: Array, *constants: Array) -> Float[Array, " n"]:
    eps = float(jnp.finfo(start.dtype).eps)

    def advance(last: _Climb) -> _Climb:
        place, tries = last.place + last.step, last.tries + 1
        value, gradient, precision = survey(place, *constants)
        factors = linalg.ldl(precision)
        newtons = matvec(factors.inverse.mT, factors.precisions * matvec(factors.inverse, gradient))
        step = jnp.where((factors.pivots > 0).all(), newtons, gradient)
        trial = _Climb(place, value, step, jnp.sqrt((step * gradient).sum()), tries)
        shorter = last._replace(step=_SHRINKAGE * last.step, reach=_SHRINKAGE * last.reach, tries=tries)
        is_no_lower = value >= last.height - 4 * eps * abs(last.height)
        return select((is_no_lower & jnp.isfinite(trial.reach)) | (last.tries == 0), trial, shorter)

    # The first step has no length, so that the loop also surveys the start, and holds the only copy of that work.
    one = jnp.ones((), start.dtype)
    first = vary_like(_Climb(start, one, jnp.zeros_like(start), one, jnp.zeros((), np.int32)), constants)
    last = lax.while_loop(lambda last: (last.reach > last_step) & (last.tries < _MOST_STEPS), advance, first)
    return last.place + last.step


@_mode.defjvp
def _mode_jvp(
    survey: Callable[..., Surveyed], last_step: float, primals: tuple, tangents: tuple
) -> tuple[Array, Array]:
    """The mode moves so that the gradient there stays zero."""
    mode = checkpoint_name(_mode(survey, last_step, *primals), WORTH_STORING)
    change = jax.jvp(lambda *constants: survey(mode, *constants)[1], primals[1:], tangents[1:])[1]
    return mode, matvec(linalg.inverse(survey(mode, *primals[1:])[2]), change)
