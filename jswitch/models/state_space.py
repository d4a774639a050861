import dataclasses
import functools
from collections.abc import Iterable
from typing import Literal, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jswitch.chains.base import Chain
from jswitch.compiling import Program
from jswitch.limits import UnsupportedError, check_total
from jswitch.models.base import Model
from jswitch.models.column_law import check_support
from jswitch.models.families import Family, FamilyChoice, read_family
from jswitch.models.hints import FitHints
from jswitch.models.nonlinear_parts import form_of
from jswitch.models.observed import ObservedSwitching
from jswitch.models.origin import start_from_data
from jswitch.models.parts import Columns, ColumnTables, Dependence, Equation, LinearForm, Missing, Parts, Regressions
from jswitch.models.projections import nearest
from jswitch.models.projections.stationary import long_run
from jswitch.models.starts.chains import ChainChoice
from jswitch.models.starts.state_space import guess_state, has_factors, start_of
from jswitch.models.starts.table import Switching, tabulate
from jswitch.models.state_scale import can_be_rescaled, choose_anchors, rescaled
from jswitch.parameters import Kind, PerStep, parameter
from jswitch.parameters.component import Regressors, read_regressors
from jswitch.parameters.declared import Parameter
from jswitch.recursions import linalg, projection
from jswitch.recursions.gaussian import Affine, Gaussian, certain, whitener
from jswitch.recursions.information import WhiteStep
from jswitch.recursions.kalman import LinearStep, observed_step
from jswitch.recursions.linalg import matmul, matvec
from jswitch.series.arrays import Table, Values, is_traced
from jswitch.series.data import Series
from jswitch.series.keywords import Data, Dates, Groups
from jswitch.series.names import Names
from jswitch.series.timeline import Row


