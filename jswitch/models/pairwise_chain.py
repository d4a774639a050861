import dataclasses
from typing import Literal, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from jswitch.chains.base import Chain
from jswitch.models.base import Model
from jswitch.models.linear import linear_step, residual
from jswitch.models.linear_parts import LinearDensity, linear_sampler
from jswitch.models.origin import start_from_data
from jswitch.models.parts import Dependence, Equation, JointSampler, LinearForm, MoveWeights, Parts, Pick, Regressions
from jswitch.models.projections.pairs import chain_of_pairs, checked_shape
from jswitch.models.starts.chains import ChainChoice
from jswitch.models.starts.regressions import joined, log_densities, pair_weights, regress, scatter, soften
from jswitch.models.starts.table import Candidate, StartTable, tabulate
from jswitch.parameters import Kind, parameter
from jswitch.parameters.declared import Parameter
from jswitch.recursions import gaussian, linalg, projection
from jswitch.recursions.gaussian import Gaussian
from jswitch.recursions.kalman import LinearStep
from jswitch.recursions.logspace import logsumexp, safe_log
from jswitch.recursions.paths import choose
from jswitch.series.arrays import Table, Values
from jswitch.series.keywords import Data, Dates, Groups
from jswitch.series.timeline import Row

Variant = Literal["pmm", "pmm-in", "hmm-cn", "hmm-in"]


