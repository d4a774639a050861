"""Nonlinear filters. Name any of `accuracy`, `counts_and_gates`, `turns` and `speed`; by default it runs them all."""

import sys
import warnings

import jax
import jax.numpy as jnp
import numpy as np

import jswitch as js
from benchmarks import volatility
from benchmarks.timing import agree, in_new_process, once, publish, race

STEP, SENSOR_VARIANCE = 0.1, 0.05
# The noise of the state (east, north, their speeds, turn rate): going straight, and turning.
NOISES = np.zeros((2, 5, 5))
NOISES[0, :4, :4] = 0.01 * np.kron([[STEP**3 / 3, STEP**2 / 2], [STEP**2 / 2, STEP]], np.eye(2))
NOISES[:, 4, 4] = 1e-9, 0.15 * STEP
START, START_COV = np.array([0.0, 0, 1, 0, 0]), np.diag([0.1, 0.1, 0.1, 0.1, 1])
MOVES, FIRST = np.array([[0.9, 0.1], [0.1, 0.9]]), np.array([0.95, 0.05])
PUBLISHED = {"Extended": ("0.0179", "0.0039"), "Unscented": ("0.0155", "0.0036")}


def accuracy():
    from benchmarks.systems import NONLINEAR, nonlinear_model

    methods = {
        f"`{rule.__name__}()`": js.ExpectationPropagation(moments=rule()) for rule in (js.Quadrature, js.Extended)
    }
    methods["`Quadrature()`, Kim's smoother"] = js.Collapse()
    methods["`Particles`, 1,000 and 300 paths"] = js.Particles(jax.random.key(0), 1000, num_paths=300)
    rows = [[name] for name in methods]
    for system, emission in NONLINEAR.values():
        for row, cell in zip(
            rows, beside_the_grid(system, nonlinear_model(system, emission), methods.values()), strict=True
        ):
            row.append(cell)
    publish("reproductions.md", "nonlinear", ["Method", *NONLINEAR], rows)


def counts_and_gates():
    from benchmarks.systems import counts_and_gates

    rows = [[name, *beside_the_grid(system, model, [None])] for name, (system, model) in counts_and_gates().items()]
    publish("reproductions.md", "counts_and_gates", ["System", "The default methods"], rows)


def beside_the_grid(system, model, methods):
    """A cell of a table for each method."""
    from benchmarks.systems import extra_error

    series = [system.simulate(seed, 800)[2] for seed in range(4)]
    optima = [system.optimum(y, 600) for y in series]
    for method in methods:
        errors = []
        for y, best in zip(series, optima, strict=True):
            found = js.filter(model, y, method=method), js.smooth(model, y, method=method)
            extra = [extra_error(a.mean[:, 0], b.mean, b.variance) for a, b in zip(found, best[1:], strict=True)]
            errors.append([abs(found[0].log_likelihood - best.log_likelihood), *extra])
        yield "{:.2f}; {:.2%}, {:.2%}".format(*np.mean(errors, 0))


def turned(xp, state, rate):
    """The state after one step along an arc. `sinc` keeps it defined at a rate of zero."""
    angle = rate * STEP
    along, across = STEP * xp.sinc(angle / np.pi), STEP * xp.sin(angle / 2) * xp.sinc(angle / (2 * np.pi))
    east, north, *speeds = state[:4]
    moved = east + along * speeds[0] - across * speeds[1], north + across * speeds[0] + along * speeds[1]
    cos, sin = xp.cos(angle), xp.sin(angle)
    return xp.array([*moved, cos * speeds[0] - sin * speeds[1], sin * speeds[0] + cos * speeds[1], rate])


def turning_model():
    def dynamics(params, step):
        return turned(jnp, step.state, step.regime * step.state[4]), jnp.asarray(NOISES)[step.regime]

    return js.NonlinearSwitching(
        js.MarkovChain(MOVES, FIRST),
        {},
        initial=lambda params, step: (START, START_COV),
        dynamics=dynamics,
        emission=lambda params, step: (step.state[:2], SENSOR_VARIANCE * jnp.eye(2)),
    )


def turning_runs(count, laps=1):
    """The positions; and their measurements, after a row of NaN, since the toolbox predicts before it first updates."""
    states = [START]
    for rate in np.tile(np.repeat([0, 1, 0, -1, 0], [40, 50, 20, 50, 40]), laps)[1:]:
        states.append(turned(np, states[-1], rate))
    positions = np.array(states)[:, :2]
    y = positions + SENSOR_VARIANCE**0.5 * np.random.default_rng(0).normal(size=(count, *positions.shape))
    return positions, np.pad(y, [(0, 0), (1, 0), (0, 0)], constant_values=np.nan)


