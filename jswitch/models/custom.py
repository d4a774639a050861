from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PRNGKeyArray, PyTree

from jswitch.chains.base import Chain
from jswitch.functions import FrozenFunction
from jswitch.limits import check_count
from jswitch.models.base import float_type
from jswitch.models.hints import FitHints
from jswitch.models.parts import (
    Density,
    Dependence,
    DistributionFunction,
    Missing,
    MoveWeights,
    ObservationMoments,
    Parts,
    Recurrence,
    Sampler,
    SomePart,
    StateLaw,
)
from jswitch.models.steps import Step, SummarizedStep, with_summary
from jswitch.models.user_params import ConstraintSet, Outline, UserParamsModel
from jswitch.parameters.component import Functions, given_function
from jswitch.parameters.declared import Declared
from jswitch.recursions.gaussian import Affine, Gaussian
from jswitch.recursions.scans import reads_argument
from jswitch.recursions.tails import Tails
from jswitch.series.timeline import Row

if TYPE_CHECKING:
    from numpyro.distributions.constraints import Constraint


# (params, step) -> arrays, and for a sampler (params, key, step) -> y.
StepFunction = Callable[[PyTree, Step], PyTree]
SamplerFunction = Callable[[PyTree, PRNGKeyArray, Step], Array]


class CustomSwitching(UserParamsModel):
    """An exact model made of your own functions (CMSHLM): any density, and a state that is linear in itself.

    Each function takes `(params, step)`, where `step` is a `Step`. It returns arrays with no regime axis if shared,
    one for the arriving regime, or two for the pair `[from, to]`. Whatever `fit` or `sample_parameters` should
    learn must be in `params`, not closed over. Any other variable is read when the model is made.

    Args:
        chain: How regimes move.
        params: Any pytree, such as a dict of arrays or an Equinox network.
        log_density: `log p(y[t] | regimes, y[t-1])`.
        observation_dim: q.
        input_dim: The number of inputs.
        order: 1 if the functions read `step.previous`, and row 0 is then conditioned on. With 0, a model that has no
            state skips missing rows exactly.
        log_transition: `(K, K)` log-weights that multiply the chain's probabilities, which are then renormalised.
            With a uniform chain they are the transition probabilities. `step.current` is `None`.
        initial_log_density: For order 1, the density of row 0, in place of conditioning on it.
        state_step: `(dynamics, offset, noise_cov)` of `x[t] = dynamics x[t-1] + offset + noise`.
        initial_state: `(mean, cov)` of `x[0]` given `y[0]`.
        sampler: `sampler(params, key, step)` draws `y[t]`, with a last axis of size q, for each regime or pair.
            Simulation, forecasts and other gaps need it.
        observation_moments: `(mean, cov)` of `y[t]`, for `predict`.
        observation_cdf: `(q,)`, the probability that each column is at most its value in `step.current`, which may be
            any number. Pseudo-residuals and quantiles need it.
        initial_summary: For order 1, any arrays that stand for the whole past. Functions read them as `step.summary`.
        update_summary: Returns a row's summary, from `step.previous` and from `step.summary`, which here is that of
            the row before. It cannot see the regimes, so inference stays exact.
        constraints: NumPyro constraints that a fit keeps, by the dotted name of an entry of `params`.

    Example:
        >>> def poisson(params, step):
        ...     return jax.scipy.stats.poisson.logpmf(step.current[0], jnp.exp(params["log_rate"]))
        >>> chain = js.MarkovChain([[0.9, 0.1], [0.1, 0.9]])
        >>> params = {"log_rate": jnp.log(jnp.array([1.0, 9.0]))}
        >>> model = js.CustomSwitching(chain, params, log_density=poisson, order=0)
        >>> js.decode(model, [0, 2, 11, 8, 1]).tolist()
        [0, 0, 1, 1, 0]
    """

    chain: Chain
    _arrays: dict[str, Array]
    _skeleton: Outline = eqx.field(static=True)
    _constraints: ConstraintSet = eqx.field(static=True)
    _labels: int = eqx.field(static=True)
    _reads_elapsed: bool = eqx.field(static=True)
    order: int = eqx.field(static=True)
    _functions: Functions = eqx.field(static=True)

    log_density = given_function("log_density")
    log_transition = given_function("log_transition")
    initial_log_density = given_function("initial_log_density")
    state_step = given_function("state_step")
    initial_state = given_function("initial_state")
    sampler = given_function("sampler")
    observation_moments = given_function("observation_moments")
    observation_cdf = given_function("observation_cdf")
    initial_summary = given_function("initial_summary")
    update_summary = given_function("update_summary")

    def __init__(
        self,
        chain: Chain,
        params: PyTree,
        *,
        log_density: StepFunction,
        observation_dim: int = 1,
        input_dim: int = 0,
        order: int = 1,
        log_transition: StepFunction | None = None,
        initial_log_density: StepFunction | None = None,
        state_step: StepFunction | None = None,
        initial_state: StepFunction | None = None,
        sampler: SamplerFunction | None = None,
        observation_moments: StepFunction | None = None,
        observation_cdf: StepFunction | None = None,
        initial_summary: StepFunction | None = None,
        update_summary: StepFunction | None = None,
        constraints: dict[str, "Constraint"] | None = None,
    ) -> None:
        if order not in (0, 1):
            raise ValueError(f"order is {order!r}, but must be 0 or 1. For more lags, pass them as inputs.")
        if (state_step is None) != (initial_state is None):
            raise ValueError("state_step and initial_state describe one state. Pass both, or neither.")
        if (initial_summary is None) != (update_summary is None):
            raise ValueError("initial_summary and update_summary describe one summary. Pass both, or neither.")
        if update_summary is not None and not order:
            raise ValueError("update_summary reads step.previous, which a model of order 0 lacks. Pass order=1.")
        functions = {
            "log_density": log_density,
            "log_transition": log_transition,
            "initial_log_density": initial_log_density,
            "state_step": state_step,
            "initial_state": initial_state,
            "sampler": sampler,
            "observation_moments": observation_moments,
            "observation_cdf": observation_cdf,
            "initial_summary": initial_summary,
            "update_summary": update_summary,
        }
        self.order, self._functions, self._reads_elapsed = order, (), False
        self._store_params(params, constraints)
        sizes = {"y": check_count("observation_dim", observation_dim)}
        self._build(chain, sizes | ({"input": input_dim} if check_count("input_dim", input_dim, 0) else {}))
        self._read_functions({name: function for name, function in functions.items() if function is not None})
        self._check_values()

    def _read_functions(self, functions: Mapping[str, Callable]) -> None:
        """Freeze each function, check its shapes, and learn the state's size and the number of labels."""
        q, dtype = self.observation_dim, float_type((self.chain, self._arrays))
        y, inputs = jnp.zeros(q, dtype), jnp.zeros(self.input_dim, dtype)
        params = jax.tree.map(lambda leaf: leaf.astype(dtype) if eqx.is_inexact_array(leaf) else leaf, self.params)

        def freeze(name: str, *arguments: PyTree) -> FrozenFunction:
            frozen = FrozenFunction.of(functions[name], (params, *arguments))
            self._functions = tuple((dict(self._functions) | {name: frozen}).items())
            self._reads_elapsed = self._reads_elapsed or _reads_elapsed(frozen, params, *arguments)
            return frozen

        step: Step | SummarizedStep = Step(
            y if self.order else None, y, inputs, jnp.zeros((), jnp.int32), jnp.ones((), dtype)
        )
        if "update_summary" in functions:
            step = _freeze_summary(freeze, params, step, dtype)
        first, ahead, m = step._replace(previous=None), step._replace(current=None), 0
        if "initial_state" in functions:
            mean = eqx.filter_eval_shape(freeze("initial_state", first), params, first)[0]
            m = mean.shape[-1] if mean.shape else 1
            self._sizes = tuple(sorted((dict(self._sizes) | {"x": m}).items()))
        axes = 2 if self.order or "initial_log_density" in functions else 1
        expected: dict[str, tuple[tuple, int, list[tuple[int, ...]]]] = {
            "log_density": ((step,), axes, [()]),
            "log_transition": ((ahead,), 2, [()]),
            "initial_log_density": ((first,), 1, [()]),
            "state_step": ((step,), 2, [(m, m), (m,), (m, m)]),
            "initial_state": ((first,), 1, [(m,), (m, m)]),
            "sampler": ((jax.random.key(0), ahead), axes, [(q,)]),
            "observation_moments": ((ahead,), axes, [(q,), (q, q)]),
            "observation_cdf": ((step,), axes, [(q,)]),
        }
        counts, self._labels = (1, self.num_regimes, self.chain._num_states), self.num_regimes
        for name, (arguments, most, cores) in expected.items():
            if name not in functions:
                continue
            results = eqx.filter_eval_shape(freeze(name, *arguments), params, *arguments)
            shapes = [np.shape(result) for result in jax.tree.leaves(results)]
            leads = [shape[: len(shape) - len(core)] for shape, core in zip(shapes, cores, strict=False)]
            whole = len(shapes) == len(cores) and all(a + b == c for a, b, c in zip(leads, cores, shapes, strict=True))
            if not whole or any(len(lead) > most or set(lead) - set(counts) for lead in leads):
                raise ValueError(
                    f"{name} returns shapes {shapes}, but must return {cores}, each after at most {most} regime axes "
                    f"of size {self.num_regimes}. step.current has shape ({q},): sum a density over it."
                )
            self._labels = max([self._labels, *(size for lead in leads for size in lead)])

    def dependence(self) -> Dependence:
        return Dependence(
            conditioned_rows=int(self.order and self.initial_log_density is None),
            history_rows=self.order,
            num_labels=self._labels,
            reads_observations=self.order > 0,
            reads_elapsed=self._reads_elapsed,
        )

    def parts(self) -> Parts:
        def given(name: str, part: SomePart) -> SomePart | Missing:
            return Missing(f"Build it with {name}=") if getattr(self, name) is None else part

        def first_state(row: Row) -> Gaussian:
            return Gaussian(*self._call("initial_state", row, [1, 2], first=True))

        def state_step(row: Row) -> Affine:
            return Affine(*self._call("state_step", row, [2, 1, 2]))

        def moments(row: Row) -> Gaussian:
            return Gaussian(*self._call("observation_moments", row, [1, 2], ahead=True))

        def tails(row: Row, values: Array) -> Tails:
            return Tails.of_cdf(self._call("observation_cdf", row._observing(values), [1])[0])

        def move_weights(row: Row) -> Array:
            return self._call("log_transition", row, [0], ahead=True)[0]

        def summary(name: str, first: bool) -> Callable[[Row], PyTree]:
            function = self._function(name)
            return lambda row: _summary_from(function, self.params, self._step(row, first, True), row.y.dtype)

        recurrence = Recurrence(summary("initial_summary", True), summary("update_summary", False))
        return Parts(
            density=Density(lambda row: self._call("log_density", row, [0])[0], self._first_log_density),
            sampler=given("sampler", Sampler(self._draws, self._first_draws)),
            observation_moments=given("observation_moments", ObservationMoments(moments)),
            distribution_function=given("observation_cdf", DistributionFunction(tails)),
            state_law=given("state_step", StateLaw(first_state, state_step)),
            recurrence=given("update_summary", recurrence),
            move_weights=given("log_transition", MoveWeights(move_weights)),
        )

    def _step(self, row: Row, first: bool, ahead: bool) -> Step | SummarizedStep:
        previous, current = row.past_y[0] if self.order and not first else None, None if ahead else row.y
        step = Step(previous, current, row.inputs, row.time, row._elapsed_or_one)
        return step if row.summary is None else with_summary(step, row.summary)

    def _call(
        self,
        name: str,
        row: Row,
        cores: list[int],
        *key: PRNGKeyArray,
        first: bool = False,
        ahead: bool = False,
    ) -> list:
        """A function's results as tables. `cores` is the rank of each without its regime axes."""
        function = self._function(name)
        assert function is not None
        values, tables = jax.tree.leaves(function(self.params, *key, self._step(row, first, ahead))), []
        for value, core in zip(values, cores, strict=True):
            value = jnp.asarray(value, row.y.dtype)
            lead = value.shape[: value.ndim - core]
            value = jnp.tile(value, [1 if size == 1 else self._labels // size for size in lead] + [1] * core)
            tables.append(value[(None,) * (2 - first - len(lead))])
        return tables

    def _first_log_density(self, row: Row) -> Array:
        if self._structure.conditioned_rows:
            return jnp.zeros(1, row.y.dtype)
        name = "log_density" if self.initial_log_density is None else "initial_log_density"
        return self._call(name, row, [0], first=True)[0]

    def _draws(self, key: PRNGKeyArray, row: Row) -> Array:
        return self._call("sampler", row, [1], key, ahead=True)[0]

    def _first_draws(self, key: PRNGKeyArray, row: Row) -> Array:
        """With order 1, row 0 comes from the caller, and is otherwise zero."""
        if not self.order:
            return self._call("sampler", row, [1], key, first=True, ahead=True)[0]
        return jnp.zeros_like(row.y[None]) if self._structure.conditioned_rows else row.y[None]

    @property
    def _fit_hints(self) -> FitHints:
        return FitHints(unlearnable=self._entries_of_the_state)

    def _entries_of_the_state(self) -> dict[str, np.ndarray]:
        """The entries of `params` that only the state's functions read."""

        def is_read(entry: Declared) -> bool:
            def densities(value: Array) -> PyTree:
                model = self._with({entry.name: value})
                row = model._summarized(model._blank_row(), None, first=True)
                row, weights = model._summarized(row, row.summary), model._parts._get(MoveWeights)
                tables = [model._part(Density)._of_row(row, first) for first in (True, False)]
                return tables, weights and weights.log_weights(row)

            return reads_argument(densities, entry.value)

        own = [entry for entry in self._declared() if entry.path[0] == "params" and self.state_dim]
        return {entry.name: np.array(True) for entry in own if not is_read(entry)}


def _reads_elapsed(function: FrozenFunction, *arguments: PyTree) -> bool:
    """The last argument is the step. Any of them may be shapes alone."""

    def reads(*arguments: PyTree) -> bool:
        *others, step = arguments
        return reads_argument(lambda elapsed: function(*others, step._replace(elapsed=elapsed)), step.elapsed)

    return eqx.filter_eval_shape(reads, *arguments)


def _freeze_summary(
    freeze: Callable[..., FrozenFunction], params: PyTree, step: Step | SummarizedStep, dtype: np.dtype
) -> SummarizedStep:
    """A step with the shapes of the summary, which both of its functions must return."""
    blind = step._replace(previous=None, current=None)
    first = eqx.filter_eval_shape(_summary_from, freeze("initial_summary", blind), params, blind, dtype)
    ahead = with_summary(step._replace(current=None), first)
    later = eqx.filter_eval_shape(_summary_from, freeze("update_summary", ahead), params, ahead, dtype)
    if (shapes := jax.tree.map(np.shape, first)) != (found := jax.tree.map(np.shape, later)):
        raise ValueError(f"update_summary returns shapes {found}, but initial_summary {shapes}. Make them match.")
    return ahead._replace(current=step.current)


def _summary_from(function: Callable | None, params: PyTree, step: Step | SummarizedStep, dtype: np.dtype) -> PyTree:
    """All in the data's type, since a loop's carry cannot change its own."""
    assert function is not None
    return jax.tree.map(lambda leaf: jnp.asarray(leaf, dtype), function(params, step))
