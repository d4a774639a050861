"""Fitting by the likelihood's gradient: by L-BFGS, or through optax."""

import functools
from collections.abc import Callable, Hashable, Sequence
from typing import ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax.sharding import NamedSharding
from jaxtyping import Array, Float, PRNGKeyArray, PyTree

from jswitch.compiling import default_promotion
from jswitch.learning.methods.base import (
    FitMethod,
    Job,
    Outcome,
    Runner,
    Searched,
    best_of,
    check_stopping,
)
from jswitch.learning.methods.convergence import Result, Run, Stopping
from jswitch.learning.methods.iteration import Stepper, Visit
from jswitch.learning.methods.lbfgs import climb
from jswitch.learning.methods.progress import Progress
from jswitch.learning.objective import Objective
from jswitch.learning.search import Pace, run_searches
from jswitch.learning.surface import Batch, Metric, Surface, batches, has_curvature, in_turn
from jswitch.limits import check_count, is_key
from jswitch.recursions.scans import scan, take

_LBFGS = "L-BFGS"
# How many iterations suit a start to a guess at the regimes.
_ITERATIONS_TO_SUIT = 12
_ADAM = optax.adam(0.02)
# A rough run of L-BFGS stops once its steps gain less than this much log-likelihood; and one that suits a guess.
_ROUGH_GAIN, _GAIN_IN_SUITING = 3e-3, 5.0
# The default limits with an optax optimizer: on passes over minibatches, and on steps.
_OF_PASSES, _OF_DESCENT = Stopping(1000, 1e-6), Stopping(10_000, 1e-8)


class Gradient(FitMethod):
    """Maximise the likelihood by its gradient. Every model fits this way.

    Args:
        optimizer: Any optax optimizer; L-BFGS by default, or Adam with `batch_size`. It minimises the negative
            log-likelihood for each row, in the numbers of `ParameterMap`. Reuse the object, or a fit compiles again.
        batch_size: Step on this many series at a time. An iteration is then one pass over all of them.
        max_iterations: By default 1,000 for L-BFGS and for passes, and otherwise 10,000.
        tolerance: Stop when the log-likelihood for each row keeps gaining less. By default 1e-10 for L-BFGS, 1e-6
            for passes and otherwise 1e-8; with 0, never.
    """

    optimizer: optax.GradientTransformation | None = eqx.field(static=True, default=None)
    batch_size: int | None = eqx.field(static=True, default=None, kw_only=True)
    max_iterations: int | None = eqx.field(static=True, default=None, kw_only=True)
    tolerance: float | None = eqx.field(static=True, default=None, kw_only=True)

    def __check_init__(self) -> None:
        if self.optimizer is not None and not all(
            callable(getattr(self.optimizer, name, None)) for name in ("init", "update")
        ):
            raise TypeError(f"optimizer must be an optax optimizer such as optax.adam(0.05), not {self.optimizer!r}.")
        if self.batch_size is not None:
            check_count("batch_size", self.batch_size)
        check_stopping(self.max_iterations, self.tolerance)

    def _fit(self, job: Job) -> Outcome:
        if self._seeks_precision:
            return self._fit_each([job], None)[0]()
        run, name = self._runner_for_any_objective(job)
        suit, pace = lbfgs_runner(Stopping(), job.progress), Pace(_ITERATIONS_TO_SUIT, Stopping().max_iterations)

        def run_or_suit(runs: Sequence[Run]) -> list[Result]:
            """A few steps of L-BFGS suit a start to a guess, which an optimizer with a learning rate would not."""
            return (run if runs[0].hints is None else suit)(runs)

        (searched,) = run_searches([job._replace(search=False)], run_or_suit, pace)
        return best_of(job.objective, searched, name)._replace(has_learning_rate=True)

    def _fit_each(self, jobs: Sequence[Job], sharding: NamedSharding | None) -> list[Callable[[], Outcome]]:
        if not self._seeks_precision:
            return super()._fit_each(jobs, sharding)

        def outcome(number: int, searched: Callable[[], dict[int, Searched]]) -> Outcome:
            return best_of(jobs[number].objective, searched()[number], _LBFGS)

        def search(group: list[int], batch: Batch | None) -> dict[int, Searched]:
            stopping = self._stopping(Stopping())
            run = lbfgs_runner(stopping, jobs[0].progress, batch)
            pace = Pace(_ITERATIONS_TO_SUIT, stopping.max_iterations)
            return dict(zip(group, run_searches([jobs[n] for n in group], run, pace), strict=True))

        outcomes: dict[int, Callable[[], Outcome]] = {}
        for group, batch in batches([job.objective for job in jobs], sharding):
            searched = functools.cache(functools.partial(search, group, batch))
            outcomes |= {number: functools.partial(outcome, number, searched) for number in group}
        return [outcomes[number] for number in range(len(jobs))]

    def _finish(self, job: Job, start: Float[np.ndarray, " size"]) -> Outcome:
        """Go on from a vector, with no search."""
        run, name = self._runner_for_any_objective(job)
        return best_of(job.objective, Searched(run([Run(job.objective, start)]), []), name)

    @property
    def _seeks_precision(self) -> bool:
        return self.optimizer is None and self.batch_size is None

    def _stopping(self, default: Stopping) -> Stopping:
        tolerance = default.tolerance if self.tolerance is None else self.tolerance
        return Stopping(self.max_iterations or default.max_iterations, tolerance)

    def _runner_for_any_objective(self, job: Job) -> tuple[Runner, str]:
        series = job.objective.series
        if self.optimizer is not None:
            _check_optimizer(self.optimizer, job.objective.space.start)
        if self.batch_size is not None:
            if not series.batched or self.batch_size > len(series.y):
                raise ValueError(
                    f"batch_size is {self.batch_size}, but y has fewer series. Cut y into a batch of pieces."
                )
            if series.sharding is not None:
                raise ValueError("batch_size would move series between devices. Leave it out for a sharded batch.")
            name = "minibatch gradient"
            return job.runner(_Passes(self.optimizer or _ADAM, self.batch_size), self._stopping(_OF_PASSES), name), name
        if self.optimizer is not None:
            return job.runner(_Descent(self.optimizer), self._stopping(_OF_DESCENT), "gradient"), "gradient"
        return lbfgs_runner(self._stopping(Stopping()), job.progress), _LBFGS