def turns():
    (positions, y), model, rows = turning_runs(100), turning_model(), []

    def error(verb, method):
        return f"{np.mean((verb(model, y, method=method).mean[:, 1:, :2] - positions) ** 2):.4f}"

    for name, (of_filter, of_smoother) in PUBLISHED.items():
        imm, default = (kind(moments=getattr(js, name)()) for kind in (js.IMM, js.ExpectationPropagation))
        smoothed = error(js.smooth, imm), error(js.smooth, default)
        rows.append([f"`{name}()`", of_filter, error(js.filter, imm), of_smoother, *smoothed])
    header = ["Rule", "Published filter", "`IMM`", "Published smoother", "`IMM`", "`ExpectationPropagation`"]
    publish("reproductions.md", "turns", header, rows)


def filterpy_imm(y):
    from filterpy.kalman import IMMEstimator, MerweScaledSigmaPoints, UnscentedKalmanFilter

    class Redrawing(UnscentedKalmanFilter):
        """Its own sigma points leave out the state's noise, and would give another answer."""

        def update(self, z):
            self.sigmas_f = self.points_fn.sigma_points(self.x, self.P)
            super().update(z)

    filters = []
    for regime, noise in enumerate(NOISES):
        points, dynamics = MerweScaledSigmaPoints(5, 1, 0, 0), lambda x, _, k=regime: turned(np, x, k * x[4])
        filters.append(one := Redrawing(5, 2, STEP, lambda x: x[:2], dynamics, points))
        one.x, one.P, one.Q, one.R = START.copy(), START_COV.copy(), noise, SENSOR_VARIANCE * np.eye(2)
    imm = IMMEstimator(filters, FIRST, MOVES)
    for row in y[1:]:
        imm.predict()
        imm.update(row)
    return imm.x


def first_fit(name, num_regimes):
    """Print its seconds, in float32 as a user has it."""
    y = volatility.simulate(0, 1000, 0.97)[1]
    jax.config.update("jax_enable_x64", False)
    print(once(lambda: js.fit(getattr(js, name).from_data(y, int(num_regimes)), y, progress=False).log_likelihood)[0])


def speed():
    model, y, method = turning_model(), turning_runs(1, laps=10)[1][0], js.IMM(moments=js.Unscented())

    def row_by_row():
        live = js.start_filter(model, method=method)
        for row in y:
            live, now = js.update_filter(model, live, row)
        return now.mean

    times, means = race(lambda: js.filter(model, y, method=method).mean[-1], row_by_row, lambda: filterpy_imm(y))
    agree(means[:2], [means[2]] * 2, 1e-6)
    rows = [
        ["Unscented IMM, 2,000 rows", times[0], "filterpy", times[2]],
        ["The same, one row at a time", times[1], "filterpy", times[2]],
    ]

    returns, model, count = volatility.simulate(0, 2000, 0.95)[1], volatility.model_of(0.95), 125
    best = volatility.optimal(returns, 0.95)
    own = np.mean((js.filter(model, returns).mean - best) ** 2)
    while np.mean((volatility.bootstrap(returns, 0.95, count) - best) ** 2) > own:
        count *= 2
    times, _ = race(lambda: js.filter(model, returns).mean, lambda: volatility.bootstrap(returns, 0.95, count))
    rows.append(["Volatility filter, 2,000 rows", times[0], f"a bootstrap filter of {count:,} particles", times[1]])

    for count in (1, 2):
        ours, theirs = (
            min(in_new_process("benchmarks.nonlinear", "first_fit", name, count)[0] for _ in range(2))
            for name in ("StochasticVolatility", "SwitchingGARCH")
        )
        work = f"First fit of volatility to 1,000 returns, {count} regime{'s' * (count > 1)}"
        rows.append([work, ours, "`SwitchingGARCH`", theirs])

    def shown(work, ours, peer, theirs):
        ratio = f"{theirs / ours:.{2 if theirs < ours else int(theirs < 10 * ours)}f}x"
        return [
            work,
            f"{ours:.2f} s" if ours > 1 else f"{1e3 * ours:.3g} ms",
            peer,
            ratio if theirs > ours else f"**{ratio}**",
        ]

    publish("benchmarks.md", "nonlinear", ["Work", "jswitch", "Peer", "Ratio"], [shown(*row) for row in rows])


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    if sys.argv[1:2] == ["first_fit"]:
        first_fit(*sys.argv[2:])
    else:
        parts = {part.__name__: part for part in (accuracy, counts_and_gates, turns, speed)}
        for name in sys.argv[1:] or parts:
            parts[name]()
