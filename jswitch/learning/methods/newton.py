"""The damped Newton step that every part of EM's M-step takes."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jswitch.recursions.linalg import diagonal, matvec

# The damping, in rows of data. So a regime or a pair that is expected for fewer rows keeps its parameters.
FEWEST_ROWS = 1e-3
_STEP_SIZES = 1, 0.5, 0.1, 0.01, 0


def rounding(values: Array) -> float:
    """The relative error that a long sum of these may have."""
    return 100 * float(jnp.finfo(values.dtype).eps)


def newton_move(
    slope: Float[Array, " n"], curvature: Float[Array, "n n"], longest: float | None = None
) -> Float[Array, " n"]:
    """Toward the maximum of a score with this gradient, and this Hessian negated.

    Damping shortens the move where there is no information, and moves no fixed point. Taking every curvature as a
    peak's makes it go uphill. With `longest`, no principal direction moves any number by more than that.
    """
    damped = curvature + FEWEST_ROWS * jnp.eye(len(slope), dtype=slope.dtype)
    scale = jax.lax.rsqrt(abs(diagonal(curvature)) + FEWEST_ROWS)
    sizes, directions = jnp.linalg.eigh(damped * scale[:, None] * scale[None])
    directions *= scale[:, None]
    steps = matvec(directions.T, slope) / (abs(sizes) + rounding(slope))
    if longest is not None:
        most = longest / abs(directions).max(0)
        steps = jnp.clip(steps, -most, most)
    return matvec(directions, steps)


def ascend(score: Callable[[Array], Array], start: Float[Array, " n"], move: Float[Array, " n"]) -> Float[Array, " n"]:
    """The longest of a few steps along a move that does not lower the score."""
    candidates = start[None] + jnp.array(_STEP_SIZES, start.dtype)[:, None] * move[None]
    scores = jax.vmap(score)(candidates.at[-1].set(start))
    accepted = scores >= scores[-1] - rounding(start) * jnp.abs(scores[-1])
    return jnp.where(accepted[:-1].any(), candidates[jnp.argmax(accepted)], start)
