"""The start of a `SwitchingStateSpace`: a guess at the state, then at the regimes, and regressions on both."""

import dataclasses
from collections.abc import Callable

import numpy as np
from jaxtyping import Bool, Float

from jswitch.alerts import warn
from jswitch.models.column_law import silent_columns
from jswitch.models.families import Family, Normal
from jswitch.models.starts.factors import components_of, factors_of
from jswitch.models.starts.glm import Glm
from jswitch.models.starts.labellings import MOST_ROWS
from jswitch.models.starts.regressions import ROWS_TO_COMPARE, scatter, soften
from jswitch.models.starts.segments import by_dynamics
from jswitch.models.starts.table import AnyModel, Arguments, Candidate, StartTable
from jswitch.series.scales import measure

# With so many columns for each coordinate, a row shows the state by itself, and its past would only blur it.
_COLUMNS_FOR_A_FACTOR = 2
# From so many columns a full covariance makes a fit slow: if all are seen, and if each row has its own to factor.
_TOO_MANY_COLUMNS, _TOO_MANY_WITH_GAPS = 100, 30


def has_factors(num_columns: int, state_dim: int) -> bool:
    return num_columns >= _COLUMNS_FOR_A_FACTOR * state_dim


def guess_state(
    family: Family | None, y: Float[np.ndarray, "rows q"], is_first: Bool[np.ndarray, " rows"], size: int
) -> Float[np.ndarray, "rows m"]:
    guess = factors_of if has_factors(y.shape[1], size) else components_of
    return guess(y if family is None else family.features(y), is_first, size)


def start_of(
    build: Callable[..., AnyModel],
    table: StartTable,
    switching: tuple[str, ...],
    family: Family | None,
    is_hidden: bool,
) -> AnyModel:
    """`build` takes a chain and the parameters."""
    are_factors = is_hidden and has_factors(table.y.shape[1], table.x.shape[1])
    if family is None and (q := table.y.shape[1]) >= (_TOO_MANY_COLUMNS if table.seen.all() else _TOO_MANY_WITH_GAPS):
        warn(
            f"y has {q} columns, so emission_cov has {q * (q + 1) // 2:,} numbers to fit, which is slow"
            f"{'' if table.seen.all() else ', and with gaps very slow'}. For a diagonal one, pass family=dist.Normal."
        )
    everything, centred = np.ones((len(table.x), 1)), table.x - table.x.mean(0)
    first = {"initial_mean": table.x.mean(0), "initial_cov": scatter(centred[None], everything, table.x)[0]}

    def candidate(labels: np.ndarray) -> Candidate:
        state = {"dynamics": table.past_x, "dynamics_input_weights": table.inputs}
        values, of_x = table.equation(labels, switching, table.x, "dynamics_offset", state, "dynamics_cov")
        if family is not None:
            more, of_y = _columns(family, table, labels, switching)
        elif are_factors:
            # The factors leave no noise in their own directions, and EM would take very long to bring it back.
            renamed = tuple(name.replace("emission_cov", "emission_scale") for name in switching)
            more, of_y = _columns(Normal("identity"), table, labels, renamed)
            more["emission_cov"] = more.pop("emission_scale")[..., None] ** 2 * np.eye(table.y.shape[1])
        else:
            on_state = {"emission": table.x}
            more, of_y = table.equation(labels, switching, table.y, "emission_offset", on_state, "emission_cov")
        return Candidate(lambda: build(table.chain_for(labels), **table.cast(values | more | first)), of_x + of_y)

    by_state = are_factors and table.count > 1 and any(name.startswith("dynamics") for name in switching)
    labellings = [by_dynamics(table.x, table.past_x, table.count)] if by_state and (table.regimes < 0).any() else []
    if not labellings or any(name.startswith("emission") for name in switching):
        features = np.asarray if family is None else family.features
        labellings += dataclasses.replace(table, y=features(table.y), past_y=features(table.past_y)).labellings()
    return table.best(candidate, labellings)


def _columns(
    family: Family, table: StartTable, labels: np.ndarray, switching: tuple[str, ...]
) -> tuple[Arguments, Float[np.ndarray, "rows #K"]]:
    """The parameters of independent columns, and the first rows' log-densities."""
    centre, spread, _ = measure(table.x)
    features = np.pad((table.x - centre) / spread, ((0, 0), (0, 1)), constant_values=1)
    y = np.where(table.seen, table.y, np.nan)
    size, step = table.x.shape[1], len(y) // MOST_ROWS + 1
    sample, everything = (y[::step], features[::step]), np.ones(len(y[::step]))
    constant = Glm.constant(family, y, size + 1)
    pooled = constant.refitted(*sample, everything, np.ones(size + 1, bool))
    weights = soften(labels[::step], table.count).T
    is_own = np.array(["emission" in switching] * size + ["emission_offset" in switching])
    glms = [pooled.refitted(*sample, own, is_own) for own in weights] if is_own.any() else [pooled] * table.count

    is_silent = silent_columns(family, y)[:, None]
    coefficients = np.where(is_silent, constant.coefficients, np.stack([glm.coefficients for glm in glms]))
    loadings = coefficients[..., :size] / spread
    values = {"emission": loadings, "emission_offset": coefficients[..., size] - loadings @ centre}
    dispersions = np.ones((table.count, 1))
    if (name := family.dispersion) is not None:
        each = zip(glms, weights, strict=True) if is_own.any() or name in switching else [(pooled, everything)]
        dispersions = np.stack([glm.dispersion(*sample, own) for glm, own in each])
        values[name] = dispersions if name in switching else np.exp(np.log(dispersions).mean(0, keepdims=True))
        dispersions = np.broadcast_to(values[name], (table.count, y.shape[1]))
    head = y[:ROWS_TO_COMPARE], features[:ROWS_TO_COMPARE]
    logs = np.stack([glm.log_densities(*head, own) for glm, own in zip(glms, dispersions, strict=True)], 1)
    return {name: own if name in switching else own.mean(0) for name, own in values.items()}, logs
