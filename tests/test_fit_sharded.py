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
