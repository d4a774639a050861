"""The Kalman filter and smoother of one regime, called eagerly on NumPy data, beside dynamax and statsmodels."""

import jax
import numpy as np
from dynamax.linear_gaussian_ssm import lgssm_filter, lgssm_smoother
from dynamax.linear_gaussian_ssm.inference import make_lgssm_params
from statsmodels.tsa.statespace.kalman_smoother import SMOOTHER_STATE, SMOOTHER_STATE_COV, KalmanSmoother

import jswitch as js
from benchmarks.timing import agree, race, row

CASES = [(1, 1, 20_000), (4, 2, 10_000), (10, 30, 5000), (20, 100, 2000)]


def problem(m, q, rows):
    rng = np.random.default_rng(0)
    roots = rng.standard_normal((q, 4 * q))
    p = {
        "dynamics": 0.9 * np.linalg.qr(rng.standard_normal((m, m)))[0],
        "dynamics_cov": np.eye(m),
        "emission": rng.standard_normal((q, m)),
        "emission_cov": roots @ roots.T / q,
        "initial_mean": np.zeros(m),
        "initial_cov": np.eye(m),
    }
    return p, 2 * rng.standard_normal((rows, q))


def in_statsmodels(p, y):
    """With its default, it stops updating the covariances once they have settled."""
    (q, m), wanted = p["emission"].shape, SMOOTHER_STATE | SMOOTHER_STATE_COV
    peer = KalmanSmoother(q, m, design=p["emission"], obs_cov=p["emission_cov"], smoother_output=wanted)
    peer.bind(y)
    peer["transition"], peer["selection"], peer["state_cov"] = p["dynamics"], np.eye(m), p["dynamics_cov"]
    peer.initialize_known(p["initial_mean"], p["initial_cov"])
    return {"likelihood": peer.loglike, "smoothing": lambda: peer.smooth().smoothed_state.T}


def in_dynamax(p, y):
    names = "initial_mean", "initial_cov", "dynamics", "dynamics_cov", "emission", "emission_cov"
    params = jax.device_put(make_lgssm_params(*(p[name] for name in names)))
    likelihood = jax.jit(lambda params, y: lgssm_filter(params, y).marginal_loglik)
    smoother = jax.jit(lambda params, y: lgssm_smoother(params, y)[2:])
    return {"likelihood": lambda: likelihood(params, y), "smoothing": lambda: smoother(params, y)[1]}


def ours(p, y):
    model = js.SwitchingStateSpace(js.MarkovChain([[1.0]]), **p)
    return {"likelihood": lambda: js.log_likelihood(model, y), "smoothing": lambda: js.smooth(model, y).mean}


def cells(m, q, rows):
    p, y = problem(m, q, rows)
    others = {"dynamax": in_dynamax(p, y), "statsmodels": in_statsmodels(p, y)}
    for verb, mine in ours(p, y).items():
        (own, *times), (answer, *answers) = race(
            mine, *(calls[verb] for calls in others.values()), seconds=0.5, least=2
        )
        for theirs in answers:
            agree(answer, theirs, 1e-6)
        yield row(f"Kalman, m = {m}, q = {q}, {rows:,}", list(others)[np.argmin(times)], own, min(times), verb=verb)


def run():
    return [result for case in CASES for result in cells(*case)]


if __name__ == "__main__":
    run()
