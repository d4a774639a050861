"""From a general linear model to a simpler one that stands close to it."""

from collections.abc import Callable

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array

from jswitch.alerts import warn
from jswitch.limits import UnsupportedError
from jswitch.models.linear import LinearModel
from jswitch.models.observed import ObservedSwitching
from jswitch.models.parts import LinearForm
from jswitch.models.projections.stationary import long_run
from jswitch.models.starts.table import Arguments
from jswitch.recursions import linalg, projection
from jswitch.recursions.gaussian import Affine, Gaussian
from jswitch.series.arrays import is_traced


@eqx.filter_jit
def constant_step(model: LinearModel, verb: str) -> Affine:
    if model.input_dim or any(entry.varies for entry in model._declared()):
        raise ValueError(
            f"{verb} needs a model with no inputs and no PerStep parameter, since its moments would change with time. "
            "Use method=DoubleFilter(), which projects step by step, or Collapse()."
        )
    if model._structure.has_gates:
        raise UnsupportedError(
            f"{verb} needs moves that ignore the state, and those of a StateDrivenChain do not. Use method=Collapse()."
        )
    step = model._part(LinearForm).step()
    return Affine(step.dynamics, step.offset, step.cov)


@eqx.filter_jit
def stationary_moments(model: LinearModel, step: Affine) -> tuple[Gaussian, Array]:
    """The long-run mean and covariance of z given each label, and whether they exist."""
    return long_run(model.chain, model._structure.num_labels, step)


def project(model: LinearModel, verb: str, nearest: Callable[[Gaussian, Affine], Affine]) -> Arguments:
    """The arguments of the joint model whose step `nearest` makes from the stationary moments."""
    step = constant_step(model, verb)
    laws, stable = stationary_moments(model, step)
    if not is_traced(stable) and not stable:
        raise ValueError(f"{verb} matches stationary moments, and these dynamics have none. Use method=Collapse().")
    step = nearest(Gaussian(laws.mean[:, None], laws.cov[:, None]), step)
    return joint_arguments(model, step._replace(offset=jnp.where(stable, step.offset, jnp.nan)))


@eqx.filter_jit
def joint_arguments(model: LinearModel, step: Affine) -> Arguments:
    start, count = model._part(LinearForm).initial(), model._structure.num_labels
    return {
        **{name: jnp.broadcast_to(table, (count, count, *table.shape[2:])) for name, table in step._asdict().items()},
        "initial_mean": jnp.broadcast_to(start.offset, (count, *start.offset.shape[1:])),
        "initial_cov": jnp.broadcast_to(linalg.symmetric(start.cov), (count, *start.cov.shape[1:])),
        "state_dim": model.state_dim,
    }


def observed_by_moments(model: LinearModel) -> ObservedSwitching:
    def nearest(before: Gaussian, step: Affine) -> Affine:
        step, kept = projection.nearest_exact(before, step, model.state_dim)
        if not is_traced(kept) and not kept.all():
            pairs = jnp.argwhere(~kept).tolist()
            warn(
                f"to_observed: no Gaussian has the matched moments for the regime pairs {pairs}. "
                "There the new model keeps the law of x given y and the past, in place of its moments."
            )
        return step

    return ObservedSwitching(model.chain, **project(model, "to_observed", nearest))
