"""A hidden state is known only up to a linear change. A few columns of a `SwitchingStateSpace` can set its scale."""

from typing import TYPE_CHECKING

import numpy as np
from jaxtyping import Bool, Float

from jswitch.chains.state_driven import StateDrivenChain
from jswitch.models.hints import Masks

if TYPE_CHECKING:
    from jswitch.models.state_space import SwitchingStateSpace

# A column's claim to set the scale falls with this power of the share of its cells that are seen.
_DISLIKE_OF_GAPS = 8


def choose_anchors(model: "SwitchingStateSpace", shares_seen: Float[np.ndarray, " q"]) -> Masks:
    """The loadings and offsets of the columns that read the state best, and have few gaps.

    Left free, the state grows without end beside the held law of row 0, which thus shrinks onto that row.
    """
    from scipy.linalg import qr

    q, m = model.observation_dim, model.state_dim
    if q <= m or any(map(model._regime_axes, ("emission", "emission_offset"))):
        return {}
    weights = (shares_seen / shares_seen.max()) ** _DISLIKE_OF_GAPS * _precisions(model) ** 0.5
    order = qr(np.asarray(model.emission).T * weights, mode="r", pivoting=True)[-1]
    is_anchor = np.isin(np.arange(q), order[:m])
    return {"emission": is_anchor[:, None].repeat(m, 1), "emission_offset": is_anchor}


def _precisions(model: "SwitchingStateSpace") -> Float[np.ndarray, " q"]:
    """With which one cell of each column tells its predictor, at a state of zero."""
    if (family := model._family) is None:
        variances = np.diagonal(np.asarray(model.emission_cov), 0, -2, -1)
        return 1 / variances.reshape(-1, model.observation_dim).mean(0)
    dispersion = np.asarray(1 if family.dispersion is None else getattr(model, family.dispersion), float)
    return np.atleast_2d(family.information(np.asarray(model.emission_offset, float), dispersion)).mean(0)


def can_be_rescaled(model: "SwitchingStateSpace") -> bool:
    """Whether a linear change of the state keeps its form. A shift does not, if the dynamics alone switch."""
    axes = {name: model._regime_axes(name) for name, _ in model._shapes}
    has_all = {"dynamics_offset", "emission_offset", "initial_mean", "initial_cov"} <= axes.keys()
    return has_all and axes["dynamics_offset"] >= axes["dynamics"]


def rescaled(
    model: "SwitchingStateSpace", like: "SwitchingStateSpace", is_anchor: Bool[np.ndarray, " q"]
) -> "SwitchingStateSpace":
    """The same law for y, with the state changed so that the anchors read it as they do in `like`. It is in NumPy."""
    old = {entry.name: np.asarray(entry.value) for entry in model._declared()}
    loadings, offsets = (np.asarray(values)[is_anchor] for values in (like.emission, like.emission_offset))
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
