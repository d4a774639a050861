"""The slips in a model class of the user's own are refused by name, and a sound class is not."""

import dataclasses

import enumeration
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.stats
from builders import markov, noise, with_gaps, zoo

import jswitch as js
from jswitch import extend as ex
from jswitch.models.mistakes import check_parts

pytestmark = pytest.mark.usefixtures("usual_promotion")
LOC = np.array([[0.0, 1], [2, -1]])


def model_with(parts, **dependence):
    class Own(ex.Model):
        chain: js.MarkovChain
        loc: jax.Array = ex.parameter(ex.Kind.LOCATION, "y", regime_axes=1)

        def parts(self):
            return parts(self, self.table("loc"))

        def dependence(self):
            return ex.Dependence(**dependence)

    return Own(markov(), loc=LOC)


def laplace(row, loc):
    return -(abs(row.y - loc) + np.log(2)).sum(-1)


def density(function):
    return lambda model, loc: ex.Parts(density=ex.Density(lambda row: function(row, model, loc)))


def beside_a_density(name, part):
    return lambda model, loc: ex.Parts(density=ex.Density(lambda row: laplace(row, loc)), **{name: part(loc)})


SLIPS = {
    "no sum": (density(lambda row, model, loc: -abs(row.y - loc)), r"has shape \(1, 2, 2\).*sum a density"),
    "no table or sum": (density(lambda row, model, loc: -abs(row.y - model.loc)), "depends on the regime that is left"),
    "no first row": (density(lambda row, model, loc: laplace(row, loc + row.past_y[0])), "an initial_log_density"),
    "a lag too many": (density(lambda row, model, loc: laplace(row, loc + row.past_y[1])), r"Dependence\(y_lags=\)"),
    "no inputs": (density(lambda row, model, loc: laplace(row, loc + row.inputs[0])), "an axis 'input'"),
    "a bare function": (lambda model, loc: ex.Parts(density=laplace), "Pass a jswitch.extend.Density"),
    "a bare part": (lambda model, loc: ex.Density(laplace), "Own.parts returns a Density"),
    "no first draw": (
        beside_a_density("sampler", lambda loc: ex.Sampler(lambda key, row: loc + row.past_y[0])),
        "an initial_draw",
    ),
    "moments as a tuple": (
        beside_a_density("observation_moments", lambda loc: ex.ObservationMoments(lambda row: (loc, loc))),
        r"Gaussian\(mean, cov\)",
    ),
    "a plain cdf": (
        beside_a_density("distribution_function", lambda loc: ex.DistributionFunction(lambda row, values: loc)),
        r"Tails\(lower, upper\)",
    ),
}


@pytest.mark.parametrize("slip", SLIPS)
def test_a_slip_is_named(slip):
    parts, words = SLIPS[slip]
    with pytest.raises((TypeError, ValueError), match=words):
        js.log_likelihood(model_with(parts), noise(5, 2))


def test_lags_that_are_declared_equal_enumeration():
    lagged = density(lambda row, model, loc: laplace(row, loc + row.past_y.at[0].multiply(0).sum(0)))
    model, y = model_with(lagged, y_lags=2, conditioned_rows=2), noise(6, 2)
    logs = np.r_[np.zeros((2, 2)), scipy.stats.laplace.logpdf((y[2:] - y[:-2])[:, None], LOC).sum(-1)]
    assert js.log_likelihood(model, y) == pytest.approx(enumeration.by_densities(model.chain, logs)[0], rel=1e-10)


def test_a_partly_missing_row_is_named():
    with pytest.raises(ValueError, match=r"partly missing.*takes_gaps"):
        js.filter(model_with(density(lambda row, model, loc: laplace(row, loc))), with_gaps(noise(5, 2), (3, 0)))


@pytest.mark.parametrize("changes", [{}, {"linear_form": None, "regressions": None}])
def test_another_density_must_replace_a_linear_form(changes):
    class Heavy(js.SwitchingAutoregression):
        def parts(self):
            own = ex.Density(lambda row: laplace(row, self.table("mean")))
            return dataclasses.replace(super().parts(), density=own, **changes)

    model, y = Heavy(markov(), mean=LOC, noise_cov=np.eye(2)), with_gaps(noise(5, 2), 2)
    if not changes:
        with pytest.raises(ValueError, match="beside a LinearForm"):
            js.log_likelihood(model, y)
        return
    logs = np.nan_to_num(scipy.stats.laplace.logpdf(y[:, None], LOC).sum(-1))
    assert js.log_likelihood(model, y) == pytest.approx(enumeration.by_densities(model.chain, logs)[0], rel=1e-10)


@pytest.mark.slow
def test_a_plain_subclass_of_any_model_is_sound():
    for name, model in zoo(markov()).items():
        subclass = type(name, (type(model),), {"__module__": __name__})
        own = subclass(**{argument: model._argument(argument) for argument in model._argument_names()})
        assert check_parts(own) is None and own._structure.name == name


@pytest.mark.parametrize(
    ("arguments", "words"),
    [(("y",), "one of Kind"), ((ex.Kind.LEVEL,), "at least 1"), ((ex.Kind.COVARIANCE, "y"), "at least 2")],
)
def test_a_declaration_is_checked(arguments, words):
    with pytest.raises((TypeError, ValueError), match=words):
        ex.parameter(*arguments)


def test_matrices_may_have_axes_of_the_users_own():
    class Factors(ex.Model):
        chain: js.MarkovChain
        loadings: jax.Array = ex.parameter(ex.Kind.SLOPE, "y", "factor")
        cov: jax.Array = ex.parameter(ex.Kind.COVARIANCE, "factor", "factor")

    model = Factors(markov(), loadings=noise(3, 2), cov=[[2.0, 1], [1, 3]])
    space = js.ParameterMap(model, noise(20, 3))
    np.testing.assert_allclose(space.constrain(jnp.asarray(space.start)).cov, model.cov, rtol=1e-5)
    assert len(space.start) == 2 + 6 + 3
