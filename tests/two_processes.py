"""One of two processes that fit a batch together. Arguments: the coordinator's port, and this process's number."""

import json
import sys

import jax
import numpy as np

import jswitch as js


def data():
    rng = np.random.default_rng(0)
    return (np.repeat(rng.integers(0, 2, (8, 6)), 10, axis=1) * 3 + rng.standard_normal((8, 60)))[..., None]


def start():
    return js.SwitchingAutoregression(js.MarkovChain([[0.7, 0.3], [0.3, 0.7]]), intercept=[[1], [2]], noise_cov=[[2]])


def results(y):
    found = [float(js.log_likelihood(start(), y).sum())]
    for method in (js.EM(), js.Gradient()):
        fit = js.fit(start(), y, method=method)
        found += [fit.log_likelihood, *np.asarray(fit.model.intercept).ravel().tolist()]
    return found


if __name__ == "__main__":
    port, process = map(int, sys.argv[1:])
    jax.config.update("jax_enable_x64", True)
    address = f"127.0.0.1:{port}"
    jax.distributed.initialize(address, 2, process, coordinator_bind_address=address, initialization_timeout=60)
    sharding = jax.NamedSharding(jax.make_mesh((2,), ("series",)), jax.P("series"))
    print(json.dumps(results(jax.make_array_from_process_local_data(sharding, np.split(data(), 2)[process]))))
