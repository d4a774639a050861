"""From a model and a series to a posterior, in one call."""

import os
import warnings
from collections.abc import Mapping
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import jax
import numpy as np
import numpyro
from jaxtyping import PRNGKeyArray
from numpyro.distributions import Distribution
from numpyro.infer import MCMC, NUTS
from numpyro.infer.util import unconstrain_fn
from tqdm.auto import tqdm

from jswitch.distributions import reports
from jswitch.distributions.draws import Draws
from jswitch.distributions.prior import Prior
from jswitch.distributions.switching import Switching
from jswitch.inference.method import Method
from jswitch.learning.freedom import Selection
from jswitch.limits import check_count, check_key
from jswitch.models.base import Model
from jswitch.series.arrays import is_pandas
from jswitch.series.frames import column_names
from jswitch.series.reading import read

_MAX_R_HAT = 1.05
_RECORDS = ("diverging", "energy", "potential_energy", "num_steps", "accept_prob")


def sample_parameters(
    model: Model,
    key: PRNGKeyArray,
    y: Any,
    num_samples: int = 1000,
    *,
    inputs: Any = None,
    regimes: Any = None,
    auxiliary: Any = None,
    states: Any = None,
    lengths: Any = None,
    method: Method | None = None,
    priors: Mapping[str, Distribution] | None = None,
    fixed: Selection = (),
    order_by: str | None = "auto",
    num_warmup: int = 500,
    num_chains: int = 4,
    target_accept_prob: float = 0.8,
    progress: bool = False,
) -> Draws:
    """Draw a model's parameters from their posterior, by NUTS under a `Prior`. The series of a batch share them.

    It warns of divergences, and of a split R-hat over 1.05. Data arguments are as in `js.log_likelihood`, and
    `priors`, `fixed` and `order_by` as in `Prior`.

    Args:
        model: Where every chain starts, usually `js.fit(...).model`.
        key: A JAX random key.
        y: The data.
        num_samples: The draws that each chain keeps.
        num_warmup: The steps of adaptation before those.
        num_chains: They share one compilation, and run side by side on the machine's cores.
        target_accept_prob: Nearer to 1, steps are smaller and divergences fewer.
        progress: Whether to show a bar that counts finished chains.

    Example:
        >>> normal = js.SwitchingAutoregression(js.MarkovChain([[1.0]]), mean=[0.0], noise_cov=[[1.0]])
        >>> y = 3 + np.sin(np.arange(200))
        >>> draws = js.distributions.sample_parameters(normal, jax.random.key(0), y, fixed=["noise_cov"])
        >>> draws.parameters["mean"].shape, round(float(draws.parameters["mean"].mean()), 1)
        ((4, 1000, 1), 3.0)
    """
    data = {"inputs": inputs, "regimes": regimes, "auxiliary": auxiliary, "states": states, "lengths": lengths}
    keys = jax.random.split(check_key(key), check_count("num_chains", num_chains))
    num_samples, num_warmup = check_count("num_samples", num_samples, 4), check_count("num_warmup", num_warmup, 0)
    if not 0 < target_accept_prob < 1:
        raise ValueError(f"target_accept_prob is {target_accept_prob}, but must be between 0 and 1.")
    prior = Prior(model, y, **data, priors=priors, fixed=fixed, order_by=order_by)
    observed, arrays = _as_arrays(model, y, data)

    def program() -> None:
        law = Switching(prior.sample(), observed.shape[-2], **arrays, method=method)
        if observed.ndim == 2:
            numpyro.sample("y", law, obs=observed)
            return
        with numpyro.plate("series", len(observed)):
            numpyro.sample("y", law, obs=observed)

    def chain(key: PRNGKeyArray) -> tuple[dict, dict]:
        kernel = NUTS(program, init_strategy=prior.init_strategy, target_accept_prob=target_accept_prob)
        mcmc = MCMC(kernel, num_warmup=num_warmup, num_samples=num_samples, progress_bar=False)
        # Given a start, XLA drops NumPyro's own search for one, which holds another copy of the gradient.
        start = unconstrain_fn(program, (), {}, jax.tree.map(jax.numpy.asarray, prior._starts))
        mcmc.run(key, init_params=start, extra_fields=_RECORDS)
        return mcmc.get_samples(), mcmc.get_extra_fields()

    compiled, each = jax.jit(chain).lower(keys[0]).compile(), list(keys)
    with ThreadPoolExecutor(min(len(each), os.cpu_count() or 1)) as pool:
        running = pool.map(lambda key: jax.device_get(compiled(key)), each)
        chains = list(tqdm(running, total=len(each), unit="chain", disable=not progress))
    samples, statistics = jax.tree.map(lambda *values: np.stack(values), *chains)
    if not np.isfinite(statistics["potential_energy"]).all():
        raise ValueError(
            "model gives the data, or its own values, no finite density, so sampling cannot start from it. Check it "
            "with js.filter, and check that it is inside the support of priors."
        )
    draws = Draws.__new__(Draws)
    draws._start(program, samples, statistics, None, _labels(y, model.observation_dim))
    _warn_if_unreliable(draws)
    return draws


def _as_arrays(model: Model, y: Any, data: dict[str, Any]) -> tuple[np.ndarray, dict[str, Any]]:
    """The data in any form that a verb takes, as padded arrays of the user's own size."""
    series, extent = read(y, model._expected(), **data)
    batch = () if extent.num_series is None else (slice(extent.num_series),)
    columns = {name: getattr(series, name) for name in ("y", "inputs", "regimes", "auxiliary", "states")}
    rows = (*batch, slice(extent.num_steps))
    arrays = {name: np.asarray(values)[rows] for name, values in columns.items() if values is not None}
    return arrays.pop("y"), arrays | {"lengths": None if series.length is None else np.asarray(series.length)[batch]}


def _labels(y: Any, size: int) -> dict[str, Any]:
    if not is_pandas(y):
        return {}
    names = column_names(y, size, "y")
    return {"time": y.index.rename("time"), "observation": names, "observation_column": names}


def _warn_if_unreliable(draws: Draws) -> None:
    if count := draws.statistics["diverging"].sum():
        warnings.warn(
            f"{count} of {draws.statistics['diverging'].size} transitions diverged, so the draws may miss a part of "
            "the posterior. Raise target_accept_prob, or give firmer priors.",
            stacklevel=3,
        )
    worst = max(reports.lines(draws.parameters, {}), key=lambda line: line.r_hat, default=None)
    if worst is not None and worst.r_hat > _MAX_R_HAT:
        warnings.warn(
            f"The chains disagree: R-hat is {worst.r_hat:.2f} for {worst.name}. Draw more, or look for a second mode "
            "and for parameters that the data cannot tell apart.",
            stacklevel=3,
        )
