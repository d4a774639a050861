"""A filter is four functions of one row. Whole series, forecasts, live data and EM are written once over them."""

import abc
import dataclasses
from collections.abc import Callable
from typing import NamedTuple, NoReturn

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray, PyTree

from jswitch.chains.weights import log_labels, log_start
from jswitch.inference.simulation import Finish
from jswitch.limits import MAX_SIZE, UnsupportedError
from jswitch.models.base import Model
from jswitch.problems.regimes import log_moves
from jswitch.recursions import collapse
from jswitch.recursions.collapse import Belief, Mixture, Pair
from jswitch.recursions.gaussian import Gaussian
from jswitch.recursions.moments import Moments
from jswitch.recursions.scans import Present, history, prepend, reads_argument, take
from jswitch.recursions.trellis import Trellis
from jswitch.series.data import Series
from jswitch.series.timeline import Row, Timeline


class Needs(NamedTuple):
    """What a verb needs of a filter.

    Attributes:
        gaps: Whether rows may hold NaN, as all do in a forecast.
        states: Whether rows hold recorded states.
        observations: Whether a belief's law must end with y, so that missing values can be read from it.
    """

    gaps: bool
    states: bool = False
    observations: bool = False


class Predicted(NamedTuple):
    """The law of a row before it is seen: a mixture over the moves into it.

    Args:
        log_probs: `(K, K)`, of each move `[from, to]`; at row 0, `(1, K)`.
        law: The `Gaussian` of y given each move. With `None`, the model's own parts give that law.
    """

    log_probs: Float[Array, "#edges nodes"]
    law: Gaussian | None


class Marginals(NamedTuple):
    """What a filter or a smoother finds at each row of a series."""

    step_log_likelihoods: Float[Array, " time"]
    probs: Float[Array, "time nodes"]
    moments: Moments


class SmoothedSteps(NamedTuple):
    """Some steps given all the data, from which EM takes its sufficient statistics."""

    rows: Row
    moves: Float[Array, "#steps edges nodes"]  # the probability of each, or their sum where all steps are alike
    probs: Float[Array, "steps #edges nodes"]  # by node alone, where no density tells a node's edges apart
    means: Float[Array, "steps #edges #nodes h"] | None = None  # of the hidden values that were asked for
    cov_sums: Float[Array, "#edges nodes h h"] | None = None  # over the scored rows, weighted by `probs`
    before: Gaussian | None = None  # the last state's law on each edge, where a filter carries one
    after: Gaussian | None = None  # that of the row's own state at each node


class Expectations(NamedTuple):
    log_likelihood: Float[Array, ""]
    first: SmoothedSteps  # row 0, as a step with one edge
    statistics: PyTree  # of the later rows, with a leading axis for the blocks that they were taken in


# From the law of two neighbouring rows to that of the hidden values which EM needs.
HiddenValues = Callable[[Pair], Gaussian]
Statistics = Callable[[SmoothedSteps], PyTree]


