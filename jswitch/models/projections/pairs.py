"""Reading the arguments of a `from_moments`."""

import jax.numpy as jnp
from jaxtyping import Array

from jswitch.chains.markov import MarkovChain
from jswitch.limits import check_count
from jswitch.models.starts.table import Arguments
from jswitch.recursions import linalg, projection
from jswitch.recursions.gaussian import Gaussian, regress
from jswitch.series.arrays import Values, is_traced, to_numbers


def checked_shape(name: str, value: Values, *shape: int | None) -> Array:
    """`value` as floats. A size of `None` may be anything."""
    array = jnp.asarray(to_numbers(name, value))
    if array.ndim != len(shape) or any(want not in (None, got) for want, got in zip(shape, array.shape, strict=True)):
        wanted = ", ".join("n" if size is None else str(size) for size in shape)
        raise ValueError(f"{name} has shape {array.shape}, but must be ({wanted}). Give it all of its regime axes.")
    return array if jnp.issubdtype(array.dtype, jnp.floating) else array.astype(float)


def chain_of_pairs(pair_probs: Values) -> MarkovChain:
    probs = checked_shape("pair_probs", pair_probs, None, None)
    probs = checked_shape("pair_probs", probs, len(probs), len(probs))
    margins = probs.sum(1)
    if not is_traced(margins) and not ((probs >= 0).all() and (margins > 0).all() and abs(margins.sum() - 1) < 1e-5):
        raise ValueError(
            "pair_probs is not a joint law of two regimes. Make all its entries together sum to 1, with none negative "
            "and no row of zeros."
        )
    return MarkovChain(probs / margins[:, None], margins / margins.sum())


def from_pair_moments(
    pair_probs: Values, mean: Values, cov: Values, cross_cov: Values, state_dim: int, exact: bool
) -> tuple[MarkovChain, Arguments]:
    """The arguments of a joint model. An `exact` one has the `Cov(x[t-1], y[t])` that keeps y from reading x."""
    chain, m = chain_of_pairs(pair_probs), check_count("state_dim", state_dim, 0)
    mean = checked_shape("mean", mean, chain.num_regimes, None)
    count, size = mean.shape
    cov = checked_shape("cov", cov, count, size, size)
    cross_cov = checked_shape("cross_cov", cross_cov, count, count, size, size)
    if exact and 0 < m < size:
        cross_cov = cross_cov.at[..., :m, m:].set(linalg.matmul(regress(cov, m)[0][:, None], cross_cov[..., m:, m:]))
    step = projection.from_moments(Gaussian(mean[:, None], cov[:, None]), Gaussian(mean[None], cov[None]), cross_cov)
    if not is_traced(step) and not (linalg.is_semidefinite(cov).all() and linalg.is_semidefinite(step.noise_cov).all()):
        whose = "no exact model" if exact else "no Gaussian"
        raise ValueError(f"cov and cross_cov are the moments of {whose}. Check cov, or make cross_cov smaller.")
    if exact:
        step = step._replace(dynamics=step.dynamics.at[..., m:, :m].set(0))  # it is so already, but for rounding
    return chain, step._asdict() | {"initial_mean": mean, "initial_cov": cov, "state_dim": m}
