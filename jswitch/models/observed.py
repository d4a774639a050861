import dataclasses
import functools
from collections.abc import Iterator
from typing import TYPE_CHECKING, Self

import jax.numpy as jnp
import numpy as np

from jswitch.chains.base import Chain
from jswitch.models.hints import FitHints
from jswitch.models.joint import JointModel, start_from_pairs
from jswitch.models.origin import start_from_data
from jswitch.models.parts import Parts, StateLaw
from jswitch.models.starts.labellings import by_level
from jswitch.models.starts.table import tabulate
from jswitch.parameters import PerStep
from jswitch.parameters.component import Regressors
from jswitch.parameters.declared import Parameter, Rule
from jswitch.parameters.kinds.covariance import definite_rule
from jswitch.recursions import gaussian, linalg
from jswitch.recursions.gaussian import Affine, Gaussian
from jswitch.recursions.kalman import LinearStep
from jswitch.recursions.projection import joint_cov
from jswitch.series.arrays import Table, Values
from jswitch.series.timeline import Row


class ObservedSwitching(JointModel):
    """A switching linear system whose filter and smoother are exact (CGOMSM).

    `z[t] = dynamics z[t-1] + offset + input_weights u[t] + N(0, noise_cov)`, with `z = (x, y)`.

    The block of `dynamics` from x to y is zero. Regimes and observations then form a Markov chain, and x is tied to y
    by the rest of `dynamics` and by their correlated noise. A parameter is shared, or has one leading axis for the
    arriving regime, or two for the pair `[from, to]`.

    Args:
        chain: How regimes move.
        dynamics: `(d, d)`, for `d = m + q`.
        noise_cov: `(d, d)`, positive definite on y.
        initial_mean: `(d,)` or `(K, d)`, the mean of `z[0]`.
        initial_cov: `(d, d)` or `(K, d, d)`.
        state_dim: m, which may be 0.
        offset: `(d,)`.
        input_weights: `(d, n)`, for n inputs.
        regressors: The numbers of the inputs that it reads, if not all. The other weights are zero, and stay so.

    Example:
        >>> model = js.ObservedSwitching(
        ...     js.MarkovChain([[0.9, 0.1], [0.2, 0.8]]),
        ...     dynamics=[[0.8, 0.1], [0.0, 0.5]],
        ...     noise_cov=[[[1, 0.5], [0.5, 1]], [[1, -1.0], [-1.0, 4]]],
        ...     initial_mean=[0, 0],
        ...     initial_cov=np.eye(2),
        ...     state_dim=1,
        ... )
        >>> js.filter(model, [0.3, -1.2, 2.5]).mean.shape
        (3, 1)
    """

    if TYPE_CHECKING:
        # Type checkers would otherwise make a constructor from the fields, in place of the inherited one.
        def __init__(self, chain: Chain, **parameters: Parameter | Regressors | None) -> None: ...

    @classmethod
    @start_from_data
    def from_data(
        cls,
        y: Table,
        num_regimes: int = 2,
        *,
        states: Table | None = None,
        by_pair: bool = True,
        chain: Chain | None = None,
        inputs: Table | None = None,
        regressors: Regressors | None = None,
        regimes: Table | None = None,
        lengths: Values | None = None,
    ) -> Self:
        """A start for `fit`, from recorded or simulated pairs. Without `states` the model has no state.

        Regimes begin as clusters of the state, or else of y, in increasing order of its first coordinate. Parameters
        belong to each pair of regimes, or without `by_pair` to the arriving one.
        """
        table = tabulate(
            y, num_regimes, 1, chain, regressors, states=states, inputs=inputs, regimes=regimes, lengths=lengths
        )
        labels = by_level(table.y if states is None else table.x, table.count)
        return table.best(functools.partial(start_from_pairs, cls, table, by_pair, True), [labels])

    def _rules(self) -> Iterator[Rule]:
        yield from super()._rules()
        m = self.state_dim
        yield Rule(
            "dynamics",
            lambda xp, dynamics: dynamics[..., m:, :m] == 0,
            f"lets y depend on the previous x. Make dynamics[..., {m}:, :{m}] zero, or use PairwiseSwitching",
        )
        for name in ("noise_cov", "initial_cov"):
            yield definite_rule(name, slice(m, None), True, " on y")

    def _structural(self) -> dict[str, np.ndarray]:
        is_state = np.arange(self._size("z")) < self.state_dim
        return super()._structural() | {"dynamics": ~is_state[:, None] & is_state}

    def parts(self) -> Parts:
        return dataclasses.replace(super().parts(), state_law=StateLaw(self._first_state, self._state_given_y))

    def _later_step(self) -> LinearStep:
        step = super()._later_step()
        return step._replace(dynamics=jnp.where(self._structural()["dynamics"], 0, step.dynamics))

    def _state_given_y(self, row: Row) -> Affine:
        m, step = self.state_dim, self._later_step()
        mean = step._replace(dynamics=step.dynamics[..., m:]).mean(row.past_y[0], row.inputs)
        return Affine(step.dynamics[..., :m, :m], *gaussian.condition(Gaussian(mean, step.noise_cov), row.y))

    def _first_state(self, row: Row) -> Gaussian:
        return gaussian.condition(Gaussian(self.table("initial_mean", 1), self.table("initial_cov", 1)), row.y)

    @property
    def _fit_hints(self) -> FitHints:
        return FitHints(unlearnable=self._entries_of_the_state, keeping_state_law=self._keeping_state_law)

    def _entries_of_the_state(self) -> dict[str, np.ndarray]:
        is_state = np.arange(self._size("z")) < self.state_dim
        masks = dict.fromkeys(("offset", "initial_mean"), is_state)
        masks |= dict.fromkeys(("dynamics", "input_weights"), is_state[:, None])
        return masks | dict.fromkeys(("noise_cov", "initial_cov"), is_state[:, None] | is_state)

    def _keeping_state_law(self, start: Self) -> Self:
        m, values = self.state_dim, {}
        for noise, means in (
            ("noise_cov", ("dynamics", "offset", "input_weights")),
            ("initial_cov", ("initial_mean",)),
        ):
            if isinstance(getattr(start, noise), PerStep):
                continue
            gain, remainder = gaussian.regress(getattr(start, noise), m)
            values[noise] = joint_cov(gain, remainder, getattr(self, noise)[..., m:, m:])
            for name in means:
                new, old = getattr(self, name), getattr(start, name)
                if new is None or isinstance(new, PerStep):
                    continue
                is_vector = len(self._specs()[name].dims) == 1
                new, old = (new[..., None], old[..., None]) if is_vector else (new, old)
                # The correction would give a shared parameter regime axes: it then keeps its rows for x as they are.
                if gain.shape[:-2] in (new.shape[:-2][i:] for i in range(new.ndim - 1)):
                    new = new.at[..., :m, :].add(linalg.matmul(gain, (new - old)[..., m:, :]))
                    values[name] = new[..., 0] if is_vector else new
        return self._with(values)