class Filter(abc.ABC):
    """A recursion over the rows of one series, which carries a `Belief`. A `FilterMethod` builds it, under `jit`.

    `start` and `update` give the likelihood, `filter`, gradient fits and live data. `predict` gives predictions,
    forecasts, residuals and backtests. `step_back` gives `smooth`, `smooth_recent`, `impute` and EM.

    A row's density counts only where `row.scored` is true. If `needs.gaps` is, `row.y` may hold NaN, as it does on
    every row of a forecast.

    An axis of regimes has size K. With a chain that has auxiliary states, it runs over the pairs of both.

    Args:
        model: The model.
        needs: What the verb needs.
    """

    def __init__(self, model: Model, needs: Needs) -> None:
        self.model, self.needs = model, needs

    @abc.abstractmethod
    def start(self, row: Row) -> tuple[Belief, Float[Array, ""]]:
        """The belief once row 0 is seen, and that row's log-likelihood."""

    @abc.abstractmethod
    def update(self, belief: Belief, row: Row) -> tuple[Belief, Float[Array, ""], PyTree]:
        """The belief once a later row is seen, that row's log-likelihood, and any arrays that `step_back` needs."""

    def predict(self, belief: Belief | None, row: Row) -> Predicted:
        """The law of a row given the belief before it, which at row 0 is `None`. It must not read `row.y`."""
        self._refuse("predict")

    def step_back(self, later: Mixture, step: PyTree, before: Belief, after: Belief) -> tuple[Mixture, Pair | None]:
        """From the smoothed law of a row to that of the row before; and for EM, to that of both.

        `step` is what `update` kept, when it took the belief from `before` to `after`.
        """
        self._refuse("step_back")

    def log_initial(self, row: Row) -> Float[Array, " nodes"]:
        """`(K,)`, the log-probability of each regime at row 0. One that a known label rules out has `-inf`."""
        return log_start(self.model._at(row.time).chain, self._trellis, row)

    def log_moves(self, row: Row) -> Float[Array, "edges nodes"]:
        """`(K, K)`, the log-probability of each move `[from, to]` into a row. Known labels rule some out."""
        model = self.model._at(row.time)
        return log_moves(model, self._trellis, row) + log_labels(model.chain, self._trellis, row)[None]

    @property
    def _trellis(self) -> Trellis:
        return self.model._structure.trellis(MAX_SIZE)

    @property
    def _num_carried(self) -> int:
        """How many first coordinates of z a `Pair` is about."""
        structure = self.model._structure
        return structure.z_size if self.needs.observations else structure.state_size

    def _refuse(self, name: str) -> NoReturn:
        raise UnsupportedError(
            f"method cannot serve this call: its {type(self).__name__} has no {name}. Give the class one."
        )

    def _check_reads_scored(self) -> None:
        """A filter that never reads `row.scored` would score the rows that its model only conditions on."""
        model, row = self.model, self.model._blank_row()
        if self.needs.states:
            past_x = jnp.ones((model._structure.lags[1], model.state_dim), row.y.dtype)
            row = dataclasses.replace(row, x=past_x[0], past_x=past_x)
        row = model._at(row.time)._summarized(row, None, first=True)

        def log_likelihood(scored: Array) -> Array:
            first = dataclasses.replace(row, scored=scored)
            belief, log_first = self.start(first)
            return log_first + self.update(belief, first)[1]

        if not reads_argument(log_likelihood, row.scored):
            raise ValueError(
                f"model only conditions on its first {model._structure.conditioned_rows} row(s), but the method's "
                f"{type(self).__name__} would score them. Make it take a log-density of 0 where row.scored is False."
            )

    def _why_no_forecast(self) -> str | None:
        """What keeps this filter from the moments of rows ahead, if anything does."""
        return None

    def _why_no_imputation(self) -> str | None:
        """What keeps this filter from the moments of missing values, if anything does."""
        return None

    # Whole series. A subclass may override any of these with a quicker way to the same numbers.

    def _timeline(self, series: Series) -> Timeline:
        return self.model._timeline(series, self.needs.gaps)

    def _run(self, timeline: Timeline) -> tuple[Float[Array, " time"], Belief, PyTree]:
        """Each row's log-likelihood and belief, and what `update` kept of each step."""

        def advance(belief: Belief, row: Row) -> tuple[Belief, PyTree]:
            belief, *results = self.update(belief, row)
            return belief, results

        first, log_first = self.start(timeline.first_row)
        _, beliefs, (log_later, steps) = history(advance, first, timeline.later_rows, timeline.series.present)
        return *prepend((log_first, first), (log_later, beliefs)), steps

    def _log_likelihood(self, timeline: Timeline) -> Float[Array, ""]:
        return self._run(timeline)[0].sum()

    def _beliefs(self, timeline: Timeline) -> tuple[Float[Array, " time"], Belief]:
        """Each row's log-likelihood, and the belief once it is seen."""
        return self._run(timeline)[:2]

    def _last_belief(self, timeline: Timeline) -> tuple[Float[Array, ""], Belief]:
        """The log-likelihood, and the belief after the last row."""
        log_likelihoods, beliefs = self._beliefs(timeline)
        return log_likelihoods.sum(), take(beliefs, -1)

    def _smooth(self, timeline: Timeline) -> Marginals:
        log_likelihoods, beliefs, steps = self._run(timeline)
        probs, law = self._smooth_run(beliefs, steps, timeline.series.present)
        return Marginals(log_likelihoods, probs, Moments(*law))

    def _smooth_run(self, beliefs: Belief, steps: PyTree, present: Present) -> Mixture:
        """Smooth some neighbouring rows, from their beliefs and what `update` kept of the steps between them."""
        return collapse.smooth(self.step_back, beliefs, steps, present)[0]

    def _expect(self, timeline: Timeline, statistics: Statistics, hidden: HiddenValues) -> Expectations:
        """The E-step of EM."""
        return expect_by_steps_back(self.step_back, *self._run(timeline), timeline, statistics, hidden)

    # What only some filters have.

    def _best_path(self, timeline: Timeline) -> tuple[Int[Array, " time"], Bool[Array, ""]]:
        """The nodes of the most probable path, and whether any path is possible."""
        self._refuse("way to rank whole paths")

    def _draws(self, series: Series, keys: PRNGKeyArray, finish: Finish) -> tuple[PyTree, Float[Array, ""]]:
        """A result for each key, from a draw of all that is hidden; and the log-likelihood."""
        self._refuse("way to draw paths")