class SwitchingStateSpace(Model):
    """The classical switching state-space model (CGLSSM, SLDS, jump Markov linear system).

    `x[t] = dynamics x[t-1] + dynamics_offset + dynamics_input_weights u[t] + N(0, dynamics_cov)`

    `y[t] = emission x[t] + emission_offset + emission_input_weights u[t] + N(0, emission_cov)`

    With a `family`, the columns of y are independent given the state, and the same sum without its noise is each one's
    linear predictor.

    A parameter is shared, or has one leading axis for the arriving regime. Either noise may be singular, as long as y
    keeps some variance. Inference is exact with recorded states, and for Gaussian columns also with known regimes or
    with one; otherwise `Collapse()` filters and `ExpectationPropagation()` smooths.

    Args:
        chain: How regimes move.
        dynamics: `(m, m)`.
        dynamics_cov: `(m, m)`.
        emission: `(q, m)`.
        emission_cov: `(q, q)`, unless there is a `family`.
        initial_mean: `(m,)`, the mean of `x[0]`, which `y[0]` measures with no step before it. By default the
            state's long-run mean in each regime, also while fitting. The dynamics must then be stable.
        initial_cov: `(m, m)`. By default the long-run covariance, likewise.
        dynamics_offset: `(m,)`.
        emission_offset: `(q,)`.
        dynamics_input_weights: `(m, n)`, for n inputs.
        emission_input_weights: `(q, n)`.
        regressors: The numbers of the inputs that it reads, if not all. The other weights are zero, and stay so.
        shared_regressors: The numbers of the inputs whose weights are the same in all regimes, and stay so.
        family: NumPyro's `Poisson`, `Bernoulli`, `NegativeBinomial2` or `Normal`, or its name, which is what the model
            keeps. `Normal` gives Gaussian columns a diagonal covariance.
        link: `"log"`, the default for counts, or `"softplus"`. The predictor's exponential or its softplus is then the
            mean count, or a Bernoulli's odds.
        emission_scale: `(q,)`, the standard deviations of `Normal` columns.
        emission_concentration: `(q,)`, for `NegativeBinomial`, whose variance is `mean + mean ** 2 / concentration`.

    Example:
        >>> level = js.SwitchingStateSpace(
        ...     js.MarkovChain([[0.99, 0.01], [0.5, 0.5]]),
        ...     dynamics=[[1.0]],
        ...     dynamics_cov=[[[0.01]], [[25.0]]],
        ...     emission=[[1.0]],
        ...     emission_cov=[[1.0]],
        ...     initial_mean=[0.0],
        ...     initial_cov=[[100.0]],
        ... )
        >>> js.decode(level, [0.1, -0.4, 0.3, 9.0, 9.4]).tolist()
        [0, 0, 0, 1, 0]
    """

    chain: Chain
    dynamics: Float[Array, "... m m"] = parameter(Kind.SLOPE, "x", "x", regime_axes=1, recurrent=True)
    dynamics_offset: Float[Array, "... m"] | None = parameter(
        Kind.LEVEL, "x", regime_axes=1, slopes=("dynamics", "dynamics_input_weights")
    )
    dynamics_input_weights: Float[Array, "... m n"] | None = parameter(Kind.SLOPE, "x", "input", regime_axes=1)
    dynamics_cov: Float[Array, "... m m"] = parameter(Kind.COVARIANCE, "x", "x", regime_axes=1)
    emission: Float[Array, "... q m"] = parameter(Kind.SLOPE, "y", "x", regime_axes=1)
    emission_offset: Float[Array, "... q"] | None = parameter(
        Kind.LEVEL, "y", regime_axes=1, slopes=("emission", "emission_input_weights")
    )
    emission_input_weights: Float[Array, "... q n"] | None = parameter(Kind.SLOPE, "y", "input", regime_axes=1)
    emission_cov: Float[Array, "... q q"] | None = parameter(Kind.COVARIANCE, "y", "y", regime_axes=1)
    emission_scale: Float[Array, "... q"] | None = parameter(Kind.SCALE, "y", regime_axes=1)
    emission_concentration: Float[Array, "... q"] | None = parameter(Kind.DEGREES_OF_FREEDOM, "y", regime_axes=1)
    initial_mean: Float[Array, "... m"] | None = parameter(Kind.LEVEL, "x", regime_axes=1, initial=True)
    initial_cov: Float[Array, "... m m"] | None = parameter(Kind.COVARIANCE, "x", "x", regime_axes=1, initial=True)
    regressors: tuple[int, ...] | None = eqx.field(static=True, default=None)
    shared_regressors: tuple[int, ...] | None = eqx.field(static=True, default=None)
    family: str | None = eqx.field(static=True, default=None)
    link: str | None = eqx.field(static=True, default=None)

    def __init__(
        self,
        chain: Chain,
        *,
        dynamics: Parameter,
        dynamics_cov: Parameter,
        emission: Parameter,
        emission_cov: Parameter | None = None,
        initial_mean: Values | None = None,
        initial_cov: Values | None = None,
        dynamics_offset: Parameter | None = None,
        emission_offset: Parameter | None = None,
        dynamics_input_weights: Parameter | None = None,
        emission_input_weights: Parameter | None = None,
        regressors: Regressors | None = None,
        shared_regressors: Iterable[int] | None = None,
        family: FamilyChoice = None,
        link: str | None = None,
        emission_scale: Parameter | None = None,
        emission_concentration: Parameter | None = None,
    ) -> None:
        chosen = read_family(family, link)
        self.family, self.link = (None, None) if chosen is None else (type(chosen).__name__, chosen.link)
        noises = {"cov": emission_cov, "scale": emission_scale, "concentration": emission_concentration}
        noises = {f"emission_{name}": value for name, value in noises.items()}
        _check_noises(chosen, [name for name in noises if noises[name] is not None])
        self.regressors, self.shared_regressors = read_regressors(regressors), read_regressors(shared_regressors)
        self._build(
            chain,
            {},
            dynamics=dynamics,
            dynamics_offset=dynamics_offset,
            dynamics_input_weights=dynamics_input_weights,
            dynamics_cov=dynamics_cov,
            emission=emission,
            emission_offset=emission_offset,
            emission_input_weights=emission_input_weights,
            **noises,
            initial_mean=initial_mean,
            initial_cov=initial_cov,
        )
        self._check_start()

    @classmethod
    @start_from_data
    def from_data(
        cls,
        y: Table,
        num_regimes: int = 2,
        *,
        states: Table | None = None,
        state_dim: int | None = None,
        switching: Switching = ("dynamics", "dynamics_offset", "dynamics_cov"),
        chain: ChainChoice = None,
        inputs: Table | None = None,
        regressors: Regressors | None = None,
        regimes: Table | None = None,
        lengths: Values | None = None,
        groups: Groups | None = None,
        times: Dates | None = None,
        family: FamilyChoice = None,
        link: str | None = None,
    ) -> Self:
        """A start for `fit`. Inputs drive the state. `switching` names the parameters, and the inputs, that switch.

        Without `states`, a state of size `state_dim` (1 by default) starts as the main components of y, and with few
        columns of its past too. With at least twice the state's columns, regimes begin as the best of many
        segmentations of that state by its dynamics. Otherwise they are clusters of the level or grades of the noise,
        whichever fits better. If y has more columns than the state, or as many with a `family` or gates, a fit with
        nothing `fixed` holds the emission of `state_dim` of them, which sets the state's scale. `family` and `link`
        are those of the model.
        """
        data: Data = {"states": states, "inputs": inputs, "regimes": regimes, "lengths": lengths}
        data |= {"groups": groups, "times": times}
        chosen = read_family(family, link)
        guess = functools.partial(guess_state, chosen)
        check = None if chosen is None else functools.partial(check_support, chosen)
        table = tabulate(
            y, num_regimes, 1, chain, regressors, state_dim=state_dim, guess_state=guess, check=check, **data
        )
        names = ["dynamics", "dynamics_offset", "dynamics_input_weights", "dynamics_cov", "emission", "emission_offset"]
        noise = "emission_cov" if chosen is None else chosen.dispersion
        table, switching = table.with_switching(switching, names if noise is None else [*names, noise])
        build = cls if chosen is None else functools.partial(cls, family=family, link=link)
        return start_of(build, table, switching, chosen, is_hidden=states is None)

    def dependence(self) -> Dependence:
        return Dependence(reads_observations=False)

    def parts(self) -> Parts:
        no_m_step = Missing("Its stationary start moves with its other parameters")
        regressions = no_m_step if self._starts_stationary else Regressions(self._regressions)
        if (family := self._family) is not None:
            columns = Columns(family, self._column_tables, self._state_step)
            return Parts(
                _nonlinear_form=form_of(columns, self._first_state, self.observation_dim), regressions=regressions
            )
        form = LinearForm(self._first_step, self._later_step, _whitened=self._whitened_step)
        return Parts(linear_form=form, regressions=regressions)

    @property
    def _family(self) -> Family | None:
        return read_family(self.family, self.link)

    def _check_data(self, series: Series, names: Names, first_row: int = 0) -> None:
        if self._family is not None:
            check_support(self._family, series, names, first_row)

    @property
    def _fit_hints(self) -> FitHints:
        hints = FitHints(
            features=np.asarray if self._family is None else self._family.features,
            anchors=functools.partial(choose_anchors, self),
            rescaled=rescaled if can_be_rescaled(self) else None,
        )
        switches = any(self._regime_axes(name) for name, _ in self._shapes if name.startswith("emission"))
        if switches or not has_factors(self.observation_dim, self.state_dim):
            return hints

        def factors(y: np.ndarray) -> np.ndarray:
            return guess_state(self._family, y, np.arange(len(y)) == 0, self.state_dim)

        return dataclasses.replace(hints, features=factors, guess_is_searched=True)

    def _later_step(self) -> LinearStep:
        dynamics = linalg.block(
            [[self.table("dynamics"), jnp.zeros((self.state_dim, self.observation_dim), self._dtype)]]
        )
        return self._observe(dynamics, *map(self.table, ("dynamics_offset", "dynamics_input_weights", "dynamics_cov")))

    def _offset(self, prefix: str, row: Row) -> Array:
        """The table of an equation's constant, with what the row's inputs add."""
        constant = self.table(f"{prefix}_offset")
        if getattr(self, f"{prefix}_input_weights") is None:
            return constant
        return constant + matvec(self.table(f"{prefix}_input_weights"), row.inputs)

    def _state_step(self, row: Row) -> Affine:
        return Affine(self.table("dynamics"), self._offset("dynamics", row), self.table("dynamics_cov"))

    def _column_tables(self, row: Row) -> ColumnTables:
        name = None if self._family is None else self._family.dispersion
        dispersion = jnp.ones((1, 1), row.y.dtype) if name is None else self.table(name, 1)
        return ColumnTables(self.table("emission", 1), self._offset("emission", row)[0], dispersion)

    def _whitened_step(self, row: Row) -> WhiteStep:
        whiten, peaks = whitener(self.table("emission_cov"))
        emission = matmul(whiten, self.table("emission"))
        values = matvec(whiten, row.y[None, None] - self._offset("emission", row))
        return WhiteStep(self._state_step(row), emission, matmul(emission.mT, emission), values, peaks.sum(-1))

    def _first_step(self) -> LinearStep:
        weights, mean, cov = self._first_law()
        return self._observe(weights[..., :0], mean, weights, cov)

    def _first_state(self, row: Row) -> Gaussian:
        return self._first_law().move(certain(row.inputs))

    def _first_law(self) -> Affine:
        """The table of x[0], as a step from the inputs of its row."""
        weights = jnp.zeros((1, self.state_dim, self.input_dim), self._dtype)
        mean, cov = self.table("initial_mean", 1), self.table("initial_cov", 1)
        if self._starts_stationary:
            law, stable = self._long_run()
            mean, cov = law.mean if self.initial_mean is None else mean, law.cov if self.initial_cov is None else cov
            mean = jnp.where(stable, mean, jnp.nan)
        if self.initial_mean is None and self.dynamics_input_weights is not None:
            pull = jnp.eye(self.state_dim, dtype=self._dtype)[None] - self.table("dynamics", 1)
            weights = jnp.linalg.solve(pull, self.table("dynamics_input_weights", 1))
        return Affine(weights, mean, cov)

    @property
    def _starts_stationary(self) -> bool:
        return self.initial_mean is None or self.initial_cov is None

    @property
    def _state_switches(self) -> bool:
        return any(name.startswith("dynamics") and self._regime_axes(name) for name, _ in self._shapes)

    def _long_run(self) -> tuple[Gaussian, Bool[Array, ""]]:
        step = Affine(*map(self.table, ("dynamics", "dynamics_offset", "dynamics_cov")))
        return (
            long_run(self.chain, self._structure.num_labels, step) if self._state_switches else long_run(None, 1, step)
        )

    def _check_start(self) -> None:
        if not self._starts_stationary:
            return
        remedy = "Pass initial_mean= and initial_cov="
        if self._state_switches and (self.chain._size("input") or self.dynamics_input_weights is not None):
            raise ValueError(
                f"A state that switches and that inputs drive has no stationary law to start from. {remedy}."
            )
        if self._state_switches and self.chain._gates is not None:
            raise ValueError(
                f"A state that drives its own regimes has no known stationary law to start from. {remedy}."
            )
        size = self.chain._num_states**self._state_switches * self.state_dim**2
        check_total(f"initial_cov is left out, for a state of size {self.state_dim}", size**2)
        if self.batch_shape or is_traced((self.dynamics, self.chain)):
            return
        dynamics = self.dynamics.values[0] if isinstance(self.dynamics, PerStep) else self.dynamics
        if is_traced(dynamics):
            return
        # Norms under 1 are enough for any switching, and need nothing compiled.
        matrices = np.asarray(dynamics, float)
        if matrices.ndim == 2:
            stable = abs(np.linalg.eigvals(matrices)).max() < 1 - 100 * np.finfo(dynamics.dtype).eps
        else:
            stable = np.linalg.norm(matrices, 2, (1, 2)).max() < 1 or _is_stable(self)
        if not is_traced(stable) and not stable:
            raise ValueError(
                f"dynamics is not stable, so the state has no stationary law to start from. {remedy}; for a random "
                "walk, a wide covariance and burn_in=."
            )

    def _check_values(self) -> None:
        super()._check_values()
        self._check_start()

    def _is_valid(self) -> Bool[Array, ""]:
        return super()._is_valid() & _is_stable(self) if self._starts_stationary else super()._is_valid()

    def _observe(self, dynamics: Array, offset: Array, weights: Array, noise_cov: Array) -> LinearStep:
        """Extend a step of x to (x, y)."""
        names = "emission", "emission_offset", "emission_input_weights", "emission_cov"
        emission, constant, on_inputs, cov = (self.table(name, offset.ndim - 1) for name in names)
        return observed_step(Affine(dynamics, offset, noise_cov), Affine(emission, constant, cov), (weights, on_inputs))

    def _regressions(self, has_states: bool) -> list[Equation]:
        m, size = self.state_dim, self.state_dim + self.observation_dim
        identity = jnp.eye(2 * size + self.input_dim + 1, dtype=self._dtype)
        x, y, previous, inputs, one = (
            identity[rows]
            for rows in (slice(m), slice(m, size), slice(size, size + m), slice(2 * size, -1), slice(-1, None))
        )

        def less(prefix: str, regressor: Array) -> Array:
            mean = matmul(self.table(prefix), regressor) + matmul(self.table(f"{prefix}_input_weights"), inputs)
            return mean + matmul(self.table(f"{prefix}_offset")[..., None], one)

        of_y = [] if self.family else [Equation(y[None, None] - less("emission", x), "emission_cov", rows="all")]
        return [
            Equation(x[None, None] - less("dynamics", previous), "dynamics_cov"),
            *of_y,
            Equation(x[None] - self.table("initial_mean", 1)[..., None] * one[None], "initial_cov", rows="first"),
        ]

    def to_observed(self, keep: Literal["moments", "physics"] | None = None) -> ObservedSwitching:
        """An exact model that stands in for this one.

        Args:
            keep: `"moments"` matches the stationary moments of two neighbouring rows, all but `Cov(x[t-1], y[t])`.
                `"physics"` keeps `p(x[t] | x[t-1])` and `p(y[t] | x[t])`, and needs no stationary law, but does not
                always exist. By default the first where there is a stationary law, or under `jit`.
        """
        if keep not in (None, "moments", "physics"):
            raise ValueError(f"keep is {keep!r}. Pass 'moments', 'physics' or None.")
        if self.family is not None:
            remedy = "Build it with emission_cov=" if self.emission_scale is not None else "Fit one to js.sample of it"
            raise UnsupportedError(f"to_observed takes no model with a family. {remedy}.")
        step = nearest.constant_step(self, "to_observed")
        if keep is None:
            stable = nearest.stationary_moments(self, step)[1]
            keep = "moments" if is_traced(stable) or stable else "physics"
        return (nearest.observed_by_moments(self) if keep == "moments" else self._keep_physics(step))._named(
            self._names
        )

    def _keep_physics(self, step: Affine) -> ObservedSwitching:
        emission, offset, noise_cov = map(self.table, ("emission", "emission_offset", "emission_cov"))
        earlier = Affine(*(table.swapaxes(0, 1) for table in (emission, offset, noise_cov)))
        step, solvable, positive = projection.keep_physics(step, earlier)
        if not is_traced(solvable) and not (solvable and positive):
            cause = "its emission noise is too large" if solvable else "y depends on parts of the previous x that y hid"
            raise ValueError(
                f"to_observed: no exact model has this model's physics, as {cause}. Use method=Collapse()."
            )
        return ObservedSwitching(self.chain, **nearest.joint_arguments(self, step))


def _check_noises(family: Family | None, given: list[str]) -> None:
    """Each law for y takes one of the parameters for its noise, or none."""
    wanted = "emission_cov" if family is None else family.dispersion
    whose = "a model with no family" if family is None else f"the family {type(family).__name__}"
    for name in given:
        if name != wanted:
            raise ValueError(f"{name} was given, but {whose} takes {wanted or 'no such parameter'}. Leave it out.")
    if wanted is not None and not given:
        shape = "(q, q), or a family= such as dist.Poisson" if family is None else "(q,), with one for each column"
        raise TypeError(f"{wanted} is missing, which {whose} needs. Pass one of shape {shape}.")


@Program
def _is_stable(model: SwitchingStateSpace) -> Bool[Array, ""]:
    return jax.lax.stop_gradient(model)._at(jnp.zeros((), int))._long_run()[1]
