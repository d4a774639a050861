"""Work that takes hundreds of fits, beside a loop over a peer: in a new process, compiling included."""

import importlib
import sys
import tempfile
import warnings
from pathlib import Path

import numpy as np

from benchmarks.timing import agree, in_new_process, once, row

SERIES, ROWS = 1000, 250
SAMPLED = 200  # of the series, for statsmodels, whose time is then scaled up
FIRST, LAST = 200, 500


def panel(count=SERIES, rows=ROWS):
    """Each series has its own means, variances and persistence."""
    rng = np.random.default_rng(0)
    leaving, regimes = rng.uniform(0.03, 0.15, (count, 2)), np.zeros((count, rows), int)
    for t in range(1, rows):
        before = regimes[:, t - 1]
        regimes[:, t] = before ^ (rng.random(count) < leaving[np.arange(count), before])
    level, gap, spread = rng.normal(size=(count, 1)), rng.uniform(1, 3, (count, 1)), rng.uniform(1.3, 2.5, (count, 1))
    return level + gap * regimes + spread**regimes * rng.normal(size=(count, rows))


def regression(y):
    return sys.modules["statsmodels.api"].tsa.MarkovRegression(y, 2, switching_variance=True)


def each_in_jswitch(js):
    y = panel()
    fits = lambda: js.fit_each(js.SwitchingAutoregression.from_data(y[0]), y, progress=False)  # noqa: E731
    return once(lambda: [fit.log_likelihood for fit in fits()])


def each_in_statsmodels(_):
    y = panel()[:SAMPLED]
    seconds, found = once(lambda: [regression(one).fit(cov_type="none").llf for one in y])
    return seconds * SERIES / SAMPLED, found


def each_in_hmmlearn(hmm):
    """It learns the first regime's law too, so its estimates are scored with the stationary one, like the others."""
    y = panel()[..., None]
    seconds, fits = once(lambda: [hmm.GaussianHMM(2, n_iter=200, random_state=0).fit(one) for one in y])
    for fit in fits:
        leaving = fit.transmat_[[1, 0], [0, 1]]
        fit.startprob_ = leaving / leaving.sum()
    return seconds, [fit.score(one) for fit, one in zip(fits, y, strict=True)]


def backtest_in_jswitch(js):
    y = panel(1, LAST)[0]
    return once(lambda: js.backtest(js.SwitchingAutoregression.from_data(y), y, FIRST, progress=False).log_scores[:, 0])


def backtest_in_statsmodels(_):
    y = panel(1, LAST)[0]

    def score(end):
        parameters = regression(y[:end]).fit(cov_type="none").params
        return regression(y[: end + 1]).loglikeobs(parameters)[-1]

    return once(lambda: [score(end) for end in range(FIRST, LAST)])


def p_value(js, y, seed, samples):
    import jax

    fits = [js.fit(js.SwitchingAutoregression.from_data(y, count), y, progress=False) for count in (1, 2)]
    return js.likelihood_ratio_test(*fits, jax.random.key(seed), samples, progress=False).p_value


def test_in_jswitch(js):
    return once(lambda: [p_value(js, np.random.default_rng(0).normal(size=200), 0, 199)])


def level(series=300):
    """How often one regime is rejected at 5% when it is true. With 19 samples, that is when the data beats them all."""
    import jswitch as js

    warnings.simplefilter("ignore")
    rejected = [p_value(js, np.random.default_rng(seed).normal(size=200), seed, 19) <= 0.05 for seed in range(series)]
    print(f"Rejected {sum(rejected)} of {series}.")


def measure(task, side):
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "found.npy"
        return in_new_process("benchmarks.evaluation", task, side, path)[0], np.load(path)


def run():
    ours, maxima = measure("each", "jswitch")
    rows = []
    for peer in ("statsmodels", "hmmlearn"):
        theirs, found = measure("each", peer)
        lead = maxima[: len(found)] - found
        agree(np.median(lead), 0, 0.05)
        share = f"as high a maximum on {np.mean(lead >= -1e-3):.1%} of the series"
        rows.append(row("`fit_each`, 1,000 series of 250 rows", peer, ours, theirs, note=share))
    (ours, scores), (theirs, found) = (measure("backtest", side) for side in ("jswitch", "statsmodels"))
    agree(np.median(abs(scores - found)), 0, 1e-3)
    rows.append(row("`backtest`, refitted at each of 300 rows", "statsmodels", ours, theirs))
    return [*rows, row("`likelihood_ratio_test`, 199 samples of 200 rows", "", measure("test", "jswitch")[0])]


def main(task, side, path):
    import jax

    jax.config.update("jax_enable_x64", False)
    module = importlib.import_module({"statsmodels": "statsmodels.api", "hmmlearn": "hmmlearn.hmm"}.get(side, side))
    warnings.simplefilter("ignore")
    seconds, found = globals()[f"{task}_in_{side}"](module)
    np.save(path, found)
    print(seconds)


if __name__ == "__main__":
    level() if sys.argv[1:] == ["level"] else main(*sys.argv[1:])
