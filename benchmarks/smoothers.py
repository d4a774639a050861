"""Every smoother of linear models, with true parameters: its distance from the optimum, its time, and its error."""

import jax
import numpy as np

import jswitch as js
from benchmarks.papers import double_em_model
from benchmarks.systems import LINEAR, extra_error
from benchmarks.timing import publish, race

ROWS, SEEDS, STEPS_OF_THE_PAPER = 800, range(8), 10_000
METHODS = {
    "`ExpectationPropagation()`": js.ExpectationPropagation(),
    "With one sweep": js.ExpectationPropagation(1),
    "`Collapse()`": js.Collapse(),
    "`Collapse(depth=4)`": js.Collapse(4),
    "`IMM()`": js.IMM(),
    "`DoubleFilter()`": js.DoubleFilter(),
    "`Particles`, 500 and 100 paths": js.Particles(jax.random.key(1), 500, num_paths=100),
}
ON_THE_PAPERS_CASES = {
    "Known regimes (exact)": lambda model, run: (model, {"regimes": run.regimes}),
    "`ExpectationPropagation()`": lambda model, run: (model, {}),
    "`Collapse()`": lambda model, run: (model, {"method": js.Collapse()}),
    "`DoubleFilter()`": lambda model, run: (model, {"method": js.DoubleFilter()}),
    '`DoubleFilter("additive")`': lambda model, run: (model, {"method": js.DoubleFilter("additive")}),
    "`to_observed()`": lambda model, run: (model.to_observed(), {}),
    "`to_classical()`, known regimes": lambda model, run: (model.to_classical(), {"regimes": run.regimes}),
}


def on_the_grid(system):
    """The model, and for each series its rows, and the optimal smoother's means and variances."""
    series = [system.simulate(seed, ROWS)[2] for seed in SEEDS]
    best = [system.optimum(y).smoothed for y in series]
    return [(system.linear_model(), y, one.mean[:, None], one.variance) for y, one in zip(series, best, strict=True)]


def beside(yardstick, models):
    cases = []
    for seed, model in enumerate(models):
        y = js.sample(model, jax.random.key(seed), ROWS).observations
        best = js.smooth(model, y, method=yardstick)
        cases.append((model, y, best.mean, np.diagonal(best.cov, 0, 1, 2)))
    return cases


def tracker():
    """A position and a speed, which is nearly constant or else pushed about."""
    return js.SwitchingStateSpace(
        js.MarkovChain([[0.97, 0.03], [0.1, 0.9]]),
        dynamics=[[1, 1], [0, 1]],
        dynamics_cov=np.multiply.outer([1e-3, 1], [[1 / 3, 1 / 2], [1 / 2, 1]]),
        emission=[[1, 0]],
        emission_cov=[[4]],
        initial_mean=[0, 0],
        initial_cov=np.eye(2),
    )


def distances():
    columns = {name: on_the_grid(system) for name, system in LINEAR.items()}
    columns["Tracker"] = beside(js.Particles(jax.random.key(0), 1000, num_paths=500), [tracker()] * 4)
    columns["Double-EM"] = beside(js.Collapse(9), [double_em_model(case) for case in range(1, 6)])

    def cell(cases, method):
        try:
            errors = [extra_error(js.smooth(model, y, method=method).mean, *best) for model, y, *best in cases]
        except ValueError:
            return "refused"
        (time,), _ = race(lambda: js.smooth(*cases[0][:2], method=method), seconds=0.3, least=1)
        return f"{np.mean(errors):,.{2 * int(np.mean(errors) < 1)}%}, {time * 1e3:,.{int(time < 0.01)}f} ms"

    rows = [[name, *(cell(cases, method) for cases in columns.values())] for name, method in METHODS.items()]
    publish("reproductions.md", "optimum", ["Smoother", *columns], rows)


def errors():
    models, rows = [double_em_model(case) for case in range(1, 6)], []
    runs = [js.sample(model, jax.random.key(0), STEPS_OF_THE_PAPER) for model in models]
    for name, prepare in ON_THE_PAPERS_CASES.items():
        rows.append([name])
        for truth, run in zip(models, runs, strict=True):
            model, options = prepare(truth, run)
            rows[-1].append(f"{np.mean((js.smooth(model, run.observations, **options).mean - run.states) ** 2):.3f}")
    publish("reproductions.md", "smoothers", ["Smoother", *(f"Case {case}" for case in range(1, 6))], rows)


if __name__ == "__main__":
    distances()
    errors()