def lbfgs_runner(stopping: Stopping, progress: Progress, batch: Batch | None = None) -> Runner:
    """Makes runs side by side. With a `batch`, which holds their objectives, those are evaluated together too."""

    first_metrics: dict[Objective, Metric] = {}

    def metric_of(run: Run) -> Metric:
        if run.metric is None and run.objective not in first_metrics:
            first_metrics[run.objective] = Surface(run.objective).metric(run.start)
        return first_metrics[run.objective] if run.metric is None else run.metric

    def run(runs: Sequence[Run]) -> list[Result]:
        objectives, hints = [own.objective for own in runs], [own.hints for own in runs]
        metrics = np.stack(list(map(metric_of, runs))) if has_curvature(objectives[0]) else None
        each = [stopping.of_run(own, _ROUGH_GAIN if own.hints is None else _GAIN_IN_SUITING) for own in runs]
        is_batch = batch is not None and all(objective in batch for objective in objectives)
        evaluate = (batch.together if batch is not None and is_batch else in_turn)(objectives, hints)
        starts, num_rows = np.stack([own.start for own in runs]), np.array([one.num_rows for one in objectives], float)
        return climb(evaluate, starts, each, num_rows, metrics, functools.partial(progress.advance, _LBFGS))

    return run


@default_promotion()
def _update(
    optimizer: optax.GradientTransformation, loss: Callable[[Array], Array], vector: Array, state: PyTree
) -> tuple[Array, PyTree, Array, Array]:
    value, gradient = jax.value_and_grad(loss)(vector)
    extras = {"value": value, "grad": gradient, "value_fn": loss}
    if not isinstance(optimizer, optax.GradientTransformationExtraArgs):
        optimizer = optax.with_extra_args_support(optax.GradientTransformation(optimizer.init, optimizer.update))
    try:
        move, new_state = optimizer.update(gradient, state, vector, **extras)
    except TypeError:
        # Optimizers that estimate curvature ask for the loss by another name, which a line search would refuse.
        move, new_state = optimizer.update(gradient, state, vector, **extras, obj_fn=loss)
    new_state = jax.tree.map(
        lambda new, old: new if is_key(new) else jnp.asarray(new, jnp.result_type(old)), new_state, state
    )
    return vector + move.astype(vector.dtype), new_state, value, gradient


def _check_optimizer(optimizer: optax.GradientTransformation, start: Array) -> None:
    def step(vector: Array) -> PyTree:
        return _update(optimizer, lambda vector: (vector**2).sum(), vector, optimizer.init(vector))

    try:
        with default_promotion():
            jax.eval_shape(step, start)
    except (AttributeError, TypeError, ValueError) as error:
        raise ValueError(
            f"optimizer cannot step on a plain vector, given its loss and gradient ({error}). optax.lookahead, which "
            "keeps two sets of parameters, is one such. Use another, or write the loop with ParameterMap."
        ) from error


class _Descent(Stepper):
    optimizer: optax.GradientTransformation = eqx.field(static=True)
    patience: ClassVar[int] = 100

    @property
    def _user_functions(self) -> frozenset[Hashable]:
        return frozenset([self.optimizer])

    def start(self, vector: Array, key: PRNGKeyArray | None) -> tuple:
        return vector, self.optimizer.init(vector)

    def step(self, objective: Objective, state: tuple) -> tuple[tuple, Visit]:
        vector, inner, loss, gradient = _update(self.optimizer, objective.loss, *state)
        return (vector, inner), Visit(loss, (gradient**2).sum(), jnp.isfinite(vector).all(), state[0])


class _Passes(_Descent):
    batch_size: int = eqx.field(static=True)
    patience: ClassVar[int] = 20

    @property
    def is_random(self) -> bool:
        return True

    def start(self, vector: Array, key: PRNGKeyArray | None) -> tuple[Array, PyTree, Array]:
        assert key is not None
        return vector, self.optimizer.init(vector), key

    def step(self, objective: Objective, state: tuple[Array, PyTree, Array]) -> tuple[tuple, Visit]:
        key, shuffle_key = jax.random.split(state[2])
        count = len(objective.series.y)
        # A last, short minibatch is filled from the first.
        order = jnp.resize(jax.random.permutation(shuffle_key, count), (-(-count // self.batch_size), self.batch_size))

        def descend(carry: tuple[Array, PyTree], chosen: Array) -> tuple[tuple[Array, PyTree], Array]:
            minibatch = take(objective.series, chosen)
            vector, inner, _, gradient = _update(self.optimizer, lambda v: objective.loss(v, minibatch), *carry)
            return (vector, inner), gradient

        (vector, inner), gradients = scan(descend, state[:2], order)
        # What the mean gradient has beyond its own sampling noise.
        left = (gradients.mean(0) ** 2 - 4 * gradients.var(0) / len(gradients)).sum()
        visit = Visit(objective.loss(state[0]), left, jnp.isfinite(vector).all(), state[0])
        return (vector, inner, key), visit
