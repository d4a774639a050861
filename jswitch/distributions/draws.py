"""Draws of the parameters, and the verbs averaged over them."""

import dataclasses
import functools
import warnings
from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray, PyTree
from numpyro.infer import MCMC

from jswitch.distributions import reports
from jswitch.distributions.averages import average
from jswitch.distributions.replay import Replay, find_site, trace_at, unread_entries, unwrap
from jswitch.distributions.switching import filter_of_y
from jswitch.inference import draws, predictions, verbs
from jswitch.inference.results import Forecast, Posterior, Trajectory
from jswitch.limits import check_count, check_key
from jswitch.series.arrays import to_numbers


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
        samples: MCMC | Mapping[str, Any],
        /,
        *args: Any,
        site: str | None = None,
        **kwargs: Any,
    ) -> None:
        if not callable(program):
            raise TypeError(f"program must be a NumPyro model function, not {type(program).__name__}. It comes first.")
        self._start(functools.partial(program, *args, **kwargs), *_by_chain(samples), site, {})

    def _start(
        self, program: Callable, samples: dict[str, Any], statistics: dict[str, Any], site: str | None, coords: dict
    ) -> None:
        samples = {name: np.asarray(values) for name, values in samples.items()}
        self.parameters = {name: values for name, values in samples.items() if not name.startswith("_")}
        self.statistics = {name: np.asarray(values) for name, values in statistics.items()}
        self._shape, self._coords = next(iter(samples.values())).shape[:2], coords
        first = {name: jnp.asarray(values[0, 0]) for name, values in samples.items()}
        trace = trace_at(program, first)
        self._replay = Replay(program, find_site(trace, samples, site))
        self._site = trace[self._replay.site]
        law = unwrap(self._site["fn"])[0]
        used = [name for name in samples if name in trace and trace[name]["type"] != "deterministic"]
        self._flat = {name: samples[name].reshape(-1, *samples[name].shape[2:]) for name in used}
        if not self._flat:
            raise ValueError("program has no latent site, so there is nothing to average over. Use the plain verbs.")
        self._dims = reports.site_dims(trace, law.model)

        one = jax.tree.map(lambda leaf: leaf[(0,) * len(law.model.batch_shape)], law.model)
        unlearnable = one._unlearnable() if law.states is None else {}
        # A Prior has warned of its own parameters, which it records beside sites that start with an underscore.
        self._unlearned = {
            name: mask
            for name, mask in unlearnable.items()
            if name in self.parameters and np.any(mask) and f"_{name}" in samples
        }
        own = [name for name in used if name in self.parameters and samples[name].dtype.kind == "f"]
        if any(map(np.any, unlearnable.values())) and (unread := unread_entries(self._replay, first, own)):
            self._unlearned |= unread
            warnings.warn(
                f"The posterior of some or all entries of {', '.join(unread)} is only their prior: the likelihood of y "
                "alone does not depend on this model's state. Give Switching states=, or make them constants.",
                stacklevel=3,
            )
        self.unlearned = tuple(self._unlearned)

    def smooth(self) -> Posterior:
        """The law of the regime and the state at each row, given all the data, with the parameters summed out.

        Its likelihoods are posterior means. `exact` is false, since an average over draws has Monte Carlo error.
        """
        return self._average(verbs.smooth)

    def forecast(self, horizon: int, *, future_inputs: Any = None) -> Forecast:
        """`js.forecast` with the parameters summed out. Its covariances include the spread between draws."""
        return self._average(functools.partial(predictions.forecast, horizon=horizon, future_inputs=future_inputs))

    def sample_posterior(self, key: PRNGKeyArray, num_samples: int) -> Trajectory:
        """`js.sample_posterior`, with each path under another draw of the parameters."""
        return self._paths(functools.partial(draws.sample_posterior, num_samples=1), key, num_samples)

    def sample_forecast(
        self, key: PRNGKeyArray, horizon: int, num_samples: int, *, future_inputs: Any = None
    ) -> Trajectory:
        """`js.sample_forecast`, with each path under another draw of the parameters."""
        verb = functools.partial(draws.sample_forecast, horizon=horizon, num_samples=1, future_inputs=future_inputs)
        return self._paths(verb, key, num_samples)

    def step_log_likelihoods(self) -> Float[Array, "chains draws ... T"]:
        """Each row's log-density given the rows before it, for each draw. They sum to the site's `log_prob`."""

        def at(draw: dict[str, Array]) -> Array:
            site = self._replay.trace(draw)[self._replay.site]
            law, counted = unwrap(site["fn"])
            result = law._apply(filter_of_y, site["value"])
            # Only the total knows of a parameter that is out of range.
            values = jnp.where(jnp.isfinite(result.log_likelihood)[..., None], result.step_log_likelihoods, -jnp.inf)
            return jnp.where(jnp.broadcast_to(counted, values.shape[:-1])[..., None], values, 0)

        values = _checked(jax.jit(lambda flat: jax.lax.map(at, flat))(self._flat))
        return values.reshape(self._shape + values.shape[1:])

    def summary(self) -> str:
        """A table of each entry that varies: mean, spread, 90% interval, and rank-normalised ESS and split R-hat."""
        text = reports.table(list(reports.lines(self.parameters, self._unlearned)))
        facts = f"{self._shape[0]} chain(s) of {self._shape[1]} draws"
        if "diverging" in self.statistics:
            facts += f", {self.statistics['diverging'].sum()} divergent"
        text.append(f"{facts}.")
        if not self._is_exact:
            text.append("The likelihood is an approximation, and so is this posterior.")
        return "\n".join(text)

    def to_arviz(
        self, *, log_likelihood: bool = True, coords: dict[str, Any] | None = None, dims: dict[str, Any] | None = None
    ) -> Any:
        """An `InferenceData` under ArviZ 0.x, and a `DataTree` under 1.x.

        Args:
            log_likelihood: Whether to include `step_log_likelihoods`, a number for each draw and row.
            coords: Labels by dimension, such as `"time"` or `"regime"`.
            dims: Names for a site's axes, in place of those from the model and the plates.
        """
        name, law = self._replay.site, unwrap(self._site["fn"])[0]
        y = np.asarray(to_numbers(name, self._site["value"]))
        y = y[:, None] if y.ndim == 1 else y
        y = np.broadcast_to(y, np.broadcast_shapes(y.shape, law.shape()))
        if law.lengths is not None:
            y = np.where(np.arange(y.shape[-2])[:, None] < np.asarray(law.lengths)[..., None, None], y, np.nan)
        groups = {"posterior": self.parameters, "sample_stats": self.statistics, "observed_data": {name: y}}
        if log_likelihood:
            groups["log_likelihood"] = {name: np.asarray(self.step_log_likelihoods())}
        dims = self._dims | {name: [*reports.batch_dims(self._site, y.ndim - 2), "time", "observation"]} | (dims or {})
        attrs = {"unlearned": ", ".join(self.unlearned), "exact_likelihood": int(self._is_exact)}
        return reports.to_arviz(groups, dims, self._coords | (coords or {}), attrs)

    @functools.cached_property
    def _is_exact(self) -> bool:
        first = {name: values[0] for name, values in self._flat.items()}
        return bool(jax.jit(lambda draw: self._replay.apply(filter_of_y, draw).exact.all())(first))

    def _average(self, verb: Callable) -> Any:
        return _checked(jax.jit(lambda flat: average(functools.partial(self._replay.apply, verb), flat))(self._flat))

    def _paths(self, verb: Callable, key: PRNGKeyArray, num_samples: int) -> Trajectory:
        count, total = check_count("num_samples", num_samples), self._shape[0] * self._shape[1]
        # Evenly spaced draws are the least correlated, and come from every chain alike.
        chosen = {name: values[np.arange(count) * total // count] for name, values in self._flat.items()}

        def at(inputs: tuple[dict[str, Array], PRNGKeyArray]) -> Trajectory:
            draw, key = inputs
            return self._replay.apply(lambda model, y, **data: verb(model, key, y, **data), draw)

        @jax.jit
        def run(chosen: dict[str, Any], key: PRNGKeyArray) -> Trajectory:
            paths = jax.lax.map(at, (chosen, jax.random.split(key, count)))
            axis = paths.regimes.ndim - 2
            paths = jax.tree.map(lambda leaf: leaf.swapaxes(0, axis)[0], paths)
            return dataclasses.replace(paths, exact=jnp.zeros_like(paths.exact))

        return _checked(run(chosen, check_key(key)))


def _by_chain(samples: Any) -> tuple[dict[str, Any], dict[str, Any]]:
    if isinstance(samples, MCMC):
        if samples.last_state is None:
            raise ValueError("samples is an MCMC that has not run. Call its run method first.")
        fields = samples.get_extra_fields(group_by_chain=True)
        return samples.get_samples(group_by_chain=True), {n: v for n, v in fields.items() if np.ndim(v) == 2}
    if not isinstance(samples, Mapping):
        raise TypeError(f"samples must be an MCMC or a dict of draws, not {type(samples).__name__}.")
    counts = {np.shape(values)[:1] for values in samples.values()}
    if len(counts) != 1 or counts & {(), (0,)}:
        raise ValueError(f"samples has leading sizes {sorted(counts)}. Give every site the same number of draws.")
    return {name: np.asarray(values)[None] for name, values in samples.items()}, {}


def _checked(result: PyTree) -> Any:
    if not all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(result)):
        raise ValueError(
            "samples has a draw at which the result is not finite: a parameter is out of range, the data is "
            "impossible, or a forecast has overflowed. Give each site a prior that stays in its range."
        )
    return result
