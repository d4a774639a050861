"""The modules in `emissions` are imported where they are used, since they need NumPyro, which is slow to import."""

import contextlib
import dataclasses
from collections.abc import Iterable, Iterator, Mapping
from typing import TYPE_CHECKING, Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray, PyTree

from jswitch.chains.base import Chain, check_chain
from jswitch.compiling import default_promotion, is_eager
from jswitch.models.base import Model
from jswitch.models.hints import FitHints
from jswitch.models.origin import NO_ORIGIN, start_from_data
from jswitch.models.parts import Density, Dependence, DistributionFunction, Missing, ObservationMoments, Parts, Sampler
from jswitch.models.starts.chains import ChainChoice
from jswitch.parameters.component import Regressors, own_copy, read_regressors, zero_rule
from jswitch.parameters.declared import Declared, Rule
from jswitch.parameters.kinds.numbers import constraint_rule
from jswitch.recursions import linalg
from jswitch.recursions.gaussian import Gaussian
from jswitch.recursions.tails import Tails
from jswitch.series.arrays import Numbers, Table, Values, is_traced
from jswitch.series.data import Series
from jswitch.series.keywords import Data, Dates, Groups
from jswitch.series.names import UNNAMED, Names
from jswitch.series.timeline import Row

if TYPE_CHECKING:
    from numpyro.distributions import Distribution

    from jswitch.models.emissions.channel import Channel
    from jswitch.models.emissions.slots import Slot
    from jswitch.models.emissions.starts import Family


