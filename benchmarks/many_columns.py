"""How the jobs on a hidden state grow with their rows and columns, and how much of the truth they recover.

Each is a default fit and a smoother in a new process, timed beside the job `pose`. An argument may name a folder with
`nascar.csv` and `poisson_slds.csv`, which were simulated with lindermanlab's ssm, to fit those too.
"""

import importlib
import json
import subprocess
import sys
import time
import warnings
from pathlib import Path

import numpy as np

from benchmarks import jobs
from benchmarks.report import publish

KINDS = {
    "pose": (jobs.markers, jobs.start_of_a_pose),
    "track": (jobs.oval, jobs.start_of_a_track),
    "neurons": (jobs.firing, jobs.start_of_neurons),
}
SIZES = {
    "track": [(3000, 10), (30_000, 10), (3000, 100)],
    "neurons": [(1000, 100), (10_000, 100), (1000, 1000), (100_000, 300)],
}
FILES = {"track": "nascar.csv", "neurons": "poisson_slds.csv"}


def read(path):
    table = np.genfromtxt(path, delimiter=",", names=True)
    y, x = (np.stack([table[name] for name in table.dtype.names if name[0] == letter], 1) for letter in "yx")
    return y, x, table["regime"].astype(int)


def recovered(posterior, x, regimes):
    """The share of right regimes under the best numbering, and that of the state's variance after a regression."""
    from scipy.optimize import linear_sum_assignment

    probs = np.asarray(posterior.regime_probs)
    counts = np.eye(probs.shape[1])[probs.argmax(1)].T @ np.eye(probs.shape[1])[regimes]
    errors = np.linalg.lstsq(np.c_[posterior.mean, np.ones(len(x))], x)[1]
    return counts[linear_sum_assignment(-counts)].sum() / len(x), 1 - errors.sum() / len(x) / x.var(0).sum()


def run_one(kind, source):
    js, (simulate, start) = importlib.import_module("jswitch"), KINDS[kind]
    importlib.import_module("numpyro.distributions")
    y, x, regimes = read(source) if isinstance(source, str) else simulate(np.random.default_rng(2026), *source)
    began = time.perf_counter()
    fit = js.fit(start(js, y), y)
    posterior = js.smooth(fit.model, y)
    np.asarray(posterior.mean)
    seconds = time.perf_counter() - began
    assert fit.converged
    print(json.dumps([seconds, len(fit.history) - 1, *y.shape, *recovered(posterior, x, regimes)]))


def measure(kind, source=()):
    command = [sys.executable, "-m", __spec__.name, "--one", json.dumps([kind, source])]
    found = json.loads(subprocess.run(command, check=True, capture_output=True, text=True).stdout)
    print(kind, source, found, flush=True)
    return found


def main(folder=None):
    cases = [("`pose`", "pose", ())]
    cases += [(f"`{name}`", kind, str(Path(folder) / name)) for kind, name in FILES.items()] if folder else []
    cases += [(f"`{kind}`", kind, size) for kind in SIZES for size in SIZES[kind]]
    found = [measure(kind, source) for _, kind, source in cases]
    lines = [
        [
            title,
            f"{rows:,}",
            f"{q:,}",
            f"{seconds:.0f} s",
            f"{seconds / found[0][0]:.1f}",
            str(steps),
            f"{right:.1%}",
            f"{fit:.4f}",
        ]
        for (title, *_), (seconds, steps, rows, q, right, fit) in zip(cases, found, strict=True)
    ]
    header = ["Job", "Rows", "Columns", "Time", "Over `pose`'s", "Iterations", "Right regimes", "State's R²"]
    publish("benchmarks.md", "many_columns", header, lines)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    run_one(*json.loads(sys.argv[2])) if sys.argv[1:2] == ["--one"] else main(*sys.argv[1:])
