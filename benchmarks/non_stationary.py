"""Table 3 of Abbassi, Derrode, Desbouvries, Petetin and Pieczynski (2014), through `AuxiliaryChain`."""

import jax
import numpy as np

import jswitch as js
from benchmarks.papers import matrices
from benchmarks.timing import publish

# The paper's tables 1 and 2. Columns: the mean of y, the variances of x and y, and the covariances a, b, c and e.
BY_AUXILIARY_AND_REGIME = [
    [0, 0.5, 1.5, 0.30, 0.6, 0.30, 0.40],
    [2, 1.5, 0.8, 0.50, 0.3, 0.30, 0.80],
    [0, 0.5, 0.8, 0.15, 0.6, 0.18, 0.25],
    [2, 0.5, 1.0, 0.30, 0.3, 0.10, 0.40],
    [0, 0.5, 1.0, 0.20, 0.6, 0.20, 0.20],
    [2, 1.0, 2.0, 0.40, 0.2, 0.00, 0.60],
]
AVERAGED = [[0, 0.5, 1.10, 0.22, 0.60, 0.23, 0.28], [2, 1.0, 1.27, 0.40, 0.27, 0.13, 0.60]]


def model_of(chain, table):
    level, var_x, var_y, a, b, c, e = np.transpose(table)
    means, covs = np.outer(level, [0, 1]), matrices(var_x, b, b, var_y)
    # The paper's d is rounded. This is the value that it rounds, which frees y from the previous x.
    lagged = matrices(a, e, c * b / var_y, c)
    dynamics = np.triu(lagged @ np.linalg.inv(covs))
    return js.ObservedSwitching(
        chain,
        dynamics=dynamics,
        offset=means - (dynamics @ means[:, None, :, None])[..., 0],
        noise_cov=covs - dynamics @ lagged.mT,
        initial_mean=means,
        initial_cov=covs,
        state_dim=1,
    )


def main():
    stay = np.array([0.95, 0.65, 0.35])
    cycle = 0.95 * np.eye(3) + 0.05 * np.roll(np.eye(3), 1, axis=1)
    chain = js.AuxiliaryChain(cycle, matrices(stay, 1 - stay, 1 - stay, stay), np.full((3, 2), 1 / 6))
    full, averaged = (
        model_of(chain, BY_AUXILIARY_AND_REGIME),
        model_of(js.MarkovChain([[0.7, 0.3], [0.3, 0.7]]), AVERAGED),
    )
    runs = jax.vmap(lambda key: js.sample(full, key, 2000))(jax.random.split(jax.random.key(0), 300))
    y = runs.observations
    blind, blind_averaged = js.filter(full, y), js.filter(averaged, y)

    def error(posterior):
        return f"{np.mean((posterior.mean - runs.states) ** 2):.3f}"

    def wrong(probs, labels):
        return f"{np.mean(probs.argmax(-1) != labels):.1%}"

    rows = [
        [
            "True model, switches known",
            "squared error",
            0.369,
            error(js.filter(full, y, regimes=runs.regimes, auxiliary=runs.auxiliary)),
        ],
        ["True model, switches unknown", "squared error", 0.623, error(blind)],
        ["True model, switches unknown", "wrong regimes", "15.8%", wrong(blind.regime_probs, runs.regimes)],
        [
            "True model, switches unknown",
            "wrong auxiliary states",
            "37.4%",
            wrong(blind.auxiliary_probs, runs.auxiliary),
        ],
        ["Averaged model, switches known", "squared error", 0.484, error(js.filter(averaged, y, regimes=runs.regimes))],
        ["Averaged model, switches unknown", "squared error", 0.663, error(blind_averaged)],
        [
            "Averaged model, switches unknown",
            "wrong regimes",
            "16.9%",
            wrong(blind_averaged.regime_probs, runs.regimes),
        ],
    ]
    publish("reproductions.md", "non-stationary", ["Filter", "Figure", "Published", "jswitch"], rows)


if __name__ == "__main__":
    main()
