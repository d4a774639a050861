"""The Kalman step for many observations of a small state, with no matrix of the observations' size inside the loop."""

from typing import NamedTuple

from jaxtyping import Array, Float

from jswitch.recursions import linalg
from jswitch.recursions.gaussian import Affine, Gaussian
from jswitch.recursions.linalg import matmul, matvec


class WhiteStep(NamedTuple):
    """The state moves, and then `values = emission state + N(0, I)`: the observations, with their noise whitened."""

    move: Affine
    emission: Float[Array, "... q m"]
    information: Float[Array, "... m m"]  # emission' emission
    values: Float[Array, "... q"]
    log_peak: Float[Array, "..."]  # the noise's log-density at zero, before it was whitened


class Informed(NamedTuple):
    law: Gaussian
    log_density: Float[Array, "..."]
    score: Float[Array, "... m"]  # of the observations, in the state, at its predicted mean


def inform(prior: Gaussian, step: WhiteStep) -> Informed:
    """One Kalman step on whitened observations.

    With the predicted state as `mean + root z`, it finds the law of z. Every result is a sum of squares.
    """
    predicted = step.move.move(prior)
    root, errors = linalg.root(predicted.cov), step.values - matvec(step.emission, predicted.mean)
    information = linalg.sandwich(root.mT, step.information)
    whiten, log_determinant = linalg.whitening(linalg.identity_like(information) + information)
    new_root, score = matmul(root, whiten.mT), matvec(step.emission.mT, errors)
    z = matvec(whiten.mT, matvec(new_root.mT, score))
    shift = matvec(root, z)
    squares = ((errors - matvec(step.emission, shift)) ** 2).sum(-1) + (z**2).sum(-1)
    law = Gaussian(predicted.mean + shift, linalg.symmetric(matmul(new_root, new_root.mT)))
    return Informed(law, step.log_peak - (squares + log_determinant) / 2, score)
