"""Speed beside other libraries, and reproductions of published results. Everything here runs in float64."""

import jax

jax.config.update("jax_enable_x64", True)
