"""What a chain tells by itself: its long-run law, its matrices and its durations."""

import jax
import numpy as np
import pytest
from builders import noise

import jswitch as js


def first_law(chain):
    model = js.SwitchingAutoregression(chain, noise_cov=[[1.0]])
    return js.filter(model, [0.0]).regime_probs[0]


@pytest.mark.usefixtures("float32")
@pytest.mark.parametrize(
    ("transition", "law"),
    [
        ([[0.7, 0.3, 0, 0], [0.2, 0.8, 1e-9, 0], [0, 0, 0.6, 0.4], [3e-9, 0, 0.1, 0.9]], [0.2, 0.3, 0.025, 0.1]),
        ([[0.5, 0.5, 0, 0], [0, 0.9, 0, 0.1], [0.5, 0, 0.5, 0], [0, 0.3, 0, 0.7]], [0, 3, 0, 1]),
        (np.eye(4, k=1) + np.diag([0, 0, 0, 1]), [0, 0, 0, 1]),
        (np.eye(4, k=1) + 1e-18 * np.eye(4, k=-1) + np.diag([0, 0, 0, 1]), [0, 1e-36, 1e-18, 1]),
    ],
    ids=["rare links", "passing regimes", "absorbed", "steep"],
)
@pytest.mark.filterwarnings("ignore:transition never returns")
def test_the_stationary_law_keeps_its_digits(transition, law):
    np.testing.assert_allclose(first_law(js.MarkovChain(transition)), law / np.sum(law), rtol=1e-4)


@pytest.mark.usefixtures("usual_promotion")
def test_the_stationary_law_has_its_derivative():
    def law(logits):
        return first_law(js.MarkovChain(jax.nn.softmax(logits)))

    def by_eigenvector(logits):
        sizes, vectors = np.linalg.eig(np.asarray(jax.nn.softmax(logits)).T)
        return (vector := vectors[:, sizes.real.argmax()].real) / vector.sum()

    logits, step = noise(3, 3), 1e-6 * noise(3, 3, seed=1)
    expected = (by_eigenvector(logits + step) - by_eigenvector(logits - step)) / 2
    np.testing.assert_allclose(jax.jvp(jax.jit(law), (logits,), (step,))[1], expected, rtol=1e-5)


def test_a_grid_of_inputs_gives_a_matrix_for_each_row():
    chain, grid = js.InputDrivenChain([[2.0, 0], [-2, 0]], [[[1.0], [0]], [[0.5], [0]]]), np.array([-2.0, 3.0])
    expected = 1 / (1 + np.exp(-np.array([2, -2]) - np.outer(grid, [1, 0.5])))
    for inputs in (grid, grid[:, None]):
        np.testing.assert_allclose(chain.transition_at(inputs)[..., 0], expected)
    with pytest.raises(ValueError, match="each row must have the chain's 2 inputs"):
        js.InputDrivenChain(np.zeros((2, 2)), np.zeros((2, 2, 2))).transition_at([1.0, 2, 3])


@pytest.mark.parametrize(
    "chain",
    [
        js.SemiMarkovChain([[0, 1.0], [0, 1.0]], [[0.2, 0.3, 0.5], [0.5, 0.5, 0]], initial=[1.0, 0]),
        js.AuxiliaryChain(np.eye(2), [[[0.5, 0.5], [0, 1]], [[0.9, 0.1], [0, 1]]], initial=[[0.5, 0], [0.5, 0]]),
    ],
    ids=["semi-Markov", "auxiliary"],
)
@pytest.mark.quick_case(0)
def test_a_regime_that_passes_has_its_responses(chain):
    model = js.SwitchingAutoregression(chain, coefficients=[[[0.5]]], noise_cov=[[[4.0]], [[9.0]]])
    np.testing.assert_allclose(js.impulse_response(model, 2)[..., 0, 0], [[2, 1, 0.5], [3, 1.5, 0.75]])
