"""Axes, colours, lines and bands."""

from types import ModuleType
from typing import TYPE_CHECKING, Any

import numpy as np

if TYPE_CHECKING:
    from matplotlib.axes import Axes


PALETTE = ("#E69F00", "#56B4E9", "#009E73", "#CC79A7", "#F0E442", "#D55E00", "#0072B2")
INK, ACCENT = "#222222", "#0072B2"


def import_pyplot() -> ModuleType:
    try:
        from matplotlib import pyplot
    except ImportError as error:
        raise ImportError("jswitch.plot needs matplotlib. Install it with `pip install matplotlib`.") from error
    return pyplot


def get_axes(ax: "Axes | None") -> "Axes":
    if ax is None:
        return import_pyplot().subplots(figsize=(8, 3.2), layout="constrained")[1]
    if not isinstance(ax, import_pyplot().Axes):
        raise TypeError(f"ax must be one matplotlib Axes, not {type(ax).__name__}. Pick one, or leave it out.")
    return ax


def to_positions(ax: "Axes", times: np.ndarray) -> np.ndarray:
    """Times in the axis's own numbers, which sets it up for dates if they are dates."""
    with import_pyplot().rc_context({"date.converter": "concise"}):
        ax.xaxis.update_units(times)
    return np.asarray(ax.convert_xunits(times), float)


def row_edges(x: np.ndarray) -> np.ndarray:
    """The bounds of the stretch of time that each row stands for."""
    padded = np.pad(x, 1, "reflect", reflect_type="odd") if len(x) > 1 else x + np.array([-1, 0, 1])
    return (padded[1:] + padded[:-1]) / 2


def regime_colors(count: int) -> list[Any]:
    if count <= len(PALETTE):
        return list(PALETTE[:count])
    return list(import_pyplot().colormaps["viridis"](np.linspace(0, 1, count)))


def draw_line(ax: "Axes", x: np.ndarray, values: np.ndarray, color: str, label: str | None = None) -> None:
    """A line that breaks at gaps, with a dot on each value that has no neighbour to join."""
    seen = np.pad(np.isfinite(values), 1)
    alone = seen[1:-1] & ~seen[:-2] & ~seen[2:]
    ax.plot(x, values, color=color, linewidth=1.2, label=label, marker="." if alone.any() else "", markevery=alone)


def draw_bands(ax: "Axes", x: np.ndarray, bands: dict[float, np.ndarray], kind: str = "band") -> None:
    for rank, (level, (low, high)) in enumerate(bands.items()):
        ax.fill_between(
            x,
            low,
            high,
            color=ACCENT,
            alpha=0.2 + 0.4 * (len(bands) - 1 - rank) / len(bands),
            lw=0,
            label=f"{100 * level:g}% {kind}",
        )


def draw_shares(ax: "Axes", edges: np.ndarray, probs: np.ndarray, names: list[str]) -> None:
    """Each row's probabilities, stacked from regime 0 upwards."""
    tops = np.pad(np.vstack([probs, probs[-1:]]).cumsum(1), ((0, 0), (1, 0)))
    for k, color in enumerate(regime_colors(probs.shape[1])):
        ax.fill_between(edges, tops[:, k], tops[:, k + 1], step="post", color=color, lw=0, label=names[k])


def with_legend(ax: "Axes") -> "Axes":
    """Above the axes and to the right, where it hides no data."""
    if labels := ax.get_legend_handles_labels()[1]:
        style = {"frameon": False, "fontsize": "small", "borderaxespad": 0, "handlelength": 1.2, "columnspacing": 1}
        ax.legend(loc="lower right", bbox_to_anchor=(1, 1), ncols=min(len(labels), 6), **style)
    return ax
