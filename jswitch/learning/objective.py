"""What a fit maximises."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree

from jswitch.inference.batches import map_series
from jswitch.inference.collapse import IMM, Collapse, is_exact
from jswitch.inference.exact import Exact, is_markov
from jswitch.inference.method import Method
from jswitch.inference.verbs import likelihood_of_one
from jswitch.learning.parameter_map import ParameterMap
from jswitch.models.base import Model
from jswitch.models.linearized import Linearized
from jswitch.series.arrays import inspectable
from jswitch.series.reading import Series

Penalty = Callable[[Any], Any]


class Objective(eqx.Module):
    space: ParameterMap
    series: Series
    inference: Method
    penalty: Penalty | None
    num_rows: Float[np.ndarray, ""]  # those with an observation that counts

    def relevant(self, model: Model) -> Model:
        return model._observed_part if self.series.states is None else model

    def over_series(
        self, work: Callable[[Model, Series, Method], PyTree], model: Model, series: Series | None = None
    ) -> PyTree:
        """The sum of `work` over the series. On a mesh, that sum is all that devices exchange."""
        series = self.series if series is None else series
        results = map_series(
            lambda m, s, _, method: work(m, s, method), self.relevant(model), series, None, self.inference
        )
        return jax.tree.map(lambda values: values.sum(0), results) if series.batched else results

    def log_likelihood(self, model: Model, series: Series | None = None) -> Float[Array, ""]:
        return self.over_series(lambda m, s, method: likelihood_of_one(m, s, method, None)[0], model, series)

    def penalty_of(self, model: Model) -> Any:
        if self.penalty is None:
            return 0.0
        if jnp.shape(value := self.penalty(model)) != ():
            raise ValueError(f"penalty returned shape {jnp.shape(value)}, but must return one number. Sum it.")
        return value

    def loss(self, vector: Float[Array, " size"], minibatch: Series | None = None) -> Float[Array, ""]:
        """Less the penalised log-likelihood, for each row; infinite where the model is not allowed."""
        model = self.space.constrain(vector)
        value = self.log_likelihood(model, minibatch)
        value = value if minibatch is None else value * (len(self.series.y) / len(minibatch.y))
        value = ((self.penalty_of(model) - value) / self.num_rows).astype(vector.dtype)
        allowed = jnp.isfinite(value)
        for radii in self.space._radii(model).values():
            allowed &= (radii < 1).all()
        return jnp.where(allowed, value, jnp.inf)

    def is_exact(self, model: Model) -> bool:
        """Whether the likelihood is the model's own, and not an approximation of it."""
        model = self.relevant(model)
        if (
            isinstance(self.inference, Exact)
            and is_markov(model, self.series)
            and not (self.series.gaps and model._linear)
        ):
            return True
        if (
            not isinstance(self.inference, Exact | Collapse | IMM)
            or getattr(self.inference, "regime_model", None) is not None
        ):
            return False
        return not _count_inexact(self, model)


@eqx.filter_jit
def _count_inexact(objective: Objective, model: Model) -> Array:
    def inexact(model: Model, series: Series, method: Method) -> Array:
        options = method._linear_options()
        return ~is_exact(
            Linearized(model._prepared(series.num_steps), series, True, **options), options.get("depth", 1)
        )

    return objective.over_series(inexact, model)


def count_rows(model: Model, series: Series) -> int:
    xp, y = inspectable(series.y)
    length = series.num_steps if series.length is None else xp.asarray(series.length)[..., None]
    seen = (~xp.isnan(y).all(-1) & (xp.arange(series.num_steps) < length)).sum(-1)
    return int(xp.maximum(seen - model._warmup, 0).sum())
