"""How time and memory grow with the series. Peak memory is measured in a new process."""

import re
import resource
import sys
from pathlib import Path

import jax
import numpy as np

import jswitch as js
from benchmarks.timing import in_new_process, race, row

WORKS = {
    "likelihood": lambda model, y: js.log_likelihood(model, y),
    "gradient": lambda model, y: jax.value_and_grad(js.log_likelihood)(model, y),
    "smoother": lambda model, y: js.smooth(model, y).regime_probs,
}


def problem(count, steps):
    chain = js.MarkovChain(0.8 * np.eye(count) + 0.2 / count)
    levels = np.linspace(-1, 1, count)[:, None]
    model = js.SwitchingAutoregression(chain, intercept=levels, coefficients=[[[0.5]]], noise_cov=[[1.0]])
    return model, jax.device_put(np.random.default_rng(0).standard_normal((steps, 1)))


def memory(program):
    use = program.memory_analysis()
    return use.temp_size_in_bytes + use.argument_size_in_bytes + use.output_size_in_bytes


def growth(name):
    short, long = problem(4, 100_000), problem(4, 1_000_000)
    programs = [jax.jit(WORKS[name]).lower(*arguments).compile() for arguments in (long, short)]
    times = race(lambda: programs[0](*long), lambda: programs[1](*short))[0]
    work = f"{name.capitalize()}, 1,000,000 rows"
    yield row(f"{work}: time", "100,000 rows", *times)
    yield row(f"{work}: XLA's buffers", "100,000 rows", *map(memory, programs), unit="bytes")


def run():
    rows = [result for name in WORKS for result in growth(name)]
    for name in ("likelihood", "gradient"):
        work = f"{name.capitalize()}, 10,000,000 rows, K = 8: the process's peak"
        rows.append(row(work, "", in_new_process(__name__, name)[0], unit="bytes"))
    return rows


def peak_memory():
    status = Path("/proc/self/status")
    # On Linux, `getrusage` would count the parent's memory too.
    if status.exists():
        return 1024 * int(re.search(r"VmHWM:\s*(\d+)", status.read_text())[1])
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss


if __name__ == "__main__":
    assert np.isfinite(jax.tree.leaves(WORKS[sys.argv[1]](*problem(8, 10_000_000)))[0])
    print(peak_memory())
