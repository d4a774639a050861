"""Every verb on a covering sample of sizes, called eagerly on NumPy data, beside the fastest peer.

Arguments pick cells: numbers for the cases, and names for the verbs.
"""

import ctypes
import shutil
import subprocess
import sys
import tempfile
import warnings
from pathlib import Path
from typing import NamedTuple

import jax
import numpy as np

import jswitch as js
from benchmarks import peers
from benchmarks.timing import agree, once, race, row

VERBS = "likelihood", "gradient", "smoothing", "decoding", "paths", "EM"
ITERATIONS = 10


class Case(NamedTuple):
    count: int
    q: int
    order: int
    chain: str
    shape: tuple[int, ...]

    def __str__(self):
        rows = " × ".join(f"{size:,}" for size in self.shape)  # noqa: RUF001
        return f"K = {self.count}, q = {self.q}, order {self.order}, {self.chain}, {rows}"


CASES = [
    Case(2, 1, 0, "dense", (100_000,)),
    Case(2, 1, 3, "dense", (1000, 100)),
    Case(2, 50, 3, "dense", (10_000,)),
    Case(4, 1, 0, "dense", (100_000,)),
    Case(4, 1, 3, "banded", (100_000,)),
    Case(4, 10, 0, "left to right", (500, 100)),
    Case(16, 1, 0, "left to right", (50_000,)),
    Case(16, 10, 3, "dense", (20_000,)),
    Case(16, 50, 0, "banded", (50, 200)),
    Case(64, 1, 3, "banded", (100, 200)),
    Case(64, 10, 0, "dense", (10_000,)),
    Case(256, 1, 0, "dense", (4000,)),
    Case(256, 10, 0, "left to right", (10_000,)),
]


def parameters(case):
    rng, count, q = np.random.default_rng(case.count), case.count, case.q
    initial, weights = np.full(count, 1 / count), rng.dirichlet(np.full(count, 5), count)
    if case.chain == "left to right":
        leaving = count / case.shape[-1]
        transition = (1 - leaving) * np.eye(count) + leaving * np.eye(count, k=1)
        transition[-1, -1], initial = 1, np.eye(count)[0]
    else:
        weights *= abs(np.subtract.outer(range(count), range(count))) <= (2 if case.chain == "banded" else count)
        transition = 0.8 * np.eye(count) + 0.2 * weights / weights.sum(1, keepdims=True)
    slopes = 0.4 * rng.standard_normal((count, q, case.order * q)) / max(case.order * q**0.5, 1)
    roots = rng.standard_normal((count, q, 4 * q))
    return {
        "initial": initial,
        "transition": transition,
        "weights": np.concatenate([slopes, rng.standard_normal((count, q, 1)) / q**0.25], 2),
        "cov": roots @ roots.mT / (8 * q) + np.eye(q) / 2,
    }


def model_of(p, order):
    count, q, _ = p["weights"].shape
    return js.SwitchingAutoregression(
        js.MarkovChain(p["transition"], p["initial"]),
        coefficients=p["weights"][..., :-1].reshape(count, q, order, q).swapaxes(1, 2) if order else None,
        intercept=p["weights"][..., -1],
        noise_cov=p["cov"],
    )


def simulate(case, p):
    rng, roots = np.random.default_rng(0), np.linalg.cholesky(p["cov"])
    *batch, rows = case.shape
    y = rng.standard_normal((int(np.prod(batch)), rows, case.q))
    regimes, uniforms = np.zeros(y.shape[:2], int), rng.random(y.shape[:2])
    probs, cumulative = p["initial"].cumsum(), p["transition"].cumsum(1)
    for t in range(rows):
        regimes[:, t] = k = np.minimum((probs < uniforms[:, t, None]).sum(-1), case.count - 1)
        probs = cumulative[k]
        if t >= case.order:
            x = np.concatenate([y[:, t - case.order : t][:, ::-1].reshape(len(y), -1), np.ones((len(y), 1))], 1)
            y[:, t] = (p["weights"][k] @ x[..., None] + roots[k] @ y[:, t, :, None])[..., 0]
    return y.reshape(*case.shape, case.q)


def ours(case, p, y):
    model, key = model_of(p, case.order), jax.random.key(0)
    # The last iteration only evaluates the result, at the cost of a whole one.
    method = js.EM(max_iterations=ITERATIONS - 1, tolerance=0)
    gradient = jax.jit(
        jax.value_and_grad(lambda p, y: js.log_likelihood(model_of(p, case.order), y, method=NO_GAPS).sum())
    )
    on_device = jax.device_put(p)
    return {
        "likelihood": lambda: js.log_likelihood(model, y),
        "gradient": lambda: gradient(on_device, y),
        "smoothing": lambda: js.smooth(model, y).regime_probs,
        "decoding": lambda: js.decode(model, y),
        "paths": lambda: js.sample_posterior(model, key, y, 1).regimes,
        "EM": lambda: js.fit(model, y, method=method, fixed="initial", progress=False).history,
    }