def expect_by_steps_back(
    step_back: collapse.StepBack,
    log_likelihoods: Float[Array, " time"],
    beliefs: Belief,
    steps: PyTree,
    timeline: Timeline,
    statistics: Statistics,
    hidden: HiddenValues,
) -> Expectations:
    """The E-step from a filter's run. Covariances are summed in the loop, since each row's would be many numbers."""

    def add(cov_sums: Array, pair: Pair | None, scored: Array) -> tuple[Array, PyTree]:
        if pair is None:
            raise UnsupportedError(
                "method cannot give the E-step of EM, since its step_back returns no Pair. Use Gradient()."
            )
        mean, cov = hidden(pair)
        return cov_sums + jnp.where(scored, pair.probs, 0)[..., None, None] * cov, (pair.probs, mean, pair.before)

    def first_sums(step: PyTree, belief: Belief) -> Array:
        pair = step_back(Mixture(belief.log_probs, belief.law), step, belief, belief)[1]
        return add(jnp.zeros((), belief.log_probs.dtype), pair, jnp.array(True))[0]

    rows, nothing = timeline.later_rows, jnp.zeros_like(jax.eval_shape(first_sums, *take((steps, beliefs), 0)))
    smoothed, cov_sums, (probs, means, before) = collapse.smooth(
        step_back, beliefs, steps, timeline.series.present, add, nothing, rows.scored
    )
    later = statistics(SmoothedSteps(rows, probs, probs, means, cov_sums, before, take(smoothed.law, slice(1, None))))
    return Expectations(
        log_likelihoods.sum(), first_row_as_step(timeline, take(smoothed, 0), hidden), take(later, None)
    )


def first_row_as_step(timeline: Timeline, smoothed: Mixture, hidden: HiddenValues) -> SmoothedSteps:
    """Row 0 as a step from a row of zeros."""
    rows, probs, zeros = timeline.rows(0, 1), smoothed.probs[None, None], jax.tree.map(jnp.zeros_like, smoothed.law)
    mean, cov = hidden(Pair(smoothed.probs, zeros, smoothed.law, zeros.cov))
    cov_sums = jnp.where(rows.scored[0], probs[0], 0)[..., None, None] * cov[None]
    return SmoothedSteps(rows, probs, probs, mean[None, None], cov_sums, after=take(smoothed.law, None))
