"""Both experiment series of the Double-EM paper. The argument is the number of runs to average, 2 by default."""

import sys
import warnings

import jax
import numpy as np

import jswitch as js
from benchmarks.papers import double_em_model, double_em_start
from benchmarks.timing import publish

# The paper's table II, for the pairs (1, 1), (1, 2), (2, 1) and (2, 2).
PUBLISHED = {
    "dynamics": ["-0.01 0.98; 0.17 0.30", "-0.04 0.56; -0.01 0.74", "0.61 0.08; 0.33 0.74", "0.58 0.06; 0.17 0.84"],
    "noise_cov": ["0.55 0.09; 0.09 0.80", "0.27 0.19; 0.19 0.29", "1.15 0.02; 0.02 0.17", "0.62 0.02; 0.02 0.15"],
}
METHOD = js.DoubleEM(tolerance=0)


def experiment(truth, key):
    run = js.sample(truth, key, 10_000)
    y = run.observations

    def error(model, **options):
        return np.mean((js.smooth(model, y, **options).mean - run.states) ** 2)

    # The paper's start fits either order of the labels alike, so the true regimes settle it, between the stages.
    first = js.fit(double_em_start(), y, method=js.DoubleEM(state_iterations=1, tolerance=0), progress=False)
    probs = js.smooth(first.regime_model, y).regime_probs
    labels = np.asarray(probs.argmax(-1))
    swapped = np.mean(labels != run.regimes) > 0.5
    model = js.fit(double_em_start(swapped), y, regimes=labels, method=METHOD, progress=False).model
    errors = [
        *(error(known, regimes=run.regimes) for known in (truth, truth.to_observed(), truth.to_classical())),
        error(model, method=js.Collapse(regime_model=first.regime_model)),
        error(model.to_observed()),
        error(model.to_classical(), method=js.Collapse(regime_model=first.regime_model)),
        np.mean((labels != run.regimes) != swapped),
    ]
    order = slice(None, None, -1 if swapped else 1)
    return np.array(errors), {name: np.asarray(getattr(model, name))[order, order] for name in PUBLISHED}


def show(matrix):
    return "; ".join(" ".join(f"{entry:.2f}" for entry in line) for line in matrix)


def main(num_runs):
    settings = {f"Case {case}, Fyx = 0.3": double_em_model(case) for case in range(1, 6)}
    settings |= {f"Case {case}, Fyx = 0.1": double_em_model(case, coupling=0.1) for case in range(1, 6)}
    settings |= {f"Case 3, means ±{level}": double_em_model(3, level) for level in (0.5, 1.0, 1.5, 2.0, 2.5)}
    keys, results = jax.random.split(jax.random.key(0), num_runs), {}
    for name, truth in settings.items():
        results[name] = jax.tree.map(lambda *runs: np.mean(runs, 0), *(experiment(truth, key) for key in keys))
        print(name, results[name][0].round(3), flush=True)
    models = "pairwise", "observed", "classical"
    header = ["Setting", *(f"{source}, {model}" for source in ("True", "Learned") for model in models), "Wrong labels"]
    rows = [[name, *(f"{e:.3f}" for e in errors[:-1]), f"{errors[-1]:.1%}"] for name, (errors, _) in results.items()]
    publish("reproductions.md", "double-em", header, rows)

    truth, learned = settings["Case 3, Fyx = 0.3"], results["Case 3, Fyx = 0.3"][1]
    rows = [
        [f"`{name}{list(pair)}`", show(getattr(truth, name)[pair]), published, show(learned[name][pair])]
        for name in PUBLISHED
        for pair, published in zip(np.ndindex(2, 2), PUBLISHED[name], strict=True)
    ]
    publish("reproductions.md", "double-em-estimates", ["Parameter", "True", "Published", "jswitch"], rows)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    main(int(sys.argv[1]) if sys.argv[1:] else 2)
