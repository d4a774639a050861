import json
import os
import re
import socket
import subprocess
import sys

import equinox as eqx
import jax
import numpy as np
import pytest
import two_processes

import jswitch as js


@pytest.fixture(scope="module")
def alone():
    return two_processes.results(two_processes.data())


@pytest.mark.slow
def test_four_devices_agree_with_one_and_exchange_only_small_sums(alone):
    mesh = jax.make_mesh((4,), ("series",), (jax.sharding.AxisType.Auto,))
    y = jax.device_put(two_processes.data(), jax.NamedSharding(mesh, jax.P("series")))
    np.testing.assert_allclose(two_processes.results(y), alone, rtol=1e-7)

    objective = js.fit(two_processes.start(), y)._findings.objective
    arrays, rest = eqx.partition(objective, eqx.is_array)
    gradient = jax.jit(lambda arrays, vector: jax.value_and_grad(eqx.combine(arrays, rest).loss)(vector))
    program = gradient.lower(arrays, objective.space.start).compile().as_text()
    assert not re.search(r" (all-gather|all-to-all|collective-permute)(-start)?\(", program)
    sums = re.findall(r"= (.*) all-reduce(?:-start)?\(", program)
    assert sums and not any("60" in shapes or "59" in shapes for shapes in sums)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The fit reached its limit")
@pytest.mark.parametrize("axis_type", [jax.sharding.AxisType.Auto, jax.sharding.AxisType.Explicit])
def test_em_for_counts_and_gates_agrees_on_four_devices_and_in_the_other_precision(float32, axis_type):
    rng = np.random.default_rng(0)
    y = rng.poisson(np.exp(np.cumsum(rng.normal(0, 0.2, (8, 30, 1)), 1) * rng.normal(size=5))).astype(np.float32)
    start = js.SwitchingStateSpace.from_data(y, 2, family="Poisson", chain=js.StateDrivenChain)
    spread = jax.device_put(y, jax.NamedSharding(jax.make_mesh((4,), ("series",), (axis_type,)), jax.P("series")))
    # So small a fit runs in float64, unless its data is spread over devices.
    alone, together = (js.fit(start, own, method=js.EM(max_iterations=3), search=False) for own in (y, spread))
    np.testing.assert_allclose(together.history, alone.history, atol=0.01)


@pytest.mark.slow
def test_two_processes_agree_with_one(alone):
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    environment = {name: value for name, value in os.environ.items() if not name.lower().endswith("_proxy")}
    environment["JAX_DISABLE_MOST_OPTIMIZATIONS"] = "1"
    command = [sys.executable, two_processes.__file__, str(port)]
    workers = [
        subprocess.Popen([*command, str(i)], stdout=subprocess.PIPE, text=True, env=environment) for i in range(2)
    ]
    try:
        outputs = [worker.communicate(timeout=240)[0] for worker in workers]
    finally:
        for worker in workers:
            worker.kill()
    assert [worker.returncode for worker in workers] == [0, 0]
    for output in outputs:
        np.testing.assert_allclose(json.loads(output.splitlines()[-1]), alone, rtol=1e-7)
