import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, PRNGKeyArray
from numpyro.distributions import Distribution, constraints
from numpyro.distributions.util import promote_shapes

from jswitch.compiling import default_promotion
from jswitch.recursions.logspace import safe_log
from jswitch.recursions.special import gamma_log_density


class ZeroInflatedGamma(Distribution):
    """A mass at zero, and otherwise a gamma law: for step lengths, rainfall or claims.

    Args:
        gate: The probability of zero.
        concentration: The gamma law's shape, which is `(mean / sd) ** 2`.
        rate: Its rate, which is `mean / sd ** 2`.

    Example:
        >>> float(js.distributions.ZeroInflatedGamma(0.25, 4.0, 2.0).mean)
        1.5
    """

    arg_constraints = {  # noqa: RUF012 (as NumPyro declares it)
        "gate": constraints.unit_interval,
        "concentration": constraints.positive,
        "rate": constraints.positive,
    }
    support = constraints.nonnegative

    def __init__(
        self, gate: ArrayLike, concentration: ArrayLike, rate: ArrayLike, *, validate_args: bool | None = None
    ) -> None:
        self.gate, self.concentration, self.rate = promote_shapes(gate, concentration, rate)
        shape = lax.broadcast_shapes(*map(jnp.shape, (gate, concentration, rate)))
        super().__init__(shape, validate_args=validate_args)

    @default_promotion()
    def sample(self, key: PRNGKeyArray | None, sample_shape: tuple[int, ...] = ()) -> Array:
        assert key is not None
        (gate_key, size_key), shape = jax.random.split(key), sample_shape + self.batch_shape
        sizes = jax.random.gamma(size_key, self.concentration, shape) / self.rate
        return jnp.where(jax.random.bernoulli(gate_key, self.gate, shape), 0, sizes)

    @default_promotion()
    def log_prob(self, value: ArrayLike, intermediates: object = None) -> Array:
        value, gate, concentration, rate = (
            jnp.asarray(a) * 1.0 for a in (value, self.gate, self.concentration, self.rate)
        )
        positive = gamma_log_density(jnp.where(value <= 0, 1.0, value), concentration, rate)
        return jnp.select([value < 0, value == 0], [-jnp.inf, safe_log(gate)], safe_log(1 - gate) + positive)

    @default_promotion()
    def cdf(self, value: ArrayLike) -> Array:
        positive = jax.scipy.special.gammainc(self.concentration, self.rate * jnp.maximum(value, 0))
        return jnp.where(jnp.asarray(value) < 0, 0, self.gate + (1 - self.gate) * positive)

    @property
    def mean(self) -> Array:
        return jnp.asarray((1 - self.gate) * self.concentration / self.rate)

    @property
    def variance(self) -> Array:
        return jnp.asarray((1 - self.gate) * self.concentration * (1 + self.gate * self.concentration) / self.rate**2)
