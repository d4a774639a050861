"""The M-step's regressions: generalised least squares in whatever numbers are free, however they are shared."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jswitch.learning.methods.newton import FEWEST_ROWS, newton_move, rounding
from jswitch.recursions import linalg
from jswitch.recursions.gaussian import isolate
from jswitch.recursions.linalg import einsum, matmul

# With more numbers than this, their one dense system is slower than conjugate gradients.
_MOST_FOR_DENSE = 40
# That is not noticed if its products are fewer than the E-step's work, or than this, which take a few ms.
_FEW_PRODUCTS = 2**24
# Conjugate gradients stop after this many iterations, or with this share of the slope left.
_MOST_ITERATIONS, _TOLERANCE = 100, 1e-6

# From the free numbers to each equation's matrices, which take the data to the noise.
Residuals = Callable[[Array], list[Float[Array, "cells r v"]]]


class Weighting(NamedTuple):
    """What weighs one equation's residual matrices."""

    cov: Float[Array, "cells r r"]
    precision: Float[Array, "cells r r"]
    moments: Float[Array, "cells v v"]

    def weigh(self, residual: Float[Array, "cells r v"]) -> Float[Array, "cells r v"]:
        return matmul(self.precision, matmul(residual, self.moments))


def score(residuals: list[Array], weightings: list[Weighting]) -> Float[Array, ""]:
    return -jnp.array(
        [(one.weigh(residual) * residual).sum() for residual, one in zip(residuals, weightings, strict=True)]
    ).sum()


def suits_dense(count: int, entries: int, work: float) -> bool:
    """Whether to solve for so many numbers at once, which compiles in half the time of conjugate gradients.

    The residual matrices have about so many `entries`, each with a derivative in every number.
    """
    return count <= _MOST_FOR_DENSE or count**2 * (count + entries) <= max(work, _FEW_PRODUCTS)


def best_move(
    residuals: Residuals, values: Float[Array, " n"], weightings: list[Weighting], is_dense: bool
) -> Float[Array, " n"]:
    """A Gauss-Newton step, which reaches the solution unless an equation is bilinear."""
    return (_dense if is_dense else _by_conjugate_gradients)(residuals, values, weightings)


def _dense(residuals: Residuals, values: Array, weightings: list[Weighting]) -> Array:
    curvature, slope = jnp.zeros(values.shape * 2, values.dtype), jnp.zeros_like(values)
    for jacobian, residual, one in zip(jax.jacfwd(residuals)(values), residuals(values), weightings, strict=True):
        weighted = einsum("crs,csvn,cvw->crwn", one.precision, jacobian, one.moments)
        curvature += einsum("crwn,crwk->nk", weighted, jacobian)
        slope -= einsum("crwn,crw->n", weighted, residual)
    return newton_move(slope, curvature)


def _by_conjugate_gradients(residuals: Residuals, values: Array, weightings: list[Weighting]) -> Array:
    """The preconditioner is a regression for each cell, so one iteration does where the cells share nothing."""
    start, spread = jax.linearize(residuals, values)
    transposed = jax.linear_transpose(spread, values)

    def gather(function: Callable[..., Array], *parts: list) -> Array:
        return transposed([function(*own) for own in zip(*parts, strict=True)])[0]

    # Each number mostly moves entries of its own, so moving all at once shows which entries, and how far.
    reach = spread(jnp.ones_like(values))
    counts = [one.moments[:, -1:, -1:] + FEWEST_ROWS for one in weightings]
    sizes = abs(gather(jnp.multiply, counts, reach))
    shares = jnp.where(sizes > 0, 1 / jnp.where(sizes > 0, sizes, 1), 0)
    inverses = [_inverse_moments(one, moved) for one, moved in zip(weightings, reach, strict=True)]

    def solve_cell(one: Weighting, count: Array, inverse: Array, slope: Array) -> Array:
        return count**2 * matmul(matmul(one.cov, slope), inverse)

    def precondition(slope: Array) -> Array:
        return shares * gather(solve_cell, weightings, counts, inverses, spread(shares * slope))

    def curve(move: Array) -> Array:
        return gather(Weighting.weigh, weightings, spread(move)) + FEWEST_ROWS * move

    slope = -gather(Weighting.weigh, weightings, start)
    tolerance = max(_TOLERANCE, rounding(values))
    return jax.scipy.sparse.linalg.cg(curve, slope, tol=tolerance, maxiter=_MOST_ITERATIONS, M=precondition)[0]


def _inverse_moments(weighting: Weighting, moved: Float[Array, "cells r v"]) -> Float[Array, "cells v v"]:
    """Of the columns that have a free weight, with a ridge like the damping."""
    is_free, moments = (moved != 0).any(1), weighting.moments
    squares = (moved**2 * linalg.diagonal(weighting.precision)[..., None]).max(1)
    ridge = FEWEST_ROWS / jnp.where(squares > 0, squares, 1) + rounding(moments) * linalg.diagonal(moments)
    return jnp.where(
        linalg.outer(is_free, is_free), linalg.inverse(isolate(moments + linalg.from_diagonal(ridge), is_free)), 0
    )
