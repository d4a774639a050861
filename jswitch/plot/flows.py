"""Where each regime takes the state."""

import dataclasses
import math
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jswitch.chains.state_driven import StateDrivenChain
from jswitch.compiling import Program
from jswitch.inference.results import Posterior, Trajectory
from jswitch.inference.verbs.draws import sample
from jswitch.inference.verbs.request import resolved
from jswitch.limits import UnsupportedError
from jswitch.models.base import Model
from jswitch.models.nonlinear_parts import of_regime
from jswitch.models.parts import LinearForm, NonlinearForm
from jswitch.plot.arguments import Names, check_type, read_axes, read_names
from jswitch.plot.drawing import INK, import_pyplot, regime_colors
from jswitch.recursions.scans import take
from jswitch.series.names import UNNAMED

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_USUAL_LENGTH, _PALE = 0.8, "#AAAAAA"
# Arrows along each axis, and points between two arrows at which a gate is read.
_ARROWS, _FINER = 13, 8
_MOST_IN_A_ROW, _SIMULATED_ROWS, _MOST_DOTS = 4, 2000, 3000
# The axes leave out this share of the states at each end, and then add that share of their range.
_OUTLYING, _MARGIN = 0.002, 0.08


def flow(
    model: Model,
    result: Posterior | Trajectory | None = None,
    *,
    coordinates: tuple[int, int] = (0, 1),
    names: Names | None = None,
    ax: Any = None,
) -> np.ndarray:
    """A panel for each regime, with arrows for the state's mean step in two of its coordinates.

    Dots show the states of `result` that the regime most probably took, from one series or from many. Without a
    result, they are simulated. Other coordinates are held at their mean in the regime, and any inputs at zero. A
    panel's corner says how many times a step its arrows are, and a pale arrow has been cut short. With a
    `StateDrivenChain`, a panel is shaded where its regime is likelier to last than to end.

    Example:
        >>> turns = [[[0.95, -0.2], [0.2, 0.95]], [[0.95, 0.2], [-0.2, 0.95]]]
        >>> noises = {"dynamics_cov": np.eye(2), "emission": np.eye(2), "emission_cov": np.eye(2)}
        >>> model = js.SwitchingStateSpace(js.MarkovChain([[0.9, 0.1], [0.1, 0.9]]), dynamics=turns, **noises)
        >>> [panel.get_title() for panel in js.plot.flow(model)]
        ['regime 0', 'regime 1']
    """
    known, model = getattr(model, "_names", UNNAMED), resolved(model)
    _check_model(model)
    shown, count = _read_coordinates(coordinates, model.state_dim), model.num_regimes
    states, regimes = _visits(model, result)
    low, high = np.quantile(states[:, shown], [_OUTLYING, 1 - _OUTLYING], axis=0)
    margin = _MARGIN * np.where(high > low, high - low, 1)
    sides = np.linspace(low - margin, high + margin, (_ARROWS - 1) * _FINER + 1)
    centres = [states[regimes == k if (regimes == k).any() else slice(None)].mean(0) for k in range(count)]
    grids = np.tile(np.array(centres, model._dtype)[:, None, None], (1, len(sides), len(sides), 1))
    grids[..., shown] = np.stack(np.meshgrid(*sides.T), -1)
    tails = grids[:, ::_FINER, ::_FINER]
    heads = np.asarray(_next_means(model, tails.reshape(count, -1, model.state_dim))).reshape(tails.shape)
    steps = (heads - tails)[..., shown]

    panels = _panels(ax, count)
    titles = read_names(known.regimes if names is None else names, count)
    labels = known.states or [f"x{i}" for i in range(model.state_dim)]
    for k, (panel, color) in enumerate(zip(panels, regime_colors(count), strict=True)):
        if isinstance(model.chain, StateDrivenChain) and count > 1:
            stays = np.asarray(model.chain.transition_at(grids[k]))[..., k, k]
            panel.contourf(*sides.T, stays, [0.5, 1.5], colors=[color], alpha=0.15)
        dots = states[regimes == k][:, shown]
        panel.plot(*dots[:: len(dots) // _MOST_DOTS + 1].T, ".", color=color, markersize=5, mew=0)
        _draw_arrows(panel, tails[k][..., shown], steps[k], dots if len(dots) else states[:, shown])
        panel.set(xlim=sides[[0, -1], 0], ylim=sides[[0, -1], 1], title=titles[k])
        panel.set_xlabel(labels[shown[0]], parse_math=False)
        panel.set_ylabel(labels[shown[1]], parse_math=False)
    return panels


def _draw_arrows(
    panel: "Axes",
    tails: Float[np.ndarray, "n n 2"],
    steps: Float[np.ndarray, "n n 2"],
    dots: Float[np.ndarray, "rows 2"],
) -> None:
    """Where the regime's states lie, an arrow is most of a cell long. One that is too long is cut, and pale."""
    cell = tails[1, 1] - tails[0, 0]
    lengths = np.linalg.norm(steps / cell, axis=-1)
    across, up = np.clip(np.round((dots - tails[0, 0]) / cell), 0, len(tails) - 1).astype(int).T
    usual = np.nanquantile(lengths[up, across], 0.9)
    gain = float(f"{_USUAL_LENGTH / usual:.2g}") if usual > 0 else 1
    excess = np.maximum(gain * lengths, 1)
    colors = np.where(excess.ravel() > 1, _PALE, INK)
    style: dict[str, Any] = {"angles": "xy", "scale_units": "xy", "scale": 1 / gain, "color": colors, "width": 0.005}
    panel.quiver(*np.moveaxis(tails, -1, 0), *np.moveaxis(steps / excess[..., None], -1, 0), zorder=3, **style)
    box = {"facecolor": "white", "linewidth": 0, "pad": 2}
    place: dict[str, Any] = {"transform": panel.transAxes, "ha": "right", "va": "bottom", "zorder": 4}
    panel.text(0.98, 0.02, f"arrows \N{MULTIPLICATION SIGN}{gain:g}", fontsize="x-small", bbox=box, **place)


def _check_model(model: Model) -> None:
    structure = model._structure
    if model.batch_shape:
        raise ValueError("model is a batch. Pick one with jax.tree.map(lambda leaf: leaf[i], model).")
    if model.state_dim < 2:
        raise ValueError(f"model has a state of size {model.state_dim}, and a flow needs two. Use plot.state.")
    has_own_step = (structure.linear or structure.nonlinear) and structure.lags[1] == 1
    reads_more = structure.reads_observations or structure.varies_with_time or structure.num_labels > model.num_regimes
    if reads_more or not has_own_step:
        raise UnsupportedError(
            f"model has no flow, since the step of this {structure.name} depends on more than the regime and the last "
            "state. Use plot.state."
        )


def _read_coordinates(coordinates: tuple[int, int], size: int) -> list[int]:
    shown = np.ravel(coordinates).tolist()
    if len(set(shown)) != 2 or len(shown) != 2 or not set(shown) <= set(range(size)):
        raise ValueError(
            f"coordinates is {coordinates!r}. Pass two different ones of the state's, from 0 to {size - 1}."
        )
    return list(map(int, shown))


def _visits(model: Model, result: Posterior | Trajectory | None) -> tuple[Float[np.ndarray, "rows m"], np.ndarray]:
    """The states and the regimes of all the rows that are not padding."""
    if result is None:
        inputs = np.zeros((_SIMULATED_ROWS, model.input_dim)) if model.input_dim else None
        times = np.arange(_SIMULATED_ROWS) if model._structure.reads_time else None
        result = sample(model, jax.random.key(0), _SIMULATED_ROWS, inputs=inputs, times=times)
    check_type(result, (Posterior, Trajectory), "filter, smooth or sample")
    if isinstance(result, Posterior):
        states, probs = np.asarray(result.mean), np.asarray(result.regime_probs)
        regimes, is_real = probs.argmax(-1), probs.sum(-1) > 0
    else:
        states, regimes = np.asarray(result.states), np.asarray(result.regimes)
        is_real = states.any(-1)
    if states.shape[-1] != model.state_dim or regimes.max() >= model.num_regimes:
        raise ValueError("result has another state or other regimes than the model. Pass one of this model's.")
    is_real &= np.isfinite(states).all(-1)
    return states[is_real].astype(float), regimes[is_real]


def _panels(ax: Any, count: int) -> np.ndarray:
    if ax is not None:
        return read_axes(ax, 1, count)[0]
    rows = math.ceil(count / _MOST_IN_A_ROW)
    columns = math.ceil(count / rows)
    figure = import_pyplot().figure(figsize=(3.1 * columns, 3.1 * rows), layout="constrained")
    return np.array([figure.add_subplot(rows, columns, k + 1) for k in range(count)], object)


@Program
def _next_means(model: Model, states: Float[Array, "K points m"]) -> Float[Array, "K points m"]:
    row, m = model._blank_row(), model.state_dim
    row = dataclasses.replace(row, inputs=jnp.zeros_like(row.inputs))

    def next_mean(regime: Array, state: Array) -> Array:
        if model._structure.nonlinear:
            return model._part(NonlinearForm).dynamics(row, regime, state).mean
        step = of_regime(of_regime(model._part(LinearForm).step(), regime), regime)
        return take(step._replace(dynamics=step.dynamics[:, :m]).mean(state, row.inputs), slice(m))

    return jax.vmap(jax.vmap(next_mean, (None, 0)))(jnp.arange(model.num_regimes, dtype=np.int32), states)
