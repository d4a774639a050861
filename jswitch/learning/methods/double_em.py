"""Double-EM (Zheng, Derrode and Pieczynski): one EM finds the regimes, and a second the state's dynamics."""

import dataclasses
import itertools

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

from jswitch.chains.base import Chain
from jswitch.chains.markov import MarkovChain
from jswitch.inference.methods.base import Method
from jswitch.inference.methods.collapse import Collapse
from jswitch.inference.methods.exact import Exact
from jswitch.inference.verbs.posteriors import likelihood_of_one, posterior_of_one
from jswitch.inference.verbs.request import Request, Work
from jswitch.learning.freedom.holds import select
from jswitch.learning.freedom.parameter_map import ParameterMap
from jswitch.learning.labels import renumber
from jswitch.learning.methods.base import FitMethod, Job, Outcome, Searched, best_of, check_stopping
from jswitch.learning.methods.convergence import Run
from jswitch.learning.methods.em import EM, EM_ITERATIONS_TO_SUIT, obstacle
from jswitch.learning.search import Pace, run_searches
from jswitch.models.base import Model
from jswitch.models.pairwise import PairwiseSwitching
from jswitch.models.pairwise_chain import PairwiseChain
from jswitch.models.projections import nearest
from jswitch.models.starts.table import table_of
from jswitch.series.data import Extent, Series

_MOST_REGIMES_TO_PERMUTE = 4


class DoubleEM(FitMethod):
    """Learn a `PairwiseSwitching` from y alone.

    1. Fit a `PairwiseChain` to y, from its levels and from the size of its increments, and keep the better. Give each
       row its most probable regime, numbered to suit the starting model. This is skipped if `regimes=` is complete.
    2. With those regimes, fit `dynamics` and `noise_cov` by EM, on data centred by regime. The state keeps the starting
       model's means.
    3. Smooth with `Collapse(regime_model=fit.regime_model)` or `DoubleFilter()`, in `fit.model.to_observed()`, or in
       `fit.model.to_classical()`.

    The result is not a maximum of the likelihood, and which state it finds depends on the start. The second stage takes
    the labels as certain, so even a few wrong ones can bias it, the noise most of all: fix what is known, or fit the
    result again by `Gradient()`. `restarts` go to the first stage, and `fixed` and `tied` to the second.

    Args:
        regime_iterations: The most iterations of the first stage.
        state_iterations: The most of the second.
        tolerance: As for `EM`.
    """

    regime_iterations: int = eqx.field(static=True, default=100, kw_only=True)
    state_iterations: int = eqx.field(static=True, default=500, kw_only=True)
    tolerance: float = eqx.field(static=True, default=1e-5, kw_only=True)

    def __check_init__(self) -> None:
        check_stopping(self.regime_iterations, self.tolerance)
        check_stopping(self.state_iterations, self.tolerance)

    def _fit(self, job: Job) -> Outcome:
        objective, series = job.objective, job.objective.series
        start = _checked_start(job)
        m, means = start.state_dim, _regime_means(start)
        if series.all_labelled:
            first, probs = None, np.eye(start.num_regimes)[np.asarray(series.regimes)]
        else:
            first = self._find_regimes(job, start.num_regimes)
            probs = np.asarray(_run(first.model, series, Exact(), posterior_of_one, True).regime_probs)
        if first is not None and series.regimes is None:
            order = _best_order(start, series, probs, means)
            first, probs = first._replace(model=renumber(first.model, order)), probs[..., order]
        means[:, m:] = _observation_means(series, probs, means[:, m:])

        chain = start.chain if first is None else first.model.chain
        centred = _centre(series, probs, means[:, m:])
        second = self._find_dynamics(job, _centred_model(start, chain), centred, hold_chain=first is not None)
        dynamics = np.broadcast_to(second.model.dynamics, (len(means), len(means), *start.dynamics.shape[-2:]))
        model = PairwiseSwitching(
            second.model.chain,
            dynamics=second.model.dynamics,
            noise_cov=second.model.noise_cov,
            offset=(means - np.einsum("jkab,jb->jka", dynamics, means)).astype(dynamics.dtype),
            initial_mean=means.astype(dynamics.dtype),
            initial_cov=second.model.initial_cov,
            state_dim=m,
        )
        return second._replace(
            model=model,
            log_likelihood=float(np.sum(_run(model, series, objective.inference, likelihood_of_one))),
            all_starts=second.all_starts if first is None else first.all_starts,
            regime_model=None if first is None else first.model,
            is_maximum=False,
            runs=(),
        )

    def _find_regimes(self, job: Job, count: int) -> Outcome:
        series = job.objective.series
        table = table_of(series, count, 1)
        models = [
            PairwiseChain._from_labels(table, table.label(labels), "pmm").model() for labels in table.labellings()
        ]
        space = ParameterMap(models[0], series, variance_floor=job.constraints.variance_floor)
        job = job._replace(objective=dataclasses.replace(job.objective, space=space, inference=Exact()))
        run = EM(max_iterations=self.regime_iterations, tolerance=self.tolerance)._runner(job, "Double-EM: regimes")
        by_noise = run([Run(job.objective, np.asarray(space.unconstrain(models[1])))])
        pace = Pace(EM_ITERATIONS_TO_SUIT, self.regime_iterations)
        ends = run_searches([job._replace(search=False)], run, pace)[0].ends
        return best_of(job.objective, Searched(by_noise + ends, []), "Double-EM")

    def _find_dynamics(self, job: Job, start: PairwiseSwitching, series: Series, hold_chain: bool) -> Outcome:
        fixed = select("fixed", job.constraints.fixed, job.objective.space._model)
        fixed |= {"initial_mean": np.array(True)} | ({"chain": np.array(True)} if hold_chain else {})
        space = ParameterMap(start, series, **job.constraints._replace(fixed=fixed).keywords)
        objective = dataclasses.replace(job.objective, space=space, series=series, inference=Collapse())
        em = EM(max_iterations=self.state_iterations, tolerance=self.tolerance)
        run = em._runner(job._replace(objective=objective), "Double-EM: dynamics")
        return best_of(objective, Searched(run([Run(objective, np.asarray(space.start))]), []), "Double-EM")


