"""Refit published models from natural starts, and rewrite their table in docs/reproductions.md.

    python -m benchmarks.published_fits FOLDER

Only the earthquakes ship with jswitch. That page says which files the folder must hold.
"""

import sys
from pathlib import Path

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pandas as pd
from jax.scipy.linalg import block_diag
from numpyro.distributions import constraints

import jswitch as js
from benchmarks.timing import publish

PROBABILITY, POSITIVE = constraints.unit_interval, constraints.positive


def chain_of(stay):
    return js.MarkovChain(jnp.array([[stay[0], 1 - stay[0]], [1 - stay[1], stay[1]]]))


def earthquakes(count):
    y = js.datasets.earthquakes().values
    return js.fit(js.HiddenMarkov.from_data(y, count, family=dist.Poisson), y)


def speed(folder):
    series = [rows for _, rows in pd.read_csv(folder / "speed.csv").groupby("series")]
    y, inputs = [rows[["rt", "correct"]] for rows in series], [rows.pacc.shift(fill_value=0) for rows in series]
    chain = js.InputDrivenChain([[2.0, 0], [-2, 0]], np.zeros((2, 2, 1)), initial=[0.5, 0.5])
    start = js.HiddenMarkov.from_data(
        y, family={"rt": dist.Normal, "correct": dist.Bernoulli}, chain=chain, inputs=inputs
    )
    return js.fit(start, y, inputs=inputs)


def elk(folder):
    animals = [rows for _, rows in pd.read_csv(folder / "elk.csv").groupby("id")]
    y, inputs = [rows[["step_km", "angle"]] for rows in animals], [rows.dist_water for rows in animals]
    chain = js.InputDrivenChain([[2.0, 0], [-2, 0]], np.zeros((2, 2, 1)), initial=[0.5, 0.5])
    family = {"step_km": js.distributions.ZeroInflatedGamma, "angle": dist.VonMises}
    return js.fit(js.HiddenMarkov.from_data(y, family=family, chain=chain, inputs=inputs), y, inputs=inputs)


def smi(folder):
    y = pd.read_csv(folder / "smi.csv").return_pct
    return js.fit(js.SwitchingGARCH.from_data(y, asymmetric=True, noise="student"), y)


def lam(folder):
    def build(p):
        return js.SwitchingStateSpace(
            chain_of(p["stay"]),
            dynamics=jnp.stack([p["phi"], jnp.array([1.0, 0.0])]),
            dynamics_cov=jnp.diag(jnp.array([p["sd"] ** 2, 0.0])),
            emission=[[1.0, -1.0]],
            emission_offset=p["drift"][:, None],
            emission_cov=[[0.0]],
        )

    growth = 100 * np.diff(np.log(pd.read_csv(folder / "kim1994_gnp.csv").rgnp))[:151]
    params = {"stay": [0.5, 0.9], "phi": [1.2, -0.3], "sd": 0.8, "drift": [-1, 1]}
    return js.fit(js.Parametric(build, params, {"stay": PROBABILITY, "sd": POSITIVE}), growth, burn_in=22)


def drifting_coefficients(folder):
    data = pd.read_csv(folder / "kim1993_money.csv").assign(constant=1.0)
    regressors = js.PerStep(data[["constant", "dint", "inf", "surp", "m1lag"]].to_numpy()[:, None])

    def build(p):
        return js.SwitchingStateSpace(
            chain_of(p["stay"]),
            dynamics=np.eye(5),
            dynamics_cov=jnp.diag(p["walk_sd"] ** 2),
            emission=regressors,
            emission_cov=p["sd"][:, None, None] ** 2,
            initial_mean=np.zeros(5),
            initial_cov=100 * np.eye(5),
        )

    params = {"stay": [0.9, 0.9], "sd": [0.5, 1.0], "walk_sd": [0.05] * 5}
    start = js.Parametric(build, params, {"stay": PROBABILITY, "sd": POSITIVE, "walk_sd": POSITIVE})
    return js.fit(start, data.m1, burn_in=10)


def second_order(roots):
    """The companion matrix of an AR(2) with real roots, to which the authors' program keeps its estimates."""
    return jnp.array([[roots.sum(), -roots.prod()], [1.0, 0.0]])


