"""How often the default fit finds the best known maximum, on real series that the search was not tuned on.

The best known one is the highest sound maximum of any run here: three default fits with different keys, and one with
100 restarts. With `--development`, it prints the same for the series that the search is tuned on.
"""

import sys
import warnings
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context

import jax
import numpy as np

import jswitch as js
from benchmarks import real_series
from benchmarks.timing import publish

KEYS, RESTARTS = (1, 2, 3), 100
SAME = 0.1  # in log-likelihood


def shortfalls(case):
    """How far each default fit ends under the best known maximum. One with a flaw counts only if all runs chose it."""
    jax.config.update("jax_enable_x64", False)
    warnings.simplefilter("ignore")
    fits = [js.fit(case.start(), case.y, key=jax.random.key(key), progress=False) for key in KEYS]
    longer = js.fit(case.start(), case.y, search=False, restarts=RESTARTS, key=jax.random.key(0), progress=False)
    chosen = [fit.maxima[0] for fit in (*fits, longer)]
    counted = [one for one in chosen if not one.flaw] or chosen
    best = max(one.log_likelihood for one in counted)
    found = [best - one.log_likelihood if one in counted else np.inf for one in chosen[:-1]]
    print(f"{case.name}: {best:.2f}, short by {np.round(found, 2).tolist()}", *{one.flaw for one in chosen}, flush=True)
    jax.clear_caches()
    return found


def line(kind, found):
    hits, is_flawed = found < SAME, np.isinf(found)
    return [
        kind,
        len(found),
        f"{hits.sum()} of {hits.size} ({hits.mean():.0%})",
        hits.all(1).sum(),
        f"{found[~is_flawed].max():.1f}" + f"; {is_flawed.sum()} flawed" * bool(is_flawed.any()),
    ]


def main(is_development):
    cases = real_series.development() if is_development else real_series.held_out()
    with ProcessPoolExecutor(2, get_context("spawn")) as pool:
        found = np.array(list(pool.map(shortfalls, cases)))
    kinds = np.array([case.kind for case in cases])
    rows = [line(kind, found[kinds == kind]) for kind in dict.fromkeys(kinds)] + [line("**All**", found)]
    if is_development:
        print(*rows, sep="\n")
    else:
        header = ["Kind of model", "Cases", "Fits at the best maximum", "Cases with every key there", "Worst shortfall"]
        publish("benchmarks.md", "search", header, rows)


if __name__ == "__main__":
    main("--development" in sys.argv)
