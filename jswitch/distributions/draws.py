"""Draws of the parameters, and the verbs averaged over them."""

import dataclasses
import functools
import math
from collections.abc import Callable, Mapping
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray, PyTree
from numpyro.infer import MCMC

from jswitch.compiling import default_promotion
from jswitch.distributions import reports
from jswitch.distributions.averages import average
from jswitch.distributions.layout import SiteFacts, is_private, lay_out
from jswitch.distributions.replay import Replay
from jswitch.distributions.switching import filter_of_y
from jswitch.inference.results import Forecast, Posterior, Trajectory
from jswitch.inference.verbs import draws, posteriors, predictions
from jswitch.learning.reports.summary import Summary, TextSummary
from jswitch.limits import check_count, check_key, check_total
from jswitch.models.base import Model
from jswitch.series.arrays import Numbers, Table
from jswitch.series.future import gaps_ahead, read_future_inputs, read_future_times
from jswitch.series.keywords import Dates
from jswitch.series.layout import Layout
from jswitch.series.times import Elapsed, Times

Arrays = dict[str, np.ndarray]


class Draws:
    """Posterior draws of the parameters, with verbs that include their uncertainty.

    `sample_parameters` returns one, and it can be built from any NumPyro program that observes a `Switching`. Each
    verb runs the program again, one draw at a time, so its memory is that of one draw and of its result.

    Args:
        program: The NumPyro model function.
        samples: An `MCMC` that has run, or a dict of draws with one leading axis, as from a guide.
        *args: The program's arguments, with the data.
        site: The observed `Switching` site, if there are several.
        **kwargs: The program's keyword arguments.

    Attributes:
        parameters: The draws by name, each `(chains, draws, ...)`. Sites that start with an underscore are left out.
        statistics: The sampler's own records, such as `"diverging"`, each `(chains, draws)`.
        unlearned: The parameters with entries that no data has informed.

    Example:
        >>> import numpyro
        >>> def program(y):
        ...     high = numpyro.sample("high", numpyro.distributions.Normal(4, 1))
        ...     chain = js.MarkovChain(np.full((2, 2), 0.5))
        ...     hmm = js.SwitchingAutoregression(chain, mean=jnp.array([[0], [high]]), noise_cov=[[1]])
        ...     numpyro.sample("y", js.distributions.Switching(hmm, len(y)), obs=y)
        >>> draws = js.distributions.Draws(program, {"high": np.array([3.5, 4.5])}, np.array([0.1, 4.2]))
        >>> draws.smooth().regime_probs.argmax(1).tolist()
        [0, 1]
    """

    def __init__(
        self,
        program: Callable,
        samples: MCMC | Mapping[str, Numbers],
        /,
        *args: Any,
        site: str | None = None,
        **kwargs: Any,
    ) -> None:
        if not callable(program):
            raise TypeError(f"program must be a NumPyro model function, not {type(program).__name__}. It comes first.")
        draws, statistics = _by_chain(samples)
        replay, facts = lay_out(functools.partial(program, *args, **kwargs), draws, site)
        public = {name: values for name, values in draws.items() if not is_private(name)}
        self._keep(public, statistics, replay, facts, next(iter(draws.values())).shape[:2])

    @classmethod
    def _of(
        cls, parameters: Arrays, statistics: Arrays, replay: Replay, facts: SiteFacts, shape: tuple[int, ...]
    ) -> Self:
        draws = cls.__new__(cls)
        draws._keep(parameters, statistics, replay, facts, shape)
        return draws

    def _keep(
        self, parameters: Arrays, statistics: Arrays, replay: Replay, facts: SiteFacts, shape: tuple[int, ...]
    ) -> None:
        self.parameters, self.statistics, self.unlearned = parameters, statistics, tuple(facts.unlearned)
        self._replay, self._facts, self._shape = replay, facts, shape

    def __reduce__(self) -> tuple[Callable, tuple]:
        """Without the program, which is often a closure."""
        return type(self)._of, (self.parameters, self.statistics, self._replay.kept(), self._facts, self._shape)

    def smooth(self) -> Posterior:
        """The law of the regime and the state at each row, given all the data, with the parameters summed out.

        Its likelihoods are posterior means. `exact` is false, since an average over draws has Monte Carlo error.
        """
        return self._average(posteriors.smooth)

    def forecast(
        self, horizon: int, *, future_inputs: Table | None = None, future_times: Dates | None = None
    ) -> Forecast:
        """`js.forecast` with the parameters summed out. Its covariances include the spread between draws."""
        future, layout = self._future(horizon, future_inputs, future_times)
        result = self._average(functools.partial(predictions.forecast, horizon=horizon, **future))
        return dataclasses.replace(result, _layout=layout)

    def sample_posterior(self, key: PRNGKeyArray, num_samples: int) -> Trajectory:
        """`js.sample_posterior`, with each path under another draw of the parameters."""
        rows = math.prod(self._replay.first.y.shape[:-1])
        return self._paths(functools.partial(draws.sample_posterior, num_samples=1), key, num_samples, rows)

    def sample_forecast(
        self,
        key: PRNGKeyArray,
        horizon: int,
        num_samples: int,
        *,
        future_inputs: Table | None = None,
        future_times: Dates | None = None,
    ) -> Trajectory:
        """`js.sample_forecast`, with each path under another draw of the parameters."""
        future, layout = self._future(horizon, future_inputs, future_times)
        verb = functools.partial(draws.sample_forecast, horizon=horizon, num_samples=1, **future)
        return dataclasses.replace(self._paths(verb, key, num_samples, horizon), _layout=layout)

    def step_log_likelihoods(self) -> Float[Array, "chains draws ... T"]:
        """Each row's log-density given the rows before it, for each draw. They sum to the site's `log_prob`."""

        def at(draw: dict[str, Array]) -> Array:
            observed = self._replay.at(draw)
            result, counted = observed.apply(filter_of_y), observed.counted
            # Only the total knows of a parameter that is out of range.
            values = jnp.where(jnp.isfinite(result.log_likelihood)[..., None], result.step_log_likelihoods, -jnp.inf)
            scored = np.arange(values.shape[-1]) >= observed.law.burn_in
            return jnp.where(jnp.broadcast_to(counted, values.shape[:-1])[..., None], jnp.where(scored, values, 0), 0)

        values = self._run(lambda flat: jax.lax.map(at, flat), self._replay.flat)
        return values.reshape(self._shape + values.shape[1:])

    def summary(self) -> Summary:
        """A table of each entry that varies: mean, spread, 90% interval, and rank-normalised ESS and split R-hat.

        It prints and converts as a fit's does, and is also a string.
        """
        model, facts = self._model, {"Draws": f"{self._shape[0]} chain(s) of {self._shape[1]} draws"}
        if "diverging" in self.statistics:
            facts["Draws"] += f", {self.statistics['diverging'].sum()} divergent"
        lines = list(reports.lines(self.parameters, self._facts.unlearned, model))
        notes = [] if self._is_exact else ["The likelihood is an approximation, and so is this posterior."]
        return TextSummary(Summary(f"Posterior of a {type(model).__name__}", facts, reports.HEADERS, lines, notes))

    def to_arviz(
        self, *, log_likelihood: bool = True, coords: dict[str, Any] | None = None, dims: dict[str, Any] | None = None
    ) -> Any:
        """An `InferenceData` under ArviZ 0.x, and a `DataTree` under 1.x.

        Args:
            log_likelihood: Whether to include `step_log_likelihoods`, a number for each draw and each row that counts.
            coords: Labels by dimension, such as `"time"` or `"regime"`.
            dims: Names for a site's axes, in place of those from the model and the plates.
        """
        name, (law, y, _) = self._replay.site, self._replay.first
        y = np.broadcast_to(y, np.broadcast_shapes(y.shape, law.shape()))
        if law.lengths is not None:
            y = np.where(np.arange(y.shape[-2])[:, None] < np.asarray(law.lengths)[..., None, None], y, np.nan)
        groups = {"posterior": self.parameters, "sample_stats": self.statistics, "observed_data": {name: y}}
        if log_likelihood:
            groups["log_likelihood"] = {name: np.asarray(self.step_log_likelihoods())}
        attrs = {"unlearned": ", ".join(self.unlearned), "exact_likelihood": int(self._is_exact)}
        coords = reports.coordinates(self._facts) | (coords or {})
        return reports.to_arviz(groups, self._facts.dims | (dims or {}), coords, attrs)

    @property
    def _model(self) -> Model:
        return self._replay.first.law.model._named(self._facts.names)

    def _map_models(self, function: Callable[[Model], Array]) -> Array:
        replay = self._replay
        return jax.jit(jax.vmap(lambda draw: function(replay.at(draw).law.model)))(replay.flat)

    @functools.cached_property
    def _is_exact(self) -> bool:
        law, y, _ = self._replay.first
        return bool(np.all(law.is_exact(y)))

    def _future(self, horizon: int, inputs: Table | None, times: Dates | None) -> tuple[dict[str, Any], Layout]:
        """The keywords of a forecast, as arrays; and the layout of its rows."""
        (law, y, _), facts, horizon = self._replay.first, self._facts, check_count("horizon", horizon)
        past, layout, count = (
            [] if facts.times is None else facts.times.to_frame(),
            facts.layout,
            math.prod(y.shape[:-2]),
        )
        found: dict[str, Any] = {}
        if inputs is not None:
            found["future_inputs"] = read_future_inputs(inputs, past, None, facts.names, layout)
        if times is not None:
            layout = dataclasses.replace(layout, future=read_future_times(times, horizon, count, layout))
        if law.last_time is not None:
            if layout.future is None:
                raise ValueError("future_times is missing: the model reads the time between rows. Pass future_times=.")
            later = [Times(one.as_numbers()) for one in layout.future]
            gaps = gaps_ahead(Times(np.reshape(law.last_time, -1)), later, layout)
            found["future_times"] = Elapsed(gaps[0] if len(gaps) == 1 else gaps)
        return found, layout

    def _run(self, function: Callable[..., PyTree], *arguments: PyTree) -> Any:
        result = jax.jit(default_promotion()(function))(*arguments)
        if not all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(result)):
            raise ValueError(
                "samples has a draw at which the result is not finite: a parameter is out of range, the data is "
                "impossible, or a forecast has overflowed. Give each site a prior that stays in its range."
            )
        if not hasattr(result, "_names"):
            return result
        return dataclasses.replace(result, _names=self._facts.names, _layout=self._facts.layout)

    def _average(self, verb: Callable) -> Any:
        at, angles = self._replay.at, self._model._structure.traits.angles
        return self._run(lambda flat: average(lambda draw: at(draw).apply(verb), flat, angles), self._replay.flat)

    def _paths(self, verb: Callable, key: PRNGKeyArray, num_samples: int, rows: int) -> Trajectory:
        count, total = check_count("num_samples", num_samples), self._shape[0] * self._shape[1]
        check_total(f"num_samples is {count:,}", count * rows * (2 + self._model._structure.z_size))
        # Evenly spaced draws are the least correlated, and come from every chain alike.
        chosen = {name: values[np.arange(count) * total // count] for name, values in self._replay.flat.items()}

        def at(inputs: tuple[dict[str, Array], PRNGKeyArray]) -> Trajectory:
            draw, key = inputs
            return self._replay.at(draw).apply(lambda model, y, **data: verb(model, key, y, **data))

        def run(chosen: dict[str, Numbers], key: PRNGKeyArray) -> Trajectory:
            paths = jax.lax.map(at, (chosen, jax.random.split(key, count)))
            axis = paths.regimes.ndim - 2
            paths = jax.tree.map(lambda leaf: leaf.swapaxes(0, axis)[0], paths)
            return dataclasses.replace(paths, exact=jnp.zeros_like(paths.exact))

        return self._run(run, chosen, check_key(key))


def _by_chain(samples: object) -> tuple[Arrays, Arrays]:
    if isinstance(samples, MCMC):
        if samples.last_state is None:
            raise ValueError("samples is an MCMC that has not run. Call its run method first.")
        fields = samples.get_extra_fields(group_by_chain=True)
        statistics = {name: values for name, values in fields.items() if np.ndim(values) == 2}
        return jax.tree.map(np.asarray, (samples.get_samples(group_by_chain=True), statistics))
    if not isinstance(samples, Mapping):
        raise TypeError(f"samples must be an MCMC or a dict of draws, not {type(samples).__name__}.")
    counts = {np.shape(values)[:1] for values in samples.values()}
    if len(counts) != 1 or counts & {(), (0,)}:
        raise ValueError(f"samples has leading sizes {sorted(counts)}. Give every site the same number of draws.")
    return {name: np.asarray(values)[None] for name, values in samples.items()}, {}
