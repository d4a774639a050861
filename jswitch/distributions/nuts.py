"""From a model and a series to a posterior, in one call."""

from collections.abc import Mapping
from typing import Any, Unpack

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PRNGKeyArray
from numpyro.distributions import Distribution, biject_to
from tqdm.auto import tqdm

from jswitch.alerts import silenced, warn
from jswitch.compiling import Effort, on_cpu
from jswitch.distributions import reports
from jswitch.distributions.draws import Draws
from jswitch.distributions.layout import SiteFacts, parameter_dims
from jswitch.distributions.prior import Prior
from jswitch.distributions.replay import KeptReplay, Observed
from jswitch.distributions.sampler import RECORDS, Settings, Target, run_chains
from jswitch.distributions.switching import Switching
from jswitch.inference.methods.base import Method
from jswitch.inference.verbs.request import check_free_to_move
from jswitch.learning.freedom.holds import Selection
from jswitch.limits import check_count, check_key, check_total
from jswitch.models.base import Model
from jswitch.series.arrays import Table
from jswitch.series.data import Extent, Series
from jswitch.series.keywords import Data, as_keywords, takes_data
from jswitch.series.padding import is_small
from jswitch.series.reading import read
from jswitch.series.tables import is_pandas

_MAX_R_HAT = 1.05


@takes_data
def sample_parameters(
    model: Model,
    key: PRNGKeyArray,
    y: Table,
    num_samples: int = 1000,
    *,
    method: Method | None = None,
    burn_in: int = 0,
    priors: Mapping[str, Distribution] | None = None,
    fixed: Selection = (),
    order_by: str | None = "auto",
    num_warmup: int = 500,
    num_chains: int = 4,
    target_accept_prob: float = 0.8,
    progress: bool = False,
    **data: Unpack[Data],
) -> Draws:
    """Draw a model's parameters from their posterior, by NUTS under a `Prior`. The series of a batch share them.

    It warns of divergences, and of a split R-hat over 1.05. Data arguments are as in `js.log_likelihood`, and
    `priors`, `fixed` and `order_by` as in `Prior`.

    Args:
        model: Where every chain starts, usually `js.fit(...).model`.
        key: A JAX random key.
        y: The data.
        num_samples: The draws that each chain keeps.
        burn_in: The first rows of y, which are filtered but not scored. It is not the sampler's warm-up.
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
    key, num_chains = check_key(key), check_count("num_chains", num_chains)
    num_samples, num_warmup = check_count("num_samples", num_samples, 4), check_count("num_warmup", num_warmup, 0)
    settings = Settings(num_chains, num_warmup, num_samples, target_accept_prob)
    if not 0 < target_accept_prob < 1:
        raise ValueError(f"target_accept_prob is {target_accept_prob}, but must be between 0 and 1.")
    prior = Prior(model, y, **data, priors=priors, fixed=fixed, order_by=order_by)
    size = len(RECORDS) + sum(free.size for free in prior._free.values())
    check_total(
        f"num_chains, num_warmup and num_samples are {settings[:3]}", num_chains * (num_warmup + num_samples) * size
    )
    model = prior._model
    with silenced():  # the prior has read the same data
        series, extent = read(y, model._expected, **data)
    observed, arrays = _as_arrays(series, extent)
    if isinstance(method, Method):
        check_free_to_move("method", method, model, series)
    law = Switching(model, observed.shape[-2], **arrays, method=method, burn_in=burn_in).expand(observed.shape[:-2])
    first = KeptReplay("y", Observed(law, observed, True), {})
    is_quick = on_cpu() and is_small(observed, model._structure.numbers_per_row)
    running = run_chains(_target(prior, first), key, settings, Effort.SOME if is_quick else Effort.FULL)
    chains = list(tqdm(running, total=num_chains, unit="chain") if progress else running)
    samples, statistics = jax.tree.map(lambda *values: np.stack(values), *chains)
    if not np.isfinite(statistics["potential_energy"]).all():
        raise ValueError(
            "model gives the data, or its own values, no finite density, so sampling cannot start from it. Check it "
            "with js.filter, and check that it is inside the support of priors."
        )
    flat = {f"model.{name}": values.reshape(-1, *values.shape[2:]) for name, values in samples.items()}
    draws = Draws._of(
        samples, statistics, first._replace(flat=flat), _facts(prior, observed, y, extent), (num_chains, num_samples)
    )
    _warn_if_unreliable(draws)
    return draws


def _target(prior: Prior, first: KeptReplay) -> Target:
    """It runs no NumPyro program, so neither the caller's handlers nor those of another thread can change it."""
    laws = {name: site.distribution for name, site in prior._sites.items()}
    maps = {name: biject_to(law.support) for name, law in laws.items()}

    def start() -> dict[str, Array]:
        return {name: maps[name].inv(jnp.asarray(value, float)) for name, value in prior._starts.items()}

    def record(raw: dict[str, Array]) -> dict[str, Array]:
        model = prior._assemble({name: maps[name](raw[name]) for name in laws})
        return {entry.name: entry.value for entry in model._declared() if entry.name in prior._free}

    def log_density(raw: dict[str, Array]) -> Array:
        law, y, _ = first.at({f"model.{name}": value for name, value in record(raw).items()})
        total = law.log_prob(y).sum()
        for name, transform in maps.items():
            value = transform(raw[name])
            total += laws[name].log_prob(value) + transform.log_abs_det_jacobian(raw[name], value).sum()
        return total

    return Target(start, log_density, record)


