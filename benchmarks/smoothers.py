"""The error and time of every smoother, with true parameters, on the five cases of the Double-EM paper."""

import jax
import numpy as np

import jswitch as js
from benchmarks.papers import double_em_model
from benchmarks.timing import publish, race

STEPS = 10_000
PARTICLES = js.Particles(jax.random.key(1), 500, num_paths=100)

SMOOTHERS = {
    "Known regimes (exact)": lambda model, run: (model, {"regimes": run.regimes}),
    "`Particles`, 500 and 100 paths": lambda model, run: (model, {"method": PARTICLES}),
    "`Collapse(depth=3)`": lambda model, run: (model, {"method": js.Collapse(3)}),
    "`Collapse()`": lambda model, run: (model, {}),
    "`DoubleFilter()`": lambda model, run: (model, {"method": js.DoubleFilter()}),
    '`DoubleFilter("additive")`': lambda model, run: (model, {"method": js.DoubleFilter("additive")}),
    "`to_observed()`": lambda model, run: (model.to_observed(), {}),
    "`to_classical()`, known regimes": lambda model, run: (model.to_classical(), {"regimes": run.regimes}),
}


def main():
    models = [double_em_model(case) for case in range(1, 6)]
    runs = [js.sample(model, jax.random.key(0), STEPS) for model in models]
    rows = []
    for name, prepare in SMOOTHERS.items():
        errors = []
        for truth, run in zip(models, runs, strict=True):
            model, options = prepare(truth, run)
            errors.append(f"{np.mean((js.smooth(model, run.observations, **options).mean - run.states) ** 2):.3f}")
        (time,), _ = race(lambda m=model, r=run, o=options: js.smooth(m, r.observations, **o), seconds=0.3, least=1)
        rows.append([name, *errors, f"{time * 1e3:,.0f} ms"])
    publish("reproductions.md", "smoothers", ["Smoother", *(f"Case {case}" for case in range(1, 6)), "Time"], rows)


if __name__ == "__main__":
    main()
