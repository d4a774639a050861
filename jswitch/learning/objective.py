"""What a fit maximises."""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple, Protocol, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, PyTree

from jswitch.compiling import Effort, Program, static
from jswitch.functions import FrozenFunction
from jswitch.inference.batches import cast, map_series
from jswitch.inference.methods.base import Method
from jswitch.inference.verbs.posteriors import posterior_of_one
from jswitch.inference.verbs.request import Request, Use
from jswitch.learning.freedom.holds import Constraints
from jswitch.learning.freedom.parameter_map import ParameterMap
from jswitch.limits import is_key
from jswitch.models.base import Model
from jswitch.series.arrays import Numbers
from jswitch.series.data import Extent, Series


class Score(NamedTuple):
    """What an objective sums over the data."""

    total: Float[Array, ""]
    details: Float[Array, " details"]  # any parts of it that a method wants to watch


class Smoother(Protocol):
    def smooth(self, vector: Float[np.ndarray, " size"]) -> tuple[float, Float[Numbers, "... packed K"]]:
        """The log-likelihood, and at each packed row numbers in proportion to the smoothed probabilities."""


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class Objective:
    """The penalised log-likelihood, as a function of the free parameters."""

    space: ParameterMap
    series: Series
    inference: Method
    num_rows: Float[np.ndarray, ""]  # those with an observation that counts
    penalty: FrozenFunction | None = static()
    # Whether many more like it will be fitted, which repays a program of its very own.
    is_one_of_many: bool = dataclasses.field(default=False, kw_only=True, metadata={"static": True})
    # The program of a method that compiles no gradient. It then answers whatever needs none.
    smoother: Callable[["Objective"], Smoother] | None = dataclasses.field(
        default=None, kw_only=True, metadata={"static": True}
    )

    @property
    def _user_functions(self) -> frozenset[FrozenFunction]:
        return self.space._model._user_functions | ({self.penalty} if self.penalty is not None else set())

    def relevant(self, model: Model) -> Model:
        return model._resolved._observed_part if self.series.states is None else model._resolved

    def step_log_likelihoods(self) -> Float[np.ndarray, "... time"]:
        """Of each row, under the model of its map."""
        return np.asarray(self.request().run(posterior_of_one, False, explain=False, use=Use.ONCE).step_log_likelihoods)

    def request(self, model: Model | None = None) -> Request:
        """A verb's request for the objective's own data and method; by default with the model of its map."""
        extent = Extent(len(self.series.y) if self.series.batched else None, self.series.num_steps)
        model = self.relevant(self.space._model if model is None else model)
        return Request(model, self.series, extent, self.inference)

    def about(self, model: Model, constraints: Constraints) -> Self:
        """The same objective, with the map drawn about another model."""
        return dataclasses.replace(self, space=ParameterMap(model, self.series, **constraints.keywords))

    def with_series(self, **changes: PyTree) -> Self:
        return dataclasses.replace(self, series=dataclasses.replace(self.series, **changes))

    def for_a_program(self) -> Self:
        """A copy without what no program reads."""
        return dataclasses.replace(self.with_series(hints=None), smoother=None)

    @property
    def work(self) -> float:
        """About how many numbers a pass over the data takes."""
        return float(self.num_rows) * self.inference._numbers_per_row(self.relevant(self.space._model))

    @property
    def is_random(self) -> bool:
        """Whether its likelihood is simulated, and so has no curvature to go by."""
        return any(map(is_key, jax.tree.leaves(self.inference)))

    @property
    def has_differences(self) -> bool:
        """Whether differences of the gradient give the curvature to the digits that standard errors need."""
        return self.series.y.dtype == np.float64 and not self.is_random

    def each_series(
        self, work: Callable[[Model, Series, Method], PyTree], model: Model, series: Series | None = None
    ) -> PyTree:
        """`work` on the series, or on each of a batch."""

        def one(model: Model, series: Series, _: None, method: Method) -> PyTree:
            return work(model._prepared(series.num_steps), series, method)

        return map_series(one, self.relevant(model), self.series if series is None else series, None, self.inference)

    def total(self, results: PyTree) -> PyTree:
        """The sum over the series of what `each_series` gave. On a mesh, that sum is all that devices exchange."""
        return jax.tree.map(lambda values: values.sum(0), results) if self.series.batched else results

    def over_series(
        self, work: Callable[[Model, Series, Method], PyTree], model: Model, series: Series | None = None
    ) -> PyTree:
        """The sum of `work` over the series."""
        return self.total(self.each_series(work, model, series))

    def score(self, model: Model, series: Series, method: Method) -> Score:
        return Score(method._score(model, series), jnp.zeros(0, series.y.dtype))

    def cost(self, vector: Float[Array, " size"], model: Model) -> Float[Array, ""] | float:
        """What is taken off the score."""
        return 0.0 if self.penalty is None else self.penalty(model)

    def loss_and_score(self, vector: Float[Array, " size"], minibatch: Series | None = None) -> tuple[Array, Score]:
        """The loss is for each row, and infinite where the model is not allowed."""
        model = self.space.constrain(vector)
        score = self.over_series(self.score, model, minibatch)
        total = score.total if minibatch is None else score.total * (len(self.series.y) / len(minibatch.y))
        value = ((self.cost(vector, model) - total) / self.num_rows).astype(vector.dtype)
        return jnp.where(jnp.isfinite(value) & self.allows(model), value, jnp.inf), score

    def allows(self, model: Model) -> Bool[Array, ""]:
        """Whether a model of the map meets the constraints that the map does not keep by itself."""
        allowed = jnp.array(True) if self.space._is_always_valid else model._is_valid()
        for radii in self.space._radii(model).values():
            allowed &= (radii < 1).all()
        return allowed

    def loss(self, vector: Float[Array, " size"], minibatch: Series | None = None) -> Float[Array, ""]:
        return self.loss_and_score(vector, minibatch)[0]

    def is_exact(self, model: Model) -> bool:
        """Whether the likelihood is the model's own, and not an approximation of it."""
        return not _count_inexact(self, model, effort=self.series.effort)

    def score_of(self, model: Model) -> float:
        """The log-likelihood of any model, at the objective's own precision."""
        return float(_score_of(self, model, effort=Effort.LEAST if self.series.quick else self.series.effort))


@Program
def _count_inexact(objective: Objective, model: Model) -> Array:
    return objective.over_series(lambda model, series, method: ~method._is_exact(model, series), model)


@Program
def _score_of(objective: Objective, model: Model) -> Array:
    return objective.over_series(objective.score, cast(model, objective.series.y.dtype)).total
