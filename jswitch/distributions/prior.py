"""A prior over all of a model's parameters, built from their declarations."""

import functools
from collections.abc import Callable, Mapping
from typing import Any, Unpack

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
from jaxtyping import Array
from numpyro.distributions import Distribution
from numpyro.infer import init_to_median
from numpyro.primitives import Messenger

from jswitch.alerts import warn
from jswitch.compiling import default_promotion
from jswitch.distributions.order import Order, best_order, is_symmetric
from jswitch.inference.verbs.request import check_model
from jswitch.learning.freedom.holds import Hold, Selection, hides_state, holds_of, learnable_entries, select, ties_of
from jswitch.learning.freedom.units import units_of
from jswitch.models.base import Model
from jswitch.parameters.priors import PriorRequest
from jswitch.series.arrays import Table, is_traced
from jswitch.series.data import Series, without_spares
from jswitch.series.keywords import Data, takes_data
from jswitch.series.reading import read


class Prior:
    """Weak priors, scaled to the data, for every parameter of a model. Build it once, outside the NumPyro program.

    The model gives the structure, the start, and the values of what `js.fit` also holds: probabilities and variances
    that are zero, any `PerStep`, the mean and covariance of row 0 unless there are many series, and what y says nothing
    of. docs/numpyro.md lists the distributions.

    Args:
        model: The start, usually `js.fit(...).model`.
        y: The data, which sets the scales only. It and the other data arguments are as in `js.log_likelihood`.
        priors: NumPyro distributions by parameter name, such as `"noise_cov"` or `"chain.transition"`, in the data's
            own units. A scalar distribution applies to each entry, or to each variance of a covariance. Any other
            must broadcast to the parameter's shape.
        fixed: Parameters to hold, as in `js.fit`: names, or a dict from names to boolean masks of entries.
        order_by: The parameter whose regimes keep the order that they have in `model`, or `None`. By default it is
            the one that best separates them, and none if known regimes, zeros, `fixed` or `priors` tell them apart.

    Attributes:
        order_by: The parameter that is kept in order, or `None`.
        unlearned: The parameters with entries that the likelihood does not depend on. Those entries are held, or if
            `priors` names them, their posterior is their prior.

    Example:
        >>> hmm = js.SwitchingAutoregression(js.MarkovChain(np.full((2, 2), 0.5)), mean=[[0], [4]], noise_cov=[[1]])
        >>> y = np.array([0.3, -0.5, 4.2, 3.6])
        >>> prior = js.distributions.Prior(hmm, y, fixed=["noise_cov"])
        >>> prior.order_by
        'mean'
        >>> import numpyro
        >>> def program():
        ...     numpyro.sample("y", js.distributions.Switching(prior.sample(), len(y)), obs=y)
        >>> kernel = numpyro.infer.NUTS(program, init_strategy=prior.init_strategy)
    """

    @takes_data
    @default_promotion()
    def __init__(
        self,
        model: Model,
        y: Table,
        *,
        priors: Mapping[str, Distribution] | None = None,
        fixed: Selection = (),
        order_by: str | None = "auto",
        **data: Unpack[Data],
    ) -> None:
        check_model(model)
        if model.batch_shape:
            raise ValueError("model is a batch. Pass one model, and call sample in a plate to get one for each series.")
        if is_traced((model, y, data, priors)):
            raise ValueError("Prior reads the values of the model and the data. Build it outside the NumPyro program.")
        model._check_values()
        series, extent = read(y, model._expected, **data)
        model._check_data(series, extent.names)
        series = without_spares(series, extent)
        self._model = model = model._for_inputs(extent.names.inputs, may_widen=False)._named(extent.names)
        self._declared = {entry.name: entry for entry in learnable_entries(model)}
        given, holds = self._read_priors({} if priors is None else priors), holds_of(model, series, fixed)
        if both := [name for name in given if (holds[name] >= Hold.USER).all()]:
            raise ValueError(f"priors names {both[0]}, all of which is held. Drop it from priors, or from fixed.")
        self.unlearned = tuple(name for name, hold in holds.items() if (hold == Hold.STATE).any())
        self._sampled_blindly = [name for name in self.unlearned if name in given]
        self._warn_of_unlearned()

        self._free, self._ties, units = {}, ties_of(model, (), holds), units_of(model, series)
        for name, entry in self._declared.items():
            free = holds[name] <= (Hold.STATE if name in given else Hold.NONE)
            if entry.kind.sums_to_one:
                free = free & (free.sum(entry.spec.summed_axes, keepdims=True) > 1)
            if name in self._ties:
                free[1:] &= ~self._ties[name]
            if free.any():
                self._free[name] = np.asarray(free)
        if not self._free:
            raise ValueError("fixed leaves nothing to sample. Free a parameter that the data depends on.")
        self._laws = {
            name: entry.kind.prior(PriorRequest(entry, self._free[name], units, self._declared, given.get(name)))
            for name, entry in self._declared.items()
            if name in self._free
        }

        self._order = self._find_order(order_by, lambda: self._is_ambiguous(series, holds, given))
        self.order_by = None if self._order is None else self._order.name
        parts = [
            (name, part, site) for name, law in self._laws.items() for part, site in law.sites.items() if site.size
        ]
        self._sites = {f"_{name}{part}": site for name, part, site in parts}
        # These travel with each site, so that it is known under any scope.
        self._notes = {
            f"_{name}{part}": {"site": f"_{name}{part}", "parameter": name, "start": site.first_draw}
            for name, part, site in parts
        }
        self._assemble = jax.jit(default_promotion()(self._build))

    def sample(self) -> Model:
        """Draw a model, inside a NumPyro program. In a plate it is a batch, with independent parameters.

        Each sampled parameter is recorded under its own name. The sampler's own sites start with an underscore. A
        handler that gives a parameter a value by that name, as `Predictive` and `condition` do, replaces its draw.
        """
        try:
            sampled = {
                name: numpyro.sample(name, site.distribution, infer=dict(self._notes[name]))
                for name, site in self._sites.items()
            }
        except AssertionError as error:
            # NumPyro reports a missing key by a bare assertion. One with a message is about something else.
            if error.args:
                raise
            raise ValueError(
                "Prior.sample has no random key. Call it in a NumPyro program that a sampler runs, or under "
                "`with numpyro.handlers.seed(rng_seed=0):`."
            ) from error
        name, first = next(iter(self._sites.items()))
        assemble: Callable = self._assemble
        for _ in range(jnp.ndim(sampled[name]) - first.first_draw.ndim):
            assemble = jax.vmap(assemble)
        model = assemble(sampled)
        values = {
            entry.name: _recorded(entry.name, entry.value) for entry in model._declared() if entry.name in self._free
        }
        return model._with(values)._named(self._model._names)

    @property
    def init_strategy(self) -> Callable:
        """For a kernel or an autoguide: start from the model, and any other site from its prior's median."""
        return functools.partial(_start, starts=self._starts)

    @property
    def _starts(self) -> dict[str, np.ndarray]:
        return {name: site.first_draw for name, site in self._sites.items()}

    def _full_name(self, argument: str, name: str) -> str:
        matches = [full for full in select(argument, name, self._model) if full in self._declared]
        if len(matches) != 1:
            raise ValueError(
                f"{argument} names {name!r}, which is not one constant parameter. Choose from {list(self._declared)}."
            )
        return matches[0]

    def _read_priors(self, priors: Mapping[str, Distribution]) -> dict[str, Distribution]:
        if not isinstance(priors, Mapping):
            raise TypeError(f"priors is a {type(priors).__name__}. Pass a dict from parameter names to distributions.")
        for name, law in priors.items():
            if not isinstance(law, Distribution) or law.is_discrete:
                raise TypeError(f"priors[{name!r}] is not a continuous NumPyro distribution. Pass one, or use fixed=.")
        return {self._full_name("priors", name): law for name, law in priors.items()}

    def _warn_of_unlearned(self) -> None:
        if not self.unlearned:
            return
        held = [name for name in self.unlearned if name not in self._sampled_blindly]
        facts = [f"The state's part of {', '.join(held)} is held, not estimated."] * bool(held)
        if self._sampled_blindly:
            facts.append(f"The posterior of the state's part of {', '.join(self._sampled_blindly)} is only its prior.")
        warn(
            f"The likelihood of y alone does not depend on this model's state. {' '.join(facts)} Pass states= to learn "
            "it, or name it in fixed=."
        )

    def _is_ambiguous(self, series: Series, holds: dict[str, np.ndarray], given: dict[str, Distribution]) -> bool:
        """Whether nothing but an order can say which regime is which. The law of row 0 is too weak to."""
        count = self._model.num_regimes
        if count == 1 or (series.regimes is not None and (np.asarray(series.regimes) >= 0).any()):
            return False
        unread = self._model._fit_hints.unlearnable() if hides_state(self._model, series) else {}
        held = {
            n: np.isin(hold, (Hold.USER, Hold.ZERO)) & ~np.asarray(unread.get(n, False)) for n, hold in holds.items()
        }
        later = (entry for entry in self._declared.values() if not entry.spec.initial)
        return all(is_symmetric(entry, held[entry.name], given.get(entry.name), count) for entry in later)

    def _find_order(self, order_by: str | None, is_ambiguous: Callable[[], bool]) -> Order | None:
        count, entries = self._model.num_regimes, [self._declared[name] for name in self._laws]
        if order_by is None or (order_by == "auto" and not is_ambiguous()):
            return None
        if order_by == "auto":
            order = best_order(
                [entry for entry in entries if entry.regime_axes and not entry.spec.initial], self._laws, count
            )
            if order is None:
                warn(
                    "No parameter is known to tell the regimes apart, so they are kept in no order and chains may "
                    "label them differently. Pass order_by= a parameter whose first axis is the regime, or None."
                )
            return order
        order_by = self._full_name("order_by", order_by)
        named = [e for e in entries if e.name == order_by and (e.regime_axes or e.kind.has_own_scale)]
        order = best_order(named, self._laws, count) if count > 1 else None
        if order is None:
            raise ValueError(
                f"order_by is {order_by!r}, which cannot order the regimes. Name a parameter that is sampled, starts "
                "at a different value in each regime, and has the default prior or a scalar one."
            )
        return order

    def _build(self, sampled: dict[str, Array]) -> Model:
        sites = {
            name: {part: site.filled(sampled.get(f"_{name}{part}")) for part, site in law.sites.items()}
            for name, law in self._laws.items()
        }
        if self._order is not None:
            sites[self._order.name][""] = self._order.impose(sites[self._order.name][""])
        values = {name: entry.value for name, entry in self._declared.items()}
        # An offset's prior depends on its slopes.
        for name in sorted(self._laws, key=lambda name: bool(self._declared[name].spec.slopes)):
            value = self._laws[name].build(sites[name], values)
            values[name] = jnp.where(self._free[name], value.astype(values[name].dtype), values[name])
            if name in self._ties:
                values[name] = jnp.where(self._ties[name], values[name][0], values[name])
        model = self._model._with({name: values[name] for name in self._laws})
        if not self.unlearned:
            return model
        # The law of x given y is what stays, so that its entries move with those of y and the covariance stays valid.
        reference = self._model._with({name: values[name] for name in self._sampled_blindly})
        model = model if (keep := model._fit_hints.keeping_state_law) is None else keep(reference)
        return model._with({name: values[name] for name in self._sampled_blindly})


class _UnrecordedUnlessGiven(Messenger):
    """Leaves a parameter's site with no name if no handler gives it a value, so that a trace passes over it."""

    is_given = True

    def process_message(self, msg: dict[str, Any]) -> None:
        def fall_back(value: Array, **_: object) -> Array:
            self.is_given = False
            del msg["name"]
            return value

        msg["fn"] = fall_back


def _recorded(name: str, drawn: Array) -> Array:
    """Record a drawn parameter under its name, unless a handler gives another value by that name."""
    # By default `Predictive` passes over deterministic sites, and would simulate from the prior. So the value is first
    # asked for as a NumPyro parameter.
    question = _UnrecordedUnlessGiven()
    with question:
        value = numpyro.param(name, drawn)
    return jnp.asarray(value if question.is_given else numpyro.deterministic(name, value), drawn.dtype)


def _start(site: dict[str, Any], *, starts: dict[str, np.ndarray]) -> Any:
    if site["type"] == "sample" and (start := starts.get(site["name"], site["infer"].get("start"))) is not None:
        return jnp.broadcast_to(start, site["fn"].shape())
    return init_to_median(site)
