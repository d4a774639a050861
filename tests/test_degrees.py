"""Which functions pass for affine. For those, every rule of moments takes the tangent."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jswitch.recursions import linearizing
from jswitch.recursions.degrees import Degree, degrees_of
from jswitch.recursions.gaussian import Gaussian

MATRIX = np.arange(9.0).reshape(3, 3)
AFFINE = {
    "product": lambda x: MATRIX @ x + jnp.exp(MATRIX[0]),
    "slices": lambda x: jnp.array([x[0] + 0.1 * x[1], x[1], -x[2] / 3]),
    "unpacked": lambda x: jnp.stack([*x][::-1]),
    "updated": lambda x: x.at[0].add(x[1]).at[2].set(1.0),
    "indexed": lambda x: x[np.array([2, 0, 0])],
    "masked": lambda x: jnp.where(MATRIX[0] > 0, x, x.mean()),
    "branches": lambda x: jax.lax.switch(1, [lambda x: x, lambda x: 2 * x], x),
}
NONLINEAR = {
    "square": lambda x: x * x[0],
    "quadratic": lambda x: x @ x + x,
    "ratio": lambda x: 1 / x,
    "friction": lambda x: x - jnp.sign(x),
    "wrapped": lambda x: x % 2,
    "rounded": lambda x: x.astype(int).astype(float),
    "threshold": lambda x: jnp.where(x > 0, 1.0, 2.0),
    "looked_up": lambda x: jnp.asarray(MATRIX)[x.argmax()],
    "chosen": lambda x: jax.lax.cond(x[0] > 0, lambda: jnp.ones(3), lambda: jnp.zeros(3)),
    "one_branch": lambda x: jax.lax.switch(1, [lambda x: x, jnp.sin], x),
    "frozen": lambda x: x * jax.lax.stop_gradient(x),
    "looped": lambda x: jax.lax.fori_loop(0, 2, lambda _, x: x**2, x),
    "custom": jax.nn.relu,
}


@pytest.mark.parametrize("name", AFFINE | NONLINEAR)
def test_only_an_affine_function_passes_for_one(name):
    function = (AFFINE | NONLINEAR)[name]
    found = degrees_of(lambda x: (function(x), jnp.eye(3)), jnp.ones(3))
    assert found == (Degree.AFFINE if name in AFFINE else Degree.NONLINEAR, Degree.CONSTANT)


def test_a_covariance_that_reads_the_state_is_averaged_beside_an_affine_mean():
    law = Gaussian(jnp.array([1.0]), jnp.array([[4.0]]))
    line = linearizing.by_regression(lambda x: Gaussian(2 * x, x[None] ** 2), law, linearizing.gauss_hermite(1, 5))
    np.testing.assert_allclose([line.step.dynamics[0, 0], line.step.noise_cov[0, 0]], [2, 1 + 4])