def _checked_start(job: Job) -> PairwiseSwitching:
    model, series = job.objective.space._model, job.objective.series
    if not isinstance(model, PairwiseSwitching) or not isinstance(model.chain, MarkovChain) or not model.state_dim:
        raise ValueError("method DoubleEM needs a PairwiseSwitching with a state and a MarkovChain. Use method=EM().")
    if series.states is not None or series.inputs is not None:
        raise ValueError("method DoubleEM learns from y alone. With states or inputs, use method=EM().")
    if reason := obstacle(job.objective):
        raise ValueError(f"method DoubleEM has no M-step for {reason}. Use method=Gradient().")
    for argument in ("fixed", "tied"):
        if others := sorted(
            select(argument, getattr(job.constraints, argument), model).keys() - {"dynamics", "noise_cov"}
        ):
            raise ValueError(f"{argument} names {others}, but DoubleEM can hold only dynamics and noise_cov. Use EM().")
    return model


def _run(model: Model, series: Series, method: Method, work: Work, *options: bool) -> PyTree:
    extent = Extent(len(series.y) if series.batched else None, series.num_steps)
    return Request(model, series, extent, method).run(work, *options, may_be_impossible=True)


def _regime_means(model: PairwiseSwitching) -> np.ndarray:
    law, stable = nearest.stationary_moments(model, nearest.constant_step(model, "DoubleEM"))
    return np.array(np.broadcast_to(law.mean if stable else model.initial_mean, law.mean.shape), float)


def _weights(series: Series, probs: np.ndarray) -> np.ndarray:
    """Each seen value's share in each regime."""
    seen = np.asarray(series.real_rows)[..., None] & ~np.isnan(series.y)
    return (probs[..., None] * seen[..., None, :]).reshape(-1, probs.shape[-1], seen.shape[-1])


def _observation_means(series: Series, probs: np.ndarray, otherwise: np.ndarray) -> np.ndarray:
    weights, y = _weights(series, probs), np.asarray(series.y).reshape(-1, 1, series.y.shape[-1])
    counts = weights.sum(0)
    return np.where(
        counts > 0, (weights * np.where(weights > 0, y, 0)).sum(0) / np.where(counts > 0, counts, 1), otherwise
    )


def _centre(series: Series, probs: np.ndarray, means: np.ndarray) -> Series:
    labels = probs.argmax(-1).astype(np.int32)
    y = (np.asarray(series.y) - means[labels]).astype(series.y.dtype)
    return dataclasses.replace(series, y=y, regimes=jnp.asarray(labels), all_labelled=True, sharding=None)


def _centred_model(model: PairwiseSwitching, chain: Chain) -> PairwiseSwitching:
    kept = {name: getattr(model, name) for name in ("dynamics", "noise_cov", "initial_cov", "state_dim")}
    return PairwiseSwitching(chain, **kept, initial_mean=np.zeros(model.dynamics.shape[-1], model.dynamics.dtype))


def _best_order(start: PairwiseSwitching, series: Series, probs: np.ndarray, means: np.ndarray) -> np.ndarray:
    """Which found regime plays each of the start's: by the likelihood of the centred data, and by the means."""
    from scipy.optimize import linear_sum_assignment

    count, own = start.num_regimes, means[:, start.state_dim :]
    found = _observation_means(series, probs, own)
    centred = _centre(series, probs, found)
    variance = np.nanvar(np.asarray(centred.y)[np.asarray(series.real_rows)], axis=0)
    costs = (
        _weights(series, probs).sum(0) * (own[:, None] - found) ** 2 / (2 * np.where(variance > 0, variance, 1))
    ).sum(-1)
    model = _centred_model(start, MarkovChain(np.full((count, count), 1 / count, start.dynamics.dtype)))

    def fit_of(order: np.ndarray | list[int]) -> float:
        labelled = dataclasses.replace(
            centred, regimes=jnp.asarray(np.argsort(order).astype(np.int32)[centred.regimes])
        )
        return (
            float(np.sum(_run(model, labelled, Collapse(), likelihood_of_one))) - costs[np.arange(count), order].sum()
        )

    if count <= _MOST_REGIMES_TO_PERMUTE:
        return np.array(max(itertools.permutations(range(count)), key=lambda order: fit_of(list(order))))
    # Too many orders to try: start from the means, and swap two regimes for as long as that helps.
    order = linear_sum_assignment(costs)[1]
    while True:
        swaps = [np.where(order == a, b, np.where(order == b, a, order)) for a, b in itertools.combinations(order, 2)]
        if (best := max([order, *swaps], key=fit_of)) is order:
            return order
        order = best
