"""A hidden state is known only up to a linear change. A few columns of a `SwitchingStateSpace` can set its scale."""

import numpy as np
from jaxtyping import Bool, Float

from jswitch.chains.state_driven import StateDrivenChain
from jswitch.models.base import Model
from jswitch.models.hints import Masks

# A column's claim to set the scale falls with this power of the share of its cells that are seen.
_DISLIKE_OF_GAPS = 8


def choose_anchors(model: Model, shares_seen: Float[np.ndarray, " q"]) -> Masks:
    """The loadings and offsets of the columns that read the state best, and have few gaps.

    Left free, the state grows without end beside the held law of row 0, which thus shrinks onto that row.
    """
    from scipy.linalg import qr

    q, m, structure = model.observation_dim, model.state_dim, model._structure
    # A plain linear model with no column to spare was released with its emission free, so it stays so.
    has_enough = q > m or (q == m and (structure.family is not None or structure.has_gates))
    if not has_enough or any(map(model._regime_axes, ("emission", "emission_offset"))):
        return {}
    weights = (shares_seen / shares_seen.max()) ** _DISLIKE_OF_GAPS * _precisions(model) ** 0.5
    triangle, order = qr(_values(model)["emission"].T * weights, mode="r", pivoting=True)
    if not triangle[m - 1, m - 1]:  # too few columns read the state at all
        return {}
    is_anchor = np.isin(np.arange(q), order[:m])
    return {"emission": is_anchor[:, None].repeat(m, 1), "emission_offset": is_anchor}


def _precisions(model: Model) -> Float[np.ndarray, " q"]:
    """With which one cell of each column tells its predictor, at a state of zero."""
    values, family = _values(model), model._structure.family
    if family is None:
        return 1 / np.diagonal(values["emission_cov"], 0, -2, -1).reshape(-1, model.observation_dim).mean(0)
    dispersion = np.ones(1) if family.dispersion is None else values[family.dispersion]
    return np.atleast_2d(family.information(values["emission_offset"], dispersion)).mean(0)


def _values(model: Model) -> dict[str, np.ndarray]:
    return {entry.name: np.asarray(entry.array) for entry in model._declared()}


def can_be_rescaled(model: Model) -> bool:
    """Whether a linear change of the state keeps its form. A shift does not, if the dynamics alone switch."""
    axes = {name: model._regime_axes(name) for name, _ in model._shapes}
    has_all = {"dynamics_offset", "emission_offset", "initial_mean", "initial_cov"} <= axes.keys()
    return has_all and not model._varies_with_time and axes["dynamics_offset"] >= axes["dynamics"]


def rescaled(model: Model, like: Model, is_anchor: Bool[np.ndarray, " q"]) -> Model:
    """The same law for y, with the state changed so that the anchors read it as they do in `like`. It is in NumPy."""
    old, wanted = _values(model), _values(like)
    loadings, offsets = wanted["emission"][is_anchor], wanted["emission_offset"][is_anchor]
    change = np.linalg.solve(loadings, old["emission"][is_anchor])
    shift, inverse = np.linalg.solve(loadings, old["emission_offset"][is_anchor] - offsets), np.linalg.inv(change)
    dynamics, emission = change @ old["dynamics"] @ inverse, old["emission"] @ inverse
    new = {
        "dynamics": dynamics,
        "dynamics_offset": old["dynamics_offset"] @ change.T + shift - dynamics @ shift,
        "emission": emission,
        "emission_offset": old["emission_offset"] - emission @ shift,
        "initial_mean": old["initial_mean"] @ change.T + shift,
    }
    new |= {name: change @ old[name] @ change.T for name in ("dynamics_cov", "initial_cov")}
    new |= {name: change @ old[name] for name in old.keys() & {"dynamics_input_weights"}}
    if isinstance(chain := model.chain, StateDrivenChain):
        # The last possible move out of each regime keeps its own values, to which the others are relative.
        references = old["chain.weights"][chain._references][:, None]
        weights = (old["chain.weights"] - references) @ inverse
        new |= {"chain.weights": weights + references, "chain.logits": old["chain.logits"] - weights @ shift}
    return model._with(new)