def _facts(prior: Prior, observed: np.ndarray, y: Table, extent: Extent) -> SiteFacts:
    model, entries = prior._model, {name: prior._declared[name] for name in prior._free}
    dims = {name: parameter_dims(entry, entry.value.shape, model.num_regimes) for name, entry in entries.items()}
    dims["y"] = ["series"] * (observed.ndim - 2) + ["time", "observation"]
    masks = model._fit_hints.unlearnable() if prior.unlearned else {}
    unlearned = {name: masks[name] for name in prior.unlearned if name in entries}
    return SiteFacts(
        dims, unlearned, model._names, y.index if is_pandas(y) and observed.ndim == 2 else None, extent.layout
    )


def _as_arrays(series: Series, extent: Extent) -> tuple[np.ndarray, dict[str, Any]]:
    """The data as padded arrays of the user's own size."""
    batch = () if extent.num_series is None else (slice(extent.num_series),)
    columns = {name: getattr(series, name) for name in ("y", "inputs", "regimes", "auxiliary", "states", "elapsed")}
    rows = (*batch, slice(extent.num_steps))
    arrays = {name: np.asarray(values)[rows] for name, values in columns.items() if values is not None}
    if (clock := extent.layout.clock) is not None and series.elapsed is not None:
        arrays["last_time"] = np.asarray(clock.last.as_numbers()).reshape(arrays["y"].shape[:-2])
    return arrays.pop("y"), as_keywords(arrays) | {
        "lengths": None if series.length is None else np.asarray(series.length)[batch]
    }


def _warn_if_unreliable(draws: Draws) -> None:
    if count := draws.statistics["diverging"].sum():
        warn(
            f"{count} of {draws.statistics['diverging'].size} transitions diverged, so the draws may miss a part of "
            "the posterior. Raise target_accept_prob, or give firmer priors."
        )
    worst = max(reports.lines(draws.parameters, {}, draws._model), key=lambda line: line.numbers[-1], default=None)
    if worst is not None and (r_hat := worst.numbers[-1]) > _MAX_R_HAT:
        warn(
            f"The chains disagree: R-hat is {r_hat:.2f} for {worst.label}. Draw more, or look for a second mode "
            "and for parameters that the data cannot tell apart."
        )
