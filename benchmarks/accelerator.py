"""jswitch alone, in float32, on whatever JAX's default device is: `python -m benchmarks.accelerator`."""

import jax
import numpy as np

import jswitch as js
from benchmarks.timing import agree, race, row


def main():
    jax.config.update("jax_enable_x64", False)
    print(f"JAX {jax.__version__} on {jax.devices()[0].device_kind}; seconds a call")
    model = js.ObservedSwitching(
        js.MarkovChain(0.8 * np.eye(4) + 0.05),
        dynamics=[[0.8, 0.1], [0.0, 0.5]],
        offset=np.outer(np.arange(4), [0.1, 1]),
        noise_cov=[[1.0, 0.5], [0.5, 1.0]],
        initial_mean=np.zeros(2),
        initial_cov=np.eye(2),
        state_dim=1,
    )
    works = {
        "gradient": lambda model, y, method: (
            jax.grad(lambda m: js.log_likelihood(m, y, method=method).mean())(model).offset
        ),
        "smoother": lambda model, y, method: js.smooth(model, y, method=method).mean,
    }
    for shape in ((1000, 1), (100_000, 1), (1000, 500, 1)):
        y = 1 + 2 * jax.random.normal(jax.random.key(0), shape)
        for name, work in works.items():
            compiled = jax.jit(work)
            methods = [js.Exact(parallel=parallel, allow_gaps=False) for parallel in (True, False)]
            times, results = race(*(lambda m=method, f=compiled, y=y: f(model, y, m) for method in methods))
            agree(*(result / abs(results[1]).max() for result in results), 2e-3)
            row(f"{name}, y of shape {shape}, parallel", "sequential", *times)


if __name__ == "__main__":
    main()
