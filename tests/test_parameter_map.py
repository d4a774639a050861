import jax
import numpy as np
import pytest
from builders import zoo

import jswitch as js


def var(**changes):
    fields = {
        "coefficients": np.array([[[[0.5, 0.1], [0.0, 0.3]]], [[[0.2, 0.0], [0.1, 0.4]]]]),
        "intercept": np.array([[0.0, 1.0], [2.0, 3.0]]),
        "noise_cov": np.array([[[1.0, 0.3], [0.3, 2.0]], [[2.0, 0.0], [0.0, 1.0]]]),
    }
    return js.SwitchingAutoregression(js.MarkovChain([[0.9, 0.1], [0.3, 0.7]]), **fields | changes)


def scattered(space, size=2.0):
    return jax.device_get(
        jax.vmap(space.constrain)(
            np.asarray(space.start) + size * np.random.default_rng(0).standard_normal((20, len(space.start)))
        )
    )


@pytest.mark.parametrize("name", zoo())
def test_every_vector_is_a_valid_model_and_the_map_inverts(name):
    model = zoo()[name]
    space = js.ParameterMap(model)
    for ours, theirs in zip(jax.tree.leaves(space.constrain(space.start)), jax.tree.leaves(model), strict=True):
        np.testing.assert_allclose(ours, theirs, atol=1e-10)
    vector = space.start + np.random.default_rng(0).standard_normal(len(space.start))
    moved = space.constrain(vector)
    moved._check_values()
    np.testing.assert_allclose(space.unconstrain(moved), vector, atol=1e-8)


def test_fixed_and_tied_entries():
    y = 100 + np.random.default_rng(0).standard_normal((50, 2))
    off_diagonal, first = ~np.eye(2, dtype=bool), np.array([True, False])
    fixed = {"noise_cov": off_diagonal, "transition": np.array([[True, False], [False, False]]), "intercept": ~first}
    space = js.ParameterMap(var(), y, fixed=fixed, tied={"intercept": first, "coefficients": off_diagonal[None]})
    assert len(space.start) == 1 + 1 + 6 + 4
    models = scattered(space)
    assert (models.noise_cov[:, :, 0, 1] == np.array([0.3, 0])).all() and (
        np.linalg.eigvalsh(models.noise_cov) > 0
    ).all()
    np.testing.assert_allclose(models.chain.transition[:, 0], np.tile([0.9, 0.1], (20, 1)))
    assert (models.intercept[:, :, 1] == np.array([1, 3])).all()
    np.testing.assert_allclose(models.intercept[:, 0, 0], models.intercept[:, 1, 0])
    np.testing.assert_allclose(models.coefficients[:, 0, 0, 0, 1], models.coefficients[:, 1, 0, 0, 1])
    assert (models.coefficients[:, 0, 0, 0, 0] != models.coefficients[:, 1, 0, 0, 0]).all()


def test_stable_dynamics():
    space = js.ParameterMap(var(coefficients=np.zeros((2, 2, 2, 2))), stable=True)
    lags = np.asarray(scattered(space).coefficients)
    companion = np.block([[lags[:, :, 0], lags[:, :, 1]], [np.broadcast_to(np.eye(2, 4), (20, 2, 2, 4))]])
    radii = np.abs(np.linalg.eigvals(companion)).max(-1)
    assert 0.95 < radii.max() < 1
    assert np.isfinite(jax.grad(lambda vector: space.constrain(vector).coefficients.sum())(space.start)).all()


def test_singular_noise_keeps_its_rank():
    push = np.array([0.5, 1.0])
    model = js.SwitchingStateSpace(
        js.MarkovChain([[1.0]]),
        dynamics=np.eye(2),
        dynamics_cov=np.outer(push, push),
        emission=np.eye(2),
        emission_cov=np.diag([1.0, 0.0]),
        initial_mean=np.zeros(2),
        initial_cov=np.eye(2),
    )
    models = scattered(js.ParameterMap(model))
    assert (np.linalg.matrix_rank(models.dynamics_cov, rtol=1e-12) == 1).all() and not models.emission_cov[:, 1].any()


@pytest.mark.parametrize(
    "options, message",
    [
        ({"fixed": "means"}, "fixed names 'means'.*Choose from"),
        ({"fixed": {"intercept": [0.0, 1.0]}}, "boolean mask"),
        ({"tied": "transition"}, "no regime axis"),
        ({"tied": {"noise_cov": np.eye(2, dtype=bool)}}, "covariance whole"),
        ({"variance_floor": -1}, "variance_floor"),
    ],
)
def test_bad_constraints_are_named(options, message):
    with pytest.raises(ValueError, match=message):
        js.ParameterMap(var(), **options)
