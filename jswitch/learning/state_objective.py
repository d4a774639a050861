"""Learning a filter or a smoother by what it will be used for: the recorded state, given y alone."""

import dataclasses
from collections.abc import Iterator
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jswitch.compiling import static
from jswitch.inference.methods.base import Method
from jswitch.learning.held_out import HELD_OUT, Squares, best_place, stretch_ends
from jswitch.learning.lagged_regression import best_regression
from jswitch.learning.methods.base import Job, Outcome, Runner, Searched, best_of
from jswitch.learning.methods.convergence import Run
from jswitch.learning.objective import Objective, Score
from jswitch.learning.surface import Surface
from jswitch.models.base import Model
from jswitch.recursions import gaussian
from jswitch.recursions.gaussian import Gaussian
from jswitch.recursions.logspace import logsumexp, safe_log
from jswitch.series.data import Series

# From the firmest to the loosest: the pull toward an anchor, and that of each pair's parameters toward their mean
# over the regime that is left. Both weigh squared distances in `ParameterMap`'s numbers, against log-likelihood.
# A weaker first pull leaves long plateaus, along which rounding decides where a run ends. A weaker second one
# leaves many maxima, which can do well on the held-out rows and badly on new ones.
_PULLS = np.array([[30, 1000], [3, 1000], [0.3, 1000], [0.3, 10]])
_ITERATIONS_TO_COMPARE = 150

Vector = Float[np.ndarray, " size"]


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class StateObjective(Objective):
    """`log p(y) + sum over t of log p(x[t] | y)`, with known regimes scored beside x. Its detail is that sum."""

    pulls: Float[np.ndarray, " 2"] = dataclasses.field(kw_only=True)
    anchor: Vector = dataclasses.field(kw_only=True)
    smooth: bool = static()

    @classmethod
    def of(cls, joint: Objective, of_y_alone: Series, inference: Method, smooth: bool) -> Self:
        series = dataclasses.replace(joint.series, gaps=of_y_alone.gaps)
        pulls, anchor = _PULLS[0].astype(series.y.dtype), np.asarray(joint.space.start)
        return cls(joint.space, series, inference, joint.num_rows, joint.penalty, smooth, pulls=pulls, anchor=anchor)

    def score(self, model: Model, series: Series, method: Method) -> Score:
        assert series.states is not None
        unlabelled = dataclasses.replace(series, regimes=None, auxiliary=None, all_labelled=False, regimes_known=False)
        found = method._posterior(model, dataclasses.replace(unlabelled, states=None), self.smooth)
        assert found.regime_cov is not None
        seen = ~jnp.isnan(series.states) & series.real_rows[:, None]
        laws = Gaussian(found.regime_mean, found.regime_cov)
        logs = safe_log(found.regime_probs) + jax.vmap(gaussian.log_density)(series.states, laws, seen)
        if series.regimes is not None:
            labels = series.regimes[:, None]
            logs = jnp.where(
                (labels < 0) | (labels == np.arange(model.num_regimes, dtype=np.int32)[None]), logs, -jnp.inf
            )
        of_states = jnp.where(series.real_rows, logsumexp(logs, 1), 0).sum()
        squares = jnp.where(seen, series.states - found.mean, 0) ** 2
        return Score(found.log_likelihood + of_states, jnp.concatenate([of_states[None], squares.sum(0)]))

    def cost(self, vector: Float[Array, " size"], model: Model) -> Float[Array, ""]:
        moves, apart = vector - self.anchor, jnp.zeros((), vector.dtype)
        for name, entry in self.space._entries().items():
            if entry.regime_axes == 2:
                by_pair = self.space._fields[name].raw(jnp, moves)
                apart += ((by_pair - by_pair.mean(0, keepdims=True)) ** 2).sum()
        return super().cost(vector, model) + self.pulls[0] * (moves**2).sum() + self.pulls[1] * apart


def by_arriving_regime(model: Model) -> Model:
    """Give each pair of regimes the parameters of staying in the second. A rare pair's own are mostly noise."""
    values = {}
    for entry in model._declared():
        if entry.regime_axes == 2 and len(set((value := np.asarray(entry.value)).shape[:2])) == 1:
            values[entry.name] = np.broadcast_to(np.einsum("kk...->k...", value), value.shape).copy()
    return model._with(values)


def _as_a_regression(objective: StateObjective) -> Vector | None:
    """The start's law for y, with the best regression on lags for its filter. `None` if the model cannot be so."""
    model, series = objective.space._model, objective.series
    if (regressing := model._fit_hints.regressing) is None or series.sharding is not None:
        return None
    plain = best_regression(series, two_sided=False, most_lags=model._structure.lags[0])
    return None if plain is None else np.asarray(objective.space.unconstrain(regressing(plain.line)))


class _Trial(NamedTuple):
    is_from_regression: bool
    pulls: Float[np.ndarray, " 2"]
    vector: Vector
    held_out_squares: Squares


def fit_states(job: Job, objective: StateObjective, run: Runner, name: str) -> Outcome:
    """Loosen the pulls in steps on the first rows, keep those that do best on the last, and then fit all rows.

    The start may hold a better filter than any regression, or a far worse one. Unless it does clearly better, the
    regression is tried as the anchor too.
    """
    series = objective.series
    lengths = np.broadcast_to(series.real_length, series.y.shape[:-2])
    training, whole = (objective.with_series(length=np.asarray(ends)) for ends in stretch_ends(series, 1))

    def judged(vector: Vector, pulls: np.ndarray, is_from_regression: bool) -> _Trial:
        squares = np.diff([Surface(part).evaluate(vector).details[1:] for part in (training, whole)], axis=0)
        return _Trial(is_from_regression, pulls, vector, squares)

    def loosen(anchor: Vector, is_from_regression: bool) -> Iterator[_Trial]:
        vector = anchor
        for pulls in _PULLS.astype(anchor.dtype):
            pulled = dataclasses.replace(training, pulls=pulls, anchor=anchor)
            vector = run([Run(pulled, vector, _ITERATIONS_TO_COMPARE)])[0].vector
            yield judged(vector, pulls, is_from_regression)

    def choose(*trials: _Trial) -> _Trial:
        return trials[best_place([trial.held_out_squares for trial in trials], HELD_OUT * lengths.sum())]

    best, plain = choose(*loosen(objective.anchor, False)), _as_a_regression(training)
    if plain is not None and choose(judged(plain, objective.pulls, True), best).is_from_regression:
        best = choose(*loosen(plain, True), best)
    anchor = _as_a_regression(whole) if best.is_from_regression else objective.anchor
    assert anchor is not None
    whole = dataclasses.replace(whole, pulls=best.pulls, anchor=anchor)
    outcome = best_of(whole, Searched(run([Run(whole, best.vector)]), []), name)
    joint = float(Surface(job.objective).evaluate(job.objective.space.unconstrain(outcome.model)).score)
    note = (
        f"The fit maximised the score of the {'smoother' if objective.smooth else 'filter'}, shrunk toward "
        f"{'a regression on y' if best.is_from_regression else 'the start'} as far as held-out rows advised. That is "
        "no likelihood, so AIC and BIC do not apply."
    )
    return outcome._replace(
        log_likelihood=joint, notes=(*outcome.notes, note), is_maximum=False, is_likelihood=False, runs=()
    )