class PairwiseChain(Model):
    """A pairwise Markov chain (PMC): regimes and observations are Markov together, though regimes alone need not be.

    For a move from regime j to k, `y[t-1] ~ N(previous_mean, previous_cov)` and
    `y[t] = dynamics y[t-1] + offset + N(0, noise_cov)`. The move's probability is the chain's, times the density of
    `y[t-1]`, renormalised over k. A parameter is shared, or has one leading axis for the arriving regime, or two for
    the pair `[from, to]`. Leaving some out gives the special cases:

    | Variant | `previous_mean`, `previous_cov` | `dynamics` |
    | --- | --- | --- |
    | PMM, the general chain | given | given |
    | PMM-IN, independent noise | given | none |
    | HMM-CN, hidden Markov with correlated noise | none | given |
    | HMM-IN, the usual hidden Markov model | none | none |

    Row 0 follows the mixture of the previous laws. Without those it is conditioned on, unless the model is an HMM-IN
    with no parameter by pair.

    Args:
        chain: How regimes move before `y[t-1]` is weighed in.
        offset: `(q,)`.
        noise_cov: `(q, q)`.
        dynamics: `(q, q)`.
        previous_mean: `(q,)`.
        previous_cov: `(q, q)`.

    Example:
        >>> y = js.datasets.hamilton_gnp().values
        >>> js.filter(js.PairwiseChain.from_data(y, variant="pmm-in"), y).regime_probs.shape
        (135, 2)
    """

    chain: Chain
    dynamics: Float[Array, "... q q"] | None = parameter(Kind.SLOPE, "y", "y", regime_axes=2, recurrent=True)
    offset: Float[Array, "... q"] = parameter(Kind.LEVEL, "y", regime_axes=2, slopes=("dynamics",))
    noise_cov: Float[Array, "... q q"] = parameter(Kind.COVARIANCE, "y", "y", regime_axes=2, definite=True)
    previous_mean: Float[Array, "... q"] | None = parameter(Kind.LEVEL, "y", regime_axes=2, weighs_moves=True)
    previous_cov: Float[Array, "... q q"] | None = parameter(
        Kind.COVARIANCE, "y", "y", regime_axes=2, definite=True, weighs_moves=True
    )

    def __init__(
        self,
        chain: Chain,
        *,
        offset: Parameter,
        noise_cov: Parameter,
        dynamics: Parameter | None = None,
        previous_mean: Parameter | None = None,
        previous_cov: Parameter | None = None,
    ) -> None:
        if (previous_mean is None) != (previous_cov is None):
            raise ValueError("previous_mean and previous_cov make one Gaussian. Pass both, or neither.")
        previous = {"previous_mean": previous_mean, "previous_cov": previous_cov}
        self._build(chain, {}, offset=offset, noise_cov=noise_cov, dynamics=dynamics, **previous)

    @classmethod
    def from_moments(cls, pair_probs: Values, mean: Values, cov: Values) -> Self:
        """The chain with a probability `(K, K)` and a Gaussian for `(y[t-1], y[t])` for each pair of regimes.

        `mean` is `(K, K, 2q)`, and `cov` is `(K, K, 2q, 2q)`.
        """
        chain = chain_of_pairs(pair_probs)
        mean = checked_shape("mean", mean, chain.num_regimes, chain.num_regimes, None)
        q = mean.shape[-1] // 2
        lead = mean.shape[:2]
        pair = Gaussian(checked_shape("mean", mean, *lead, 2 * q), checked_shape("cov", cov, *lead, 2 * q, 2 * q))
        before = pair.part(slice(q))
        step = projection.from_moments(before, pair.part(slice(q, None)), pair.cov[..., :q, q:])
        return cls(chain, **step._asdict(), previous_mean=before.mean, previous_cov=before.cov)

    @classmethod
    @start_from_data
    def from_data(
        cls,
        y: Table,
        num_regimes: int = 2,
        *,
        variant: Variant = "pmm",
        chain: ChainChoice = None,
        inputs: Table | None = None,
        regimes: Table | None = None,
        lengths: Values | None = None,
        groups: Groups | None = None,
        times: Dates | None = None,
    ) -> Self:
        """A start for `fit`.

        Regimes begin as clusters of the level or as grades of the increments' size, whichever fits better, in
        increasing order.
        """
        if variant not in ("pmm", "pmm-in", "hmm-cn", "hmm-in"):
            raise ValueError(f"variant is {variant!r}. Pass 'pmm', 'pmm-in', 'hmm-cn' or 'hmm-in'.")
        data: Data = {"inputs": inputs, "regimes": regimes, "lengths": lengths, "groups": groups, "times": times}
        table = tabulate(y, num_regimes, 1, chain, has_equation=False, **data)
        return table.best(lambda labels: cls._from_labels(table, labels, variant), table.labellings())

    @classmethod
    def _from_labels(cls, table: StartTable, labels: np.ndarray, variant: Variant) -> Candidate:
        count, before = table.count, table.past_y[:, 0]

        def regressions(weights: np.ndarray) -> dict[str, np.ndarray]:
            step = regress(table.y, [] if variant.endswith("-in") else [before], weights)
            values = {"offset": step.intercept, "noise_cov": scatter(step.residuals, weights, table.y)}
            values |= {"dynamics": step.slopes[0]} if step.slopes else {}
            if variant.startswith("pmm"):
                law = regress(before, [], weights)
                values |= {"previous_mean": law.intercept, "previous_cov": scatter(law.residuals, weights, table.y)}
            return values | {"densities": log_densities(step.residuals, values["noise_cov"]).T}

        by_pair = variant != "hmm-in"
        found = joined(map(regressions, pair_weights(labels, count))) if by_pair else regressions(soften(labels, count))
        densities = np.moveaxis(found.pop("densities"), -1, 0)
        return Candidate(lambda: cls(table.chain_for(labels), **table.cast(found)), densities)

    def dependence(self) -> Dependence:
        by_pair = max(self._regime_axes("offset"), self._regime_axes("noise_cov")) == 2
        has_first_law = self.previous_mean is not None or (self.dynamics is None and not by_pair)
        return Dependence(conditioned_rows=int(not has_first_law), reads_observations=self.dynamics is not None)

    def parts(self) -> Parts:
        form, regressions = LinearForm(self._first_step, self._later_step), Regressions(self._regressions)
        if self.previous_mean is None:
            return Parts(linear_form=form, regressions=regressions)
        # Row 0 is a mixture, which the linear form only matches in its moments.
        density, sampler = LinearDensity.of(form, self._structure), linear_sampler(form, self._structure)

        def noise(key: PRNGKeyArray, dtype: np.dtype) -> tuple[Array, Array]:
            normal_key, uniform_key = jax.random.split(key)
            return jax.random.normal(normal_key, (self.observation_dim,), dtype), jax.random.uniform(
                uniform_key, (), dtype
            )

        def draw(noise: tuple[Array, Array], pick: Pick, row: Row, first: bool) -> tuple[Array | None, Array]:
            return (None, self._draw_first_row(*noise, pick)) if first else sampler._picked(noise[0], pick, row, False)

        return Parts(
            density=dataclasses.replace(density, initial_log_density=self._first_log_density),
            sampler=JointSampler(draw, noise),
            linear_form=form,
            move_weights=MoveWeights(lambda row: self._previous_log_density(row.past_y[0], row.gaps)),
            regressions=regressions,
        )

    def _previous_law(self) -> Gaussian:
        return Gaussian(self.table("previous_mean"), self.table("previous_cov"))

    def _previous_log_density(self, y: Array, gaps: bool) -> Array:
        return gaussian.log_density(y, self._previous_law(), ~jnp.isnan(y) if gaps else None)

    def _first_weights(self) -> Array:
        """How row 0's law mixes the previous laws: by the chain's own moves, at zero inputs."""
        return self.chain._label_transition(self._structure.num_labels, jnp.zeros(self.input_dim, self._dtype))

    def _first_log_density(self, row: Row) -> Array:
        return logsumexp(safe_log(self._first_weights()) + self._previous_log_density(row.y, row.gaps), 1)

    def _later_step(self) -> LinearStep:
        weights = jnp.zeros((1, 1, self.observation_dim, self.input_dim), self._dtype)
        return linear_step(self.table("dynamics"), self.table("offset"), weights, self.table("noise_cov"))

    def _first_step(self) -> LinearStep:
        step = self._later_step()
        law = Gaussian(step.offset[0], step.noise_cov[0])
        if self.previous_mean is not None:
            parts = Gaussian(*(table.swapaxes(0, 1) for table in self._previous_law()))
            law = gaussian.merge(self._first_weights().T, parts)
        return linear_step(None, law.mean, step.weights[0], law.cov)

    def _draw_first_row(self, normal: Float[Array, " q"], uniform: Float[Array, ""], pick: Pick) -> Float[Array, " q"]:
        weights, draws = self._first_weights(), self._previous_law().draw(normal)
        weights, draws = pick((weights, jnp.broadcast_to(draws, weights.shape + normal.shape)))
        return draws[choose(safe_log(weights), uniform)]

    def _regressions(self, has_states: bool) -> list[Equation]:
        shares_first_row = self.previous_mean is None and not self._structure.conditioned_rows
        equations = [Equation(residual(self._later_step()), "noise_cov", rows="all" if shares_first_row else "later")]
        if self.previous_mean is not None:
            q, dtype = self.observation_dim, self._dtype
            select = jnp.eye(q, 2 * q + self.input_dim, q, dtype=dtype)
            equations.append(
                Equation(linalg.block([[select, -self.table("previous_mean")[..., None]]]), "previous_cov")
            )
        return equations