def factor_model(p):
    """The state is the factor and two of its lags, then each indicator's own noise and one lag."""
    of_factor = jnp.pad(second_order(p["factor_roots"]), (0, 1)).at[2, 1].set(1)
    dynamics = block_diag(of_factor, *map(second_order, p["noise_roots"]))
    noise = jnp.diag(jnp.zeros(11).at[0].set(1).at[3::2].set(p["sd"] ** 2))
    offset = p["intercept"][:, None] * np.eye(11)[0]
    emission = jnp.zeros((4, 11)).at[:, 0].set(p["loading"]).at[3, 1:3].set(p["lagged"]).at[:, 3::2].set(np.eye(4))
    # One step before row 0, each regime is at its own level, as in their program.
    chain, before = chain_of(p["stay"]), jnp.linalg.solve(np.eye(11) - dynamics, offset.T).T
    cov = jnp.linalg.solve(np.eye(121) - jnp.kron(dynamics, dynamics), noise.ravel()).reshape(11, 11)
    moved, came_from = before @ dynamics.T, chain.transition  # a chain of two regimes is its own reversal
    gaps = moved - (came_from @ moved)[:, None]
    return js.SwitchingStateSpace(
        chain,
        dynamics=dynamics,
        dynamics_offset=offset,
        dynamics_cov=noise,
        emission=emission,
        emission_cov=np.zeros((4, 4)),
        initial_mean=came_from @ moved + offset,
        initial_cov=(cov + cov.T) / 2 + jnp.einsum("kj,kja,kjb->kab", came_from, gaps, gaps),
    )


def coincident(folder):
    growth = 100 * np.log(pd.read_csv(folder / "coincident.csv")[["ip", "gmyxpq", "mtq", "lpnag"]]).diff().dropna()
    params = {
        "stay": [0.8, 0.95],
        "intercept": [-1.5, 0.3],
        "factor_roots": [0.3, 0.1],
        "noise_roots": [[0.1, -0.2]] * 4,
    }
    params |= {"loading": growth.std().to_numpy() / 2, "lagged": [0, 0], "sd": growth.std().to_numpy() / 2}
    roots = constraints.interval(-1, 1)
    limits = {"stay": PROBABILITY, "sd": POSITIVE, "factor_roots": roots, "noise_roots": roots}
    return js.fit(js.Parametric(factor_model, params, limits), growth - growth.mean(), burn_in=1)


def main(folder):
    fits = [
        ("Earthquakes, 2 Poisson regimes", "Zucchini, MacDonald and Langrock", -342.3183, earthquakes(2)),
        ("Earthquakes, 3 Poisson regimes", "The same", -329.4603, earthquakes(3)),
        ("Speed and accuracy, with a covariate", "depmixS4", -248.9722, speed(folder)),
        ("Elk steps and turns, with a covariate", "moveHMM", -1887.446, elk(folder)),
        ("SMI returns, asymmetric Student GARCH", "MSGARCH", -3350.8467, garch := smi(folder)),
        ("Lam's model of GNP", "Kim and Nelson", -178.9158, lam(folder)),
        ("Money growth with drifting coefficients", "Kim and Nelson", -106.7697, drifting_coefficients(folder)),
        ("A switching factor of four indicators", "Kim and Nelson", -1280.4266, coincident(folder)),
    ]
    rows = [
        [name, source, height, f"{fit.log_likelihood:.4f}", fit.num_parameters, "yes" if fit.exact else "no"]
        for name, source, height, fit in fits
    ]
    assert all(fit.converged for *_, fit in fits)
    publish("reproductions.md", "fits", ["Model", "Source", "Published", "jswitch", "Parameters", "Exact"], rows)

    published = {
        "omega": ([0.2071, 0.0922], [0.0488, 0.0349]),
        "alpha": ([0.0005, 0.0052], [0.0088, 0.0169]),
        "gamma": ([0.2137, 0.1516], [0.0619, 0.0381]),
        "beta": ([0.5264, 0.8716], [0.0995, 0.0354]),
        "df": ([9.2469], [1.3292]),
    }

    def cell(values, errors):
        pairs = zip(np.ravel(values), np.ravel(errors), strict=True)
        return ", ".join(
            f"{value:.4f} ({'at its bound' if np.isnan(error) else f'{error:.4f}'})" for value, error in pairs
        )

    errors = garch.standard_errors()
    rows = [
        [f"`{name}`", cell(*theirs), cell(getattr(garch.model, name), errors[name])]
        for name, theirs in published.items()
    ]
    publish("reproductions.md", "smi", ["Regimes 0 and 1", "MSGARCH", "jswitch"], rows)


if __name__ == "__main__":
    if len(sys.argv) != 2:
        sys.exit(__doc__)
    main(Path(sys.argv[1]))