class HiddenMarkov(Model):
    """A hidden Markov model whose emission is any NumPyro distribution: for counts, categories, angles and more.

    Given the regime, rows are independent, and so are columns unless the distribution is multivariate. A missing cell
    is left out, exactly. A value outside the support is refused. The means of angles are circular.

    Args:
        chain: How regimes move.
        emission: A distribution whose arguments have the shape `(K,)`, or `(K, q)` for q columns. One that the regimes
            share has no K. Or a dict with a distribution for each column: it is matched to a frame by name, and to an
            array in the order written.
        input_weights: Weights `(K, n)` on n inputs, by the name of an argument, such as `"rate"` or `"step.rate"`. They
            add to its logarithm if it is positive, to its log-odds if it is a probability, and otherwise to itself.
            A gamma law also takes `"mean"`, whose logarithm they then add to.
        regressors: The numbers of the inputs that it reads, if not all. The other weights are zero, and stay so.

    Example:
        >>> import numpyro.distributions as dist
        >>> model = js.HiddenMarkov(js.MarkovChain([[0.9, 0.1], [0.1, 0.9]]), dist.Poisson(np.array([1.0, 9.0])))
        >>> js.decode(model, [0, 2, 11, 8, 1]).tolist()
        [0, 0, 1, 1, 0]
    """

    chain: Chain
    _arrays: dict[str, Array]
    _channels: tuple["Channel", ...] = eqx.field(static=True)
    _weights: tuple["Slot", ...] = eqx.field(static=True)
    _keys: tuple[str, ...] | None = eqx.field(static=True)  # of a dict, in the order written
    regressors: tuple[int, ...] | None = eqx.field(static=True)

    def __init__(
        self,
        chain: Chain,
        emission: "Distribution | Mapping[str, Distribution]",
        *,
        input_weights: Mapping[str, Values] | None = None,
        regressors: Regressors | None = None,
    ) -> None:
        from jswitch.models.emissions.channel import read_channel, with_input_weights

        self.chain, self.regressors = check_chain(chain), read_regressors(regressors)
        counts = chain.num_regimes, chain._num_states
        self._keys = tuple(map(str, emission)) if isinstance(emission, Mapping) else None
        laws = {"emission": emission}
        if isinstance(emission, Mapping):
            laws = {f"emission.{key}": law for key, law in emission.items()}
        channels: list[Channel] = []
        arrays: dict[str, Array] = {}
        for column, (name, law) in enumerate(laws.items()):
            channel, own = read_channel(name, law, column, counts)
            if self._keys and len(channel.columns) > 1:
                raise ValueError(f"{name} covers {len(channel.columns)} columns. In a dict, give each column its own.")
            channels.append(channel)
            arrays |= own
        if not channels:
            raise ValueError("emission is empty. Give it a distribution for each column of y.")
        self._channels, self._weights, weights = with_input_weights(
            channels, {} if input_weights is None else input_weights, counts
        )
        self._arrays = arrays | weights  # type: ignore[assignment]

        widths = {chain._size("input"), *(slot.shape[-1] for slot in self._weights)} - {0}
        if len(widths) > 1:
            raise ValueError(
                f"input_weights and the chain are for {sorted(widths)} inputs. Give all a weight for each."
            )
        self._shapes, self._sizes = (), (("input", max(widths, default=0)), ("y", channels[-1].columns.stop))
        self._names, self._origin = Names(y=self._keys) if self._keys else UNNAMED, NO_ORIGIN
        self._check_own_values()
        with jax.ensure_compile_time_eval():
            self._arrays = jax.tree.map(own_copy, self._arrays)

    @classmethod
    @start_from_data
    def from_data(
        cls,
        y: Table,
        num_regimes: int = 2,
        *,
        family: "Family | Mapping[str, Family]",
        regress: str | Iterable[str] = (),
        num_components: int = 2,
        num_categories: int | Mapping[str, int] | None = None,
        chain: ChainChoice = None,
        inputs: Table | None = None,
        regressors: Regressors | None = None,
        regimes: Table | None = None,
        lengths: Values | None = None,
        groups: Groups | None = None,
        times: Dates | None = None,
    ) -> Self:
        """A start for `fit`, with regimes by rising level, or else spread, of the first column.

        Args:
            family: A class such as `dist.Poisson`, for all columns, or a dict with one for each. docs/models.md lists
                them. A binomial's number of trials is given as `functools.partial(dist.Binomial, total_count=10)`.
            regress: The arguments that the inputs act on, such as `("rate",)`. With none, inputs drive the chain.
                For a probability, `"logits"` keeps more digits than `"probs"` if the inputs are far from zero.
            num_components: How many normal laws each regime mixes, for `dist.MixtureSameFamily`.
            num_categories: For `dist.Categorical`, or a dict by column. By default those that y shows or lists.
            chain: As in `SwitchingAutoregression.from_data`, like the data arguments.
        """
        from jswitch.models.emissions.channel import slots_named
        from jswitch.models.emissions.starts import start_of

        def slots(model: HiddenMarkov, name: str) -> Iterable["Slot"]:
            return slots_named("regress", name, model._channels)

        data: Data = {"inputs": inputs, "regimes": regimes, "lengths": lengths, "groups": groups, "times": times}
        return start_of(
            cls, slots, y, num_regimes, family, regress, (num_components, num_categories), chain, regressors, data
        )

    @property
    def emission(self) -> Any:
        """The NumPyro distribution, or the dict of them, at inputs of zero."""
        with default_promotion():
            laws = [channel.as_given(self._arrays).distribution() for channel in self._channels]
        return dict(zip(self._keys, laws, strict=True)) if self._keys else laws[0]

    @property
    def input_weights(self) -> dict[str, Array] | None:
        return {slot.argument: self._arrays[slot.name] for slot in self._weights} or None

    def _argument(self, name: str) -> PyTree:
        if name != "emission":
            return super()._argument(name)
        emissions = [channel.as_given(self._arrays) for channel in self._channels]
        return dict(zip(self._keys, emissions, strict=True)) if self._keys else emissions[0]

    # Its parameters, which its arguments decide.

    @property
    def _slots(self) -> list["Slot"]:
        return [*(slot for channel in self._channels for slot in channel.slots), *self._weights]

    def _declared(self) -> Iterator[Declared]:
        yield from super()._declared()
        for slot in self._slots:
            yield Declared((slot.name,), slot.spec, self._arrays[slot.name], slot.regime_axes)

    def _with(self, values: Mapping[str, PyTree]) -> Self:
        own = {name: value for name, value in values.items() if name in self._arrays}
        model = super()._with({name: value for name, value in values.items() if name not in own})
        return model._setting(_arrays=model._arrays | own)

    def _resized(self, values: Mapping[str, Numbers], num_regimes: int) -> Self:
        model = super()._resized(values, num_regimes)

        def resized(slots: Iterable["Slot"]) -> tuple["Slot", ...]:
            return tuple(dataclasses.replace(slot, shape=model._arrays[slot.name].shape) for slot in slots)

        channels = tuple(dataclasses.replace(channel, slots=resized(channel.slots)) for channel in self._channels)
        return model._setting(_channels=channels, _weights=resized(self._weights))

    def _value(self, name: str) -> Numbers:
        return self._arrays[name]

    def _rules(self) -> Iterator[Rule]:
        for slot in self._slots:
            # A setting that no regime owns, such as a truncation's bound, may be infinite.
            if slot.spec.columns is not None or not slot.held:
                yield from slot.spec.kind.rules(slot.name, slot.spec)
            elif slot.spec.constraint is not None:
                yield constraint_rule(slot.name, slot.spec)
        for name, unread in self._unread_inputs().items():
            yield zero_rule(name, unread)

    def _input_weights(self) -> list[str]:
        return [slot.name for slot in self._weights]

    def _structural(self) -> dict[str, np.ndarray]:
        """Beside what defines the form: only differences between categories matter, so the last is the reference."""
        masks, names = super()._structural(), {slot.argument: slot for slot in self._slots[::-1]}
        for slot in self._slots:
            own, held = names[slot.argument], np.array(slot.held)
            if own.is_log_odds or (own.spec.kind.sums_to_one and slot is not own):
                last = np.arange(own.shape[-1]) == own.shape[-1] - 1
                held = held | (last if slot is own else last[:, None])
            masks[slot.name] = masks.get(slot.name, False) | held
        return masks

    @property
    def _takes_text(self) -> bool:
        return any(channel.num_categories for channel in self._channels)

    @property
    def _column_keys(self) -> tuple[str, ...] | None:
        return self._keys

    # Its law.

    def dependence(self) -> Dependence:
        num_labels = max([self.num_regimes, *(slot.shape[0] for slot in self._slots if slot.regime_axes)])
        return Dependence(num_labels=num_labels, reads_observations=False)

    def parts(self) -> Parts:
        def columns(trait: str) -> tuple[int, ...]:
            return tuple(i for channel in self._channels if getattr(channel.traits, trait) for i in channel.columns)

        sampler: Sampler | Missing = Sampler(
            self._draws, noise=lambda key, _: jax.random.split(key, len(self._channels))
        )
        moments: ObservationMoments | Missing = ObservationMoments(
            self._moments, given_seen=self._moments_given_seen, angles=columns("is_circular")
        )
        for channel in self._channels:
            if not channel.can_sample:
                sampler = Missing(f"Give {channel.family.__name__} a sample method")
            if not channel.traits.has_moments:
                moments = Missing(f"They are not known for {channel.family.__name__}")
        return Parts(
            density=Density(
                self._density, takes_gaps=True, needs_float64=True, discrete_columns=columns("is_discrete")
            ),
            sampler=sampler,
            observation_moments=moments,
            distribution_function=DistributionFunction(self._tails),
        )

    def _check_data(self, series: Series, names: Names, first_row: int = 0) -> None:
        from jswitch.models.emissions.support import check_levels, check_support

        for factor in names.factors_of("y"):
            is_new = factor.levels not in (known.levels for known in self._names.factors)
            check_levels(self._channels, factor, names.y, is_new)
        has_values = not (self.batch_shape or is_traced((self._arrays, series.inputs)))
        for channel in self._channels if not is_traced((series.y, series.length)) else ():
            if has_values or channel.traits.support is not None:
                with contextlib.nullcontext() if is_eager() else jax.ensure_compile_time_eval():
                    check_support(channel, self._arrays, series, names.y, first_row)

    @property
    def _fit_hints(self) -> FitHints:
        from jswitch.models.emissions.features import features_of

        return FitHints(features=lambda y: np.stack([one for own in self._channels for one in features_of(own, y)], 1))

    def _by_label(self, values: Array) -> Array:
        """Each part may be shared, or belong to regimes, or to pairs of an auxiliary state and a regime."""
        repeats = self._structure.num_labels // len(values)
        return values if repeats == 1 else jnp.tile(values, (repeats,) + (1,) * (values.ndim - 1))

    def _density(self, row: Row) -> Float[Array, "1 labels"]:
        from jswitch.models.emissions.groups import groups_of

        first, *others = (
            self._by_label(group.log_density(self._arrays, row)) for group in groups_of(self._channels, self._arrays)
        )
        return sum(others, first)[None]

    def _moments(self, row: Row) -> Gaussian:
        parts = [
            map(self._by_label, channel.moments(channel.at(self._arrays, row.inputs))) for channel in self._channels
        ]
        mean, spread = (jnp.concatenate(values, 1).astype(row.y.dtype)[None] for values in zip(*parts, strict=True))
        return Gaussian(mean, spread if spread.ndim > mean.ndim else linalg.from_diagonal(spread))

    def _tails(self, row: Row, values: Array) -> Tails:
        from jswitch.models.emissions.groups import groups_of

        groups = groups_of(self._channels, self._arrays)
        parts = [map(self._by_label, group.tails(self._arrays, row, values)) for group in groups]
        order = np.argsort(np.concatenate([group.columns for group in groups]))
        tails = Tails(*(jnp.concatenate(logs, 1).astype(row.y.dtype)[None] for logs in zip(*parts, strict=True)))
        return tails if (order == np.arange(len(order))).all() else Tails(*(logs[..., order] for logs in tails))

    def _moments_given_seen(self, row: Row) -> Gaussian:
        channel = self._channels[0]
        law = channel.given_seen(channel.at(self._arrays, row.inputs), row.y)
        return self._moments(row) if law is None else Gaussian(*(self._by_label(part)[None] for part in law))

    def _draws(self, keys: PRNGKeyArray, row: Row) -> Float[Array, "1 labels q"]:
        parts = [
            self._by_label(channel.draw(channel.at(self._arrays, row.inputs), keys[i], row.y))
            for i, channel in enumerate(self._channels)
        ]
        return jnp.concatenate(parts, 1)[None]