NO_GAPS = js.Exact(allow_gaps=False)


def check(verb, mine, theirs):
    if verb == "likelihood":
        agree(np.sum(mine), theirs, 1e-5)
    elif verb == "gradient":
        # dynamax's gradient is NaN in places if the chain has zeros.
        agree(mine[0], theirs[0])
        is_known = np.isfinite(theirs[1]["weights"])
        agree(mine[1]["weights"][is_known], theirs[1]["weights"][is_known], 1e-5)
    elif verb == "smoothing":
        # dynamax drops a regime whose predicted probability is under 1e-8.
        assert np.abs(np.asarray(mine)[..., -np.shape(theirs)[-2] :, :] - theirs).mean() < 1e-4
    elif verb == "decoding":
        assert np.mean(np.asarray(mine) != np.asarray(theirs)) < 1e-3
    elif verb == "paths":
        switches = [np.mean(np.diff(np.asarray(path)) != 0) for path in (mine, theirs)]
        assert abs(switches[0] - switches[1]) < 0.04
    else:
        agree(mine[:3], theirs[:3], 1e-4)


def cells(case, verbs):
    p = parameters(case)
    y, on_device = simulate(case, p), jax.device_put(p)
    others = {
        "deeptime": (peers.deeptime(ITERATIONS), p),
        "dynamax": (peers.dynamax(ITERATIONS), on_device),
        "hmmlearn": (peers.hmmlearn(ITERATIONS), p),
    }
    if case.q == 1 and case.count <= 4 and len(case.shape) == 1:
        others["statsmodels"] = peers.statsmodels(p, y), p
    mine = ours(case, p, y)
    for verb in verbs:
        calls = {name: lambda f=fs[verb], p=own: f(p, y) for name, (fs, own) in others.items() if verb in fs}
        name = fastest(verb, calls, jax.block_until_ready(mine[verb]()))
        if name is None:
            yield row(str(case), "", once(mine[verb])[0] / (ITERATIONS if verb == "EM" else 1), verb=verb)
            continue
        times = race(mine[verb], calls[name], seconds=0.5, least=2, warm=True)[0]
        yield row(str(case), name, *(time / (ITERATIONS if verb == "EM" else 1) for time in times), verb=verb)
    jax.clear_caches()


def fastest(verb, calls, answer):
    """Of the peers that give the same answer, if any does."""
    times = {}
    for name, call in calls.items():
        try:
            time, theirs = once(call)
            check(verb, answer, theirs)
            times[name] = once(call)[0] if name == "dynamax" else time
        except (AssertionError, ValueError) as error:
            print(f"{name} fails at {verb}: {' '.join(str(error).split())[:100]}")
    return min(times, key=times.get, default=None)


def beside_c(case):
    p = parameters(case)
    y = simulate(case, p)
    with tempfile.TemporaryDirectory() as folder:
        source, library = Path(__file__).with_name("forward.c"), Path(folder) / "forward.so"
        flags = "-O3", "-march=native", "-shared", "-fPIC", f"-DK={case.count}"
        subprocess.run(["cc", *flags, source, "-o", library, "-lm"], check=True)
        loop = ctypes.CDLL(str(library)).log_likelihood
    loop.restype = ctypes.c_double
    arrays = [np.ascontiguousarray(a) for a in (y, p["initial"], p["transition"], p["weights"], p["cov"])]
    pointers = [array.ctypes.data_as(ctypes.c_void_p) for array in arrays]
    times, results = race(ours(case, p, y)["likelihood"], lambda: loop(ctypes.c_long(len(y)), *pointers))
    agree(*results)
    return row(f"Likelihood, K = {case.count}, 100,000 rows", "a plain C loop", *times)


def run(cases=CASES, verbs=VERBS):
    with warnings.catch_warnings(action="ignore"):
        rows = [result for case in cases for result in cells(case, verbs)]
    return rows + [beside_c(case) for case in (CASES[0], CASES[3]) if case in cases and shutil.which("cc")]


if __name__ == "__main__":
    picked = [CASES[int(word)] for word in sys.argv[1:] if word.isdigit()]
    run(picked or CASES, [verb for verb in VERBS if verb in sys.argv] or VERBS)
