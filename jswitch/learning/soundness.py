"""The one rule for whether a maximum of the likelihood is an answer, which the search, restarts and reports share.

A switching model's likelihood has no upper bound, since a regime can close in on a few rows or on equal values. So
maxima are ranked by their log-likelihood less the part that they owe to such variances.
"""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from jswitch.learning.freedom.floors import Variances, columns_with_no_floor, heaviest_tails, variances_of
from jswitch.learning.freedom.parameter_map import ParameterMap
from jswitch.learning.objective import Objective
from jswitch.learning.surface import RegimeProbs, Surface
from jswitch.parameters.declared import Declared
from jswitch.parameters.kinds.numbers import TAIL_MARGIN
from jswitch.series.arrays import Numbers
from jswitch.series.packing import Packing

EMPTY = 0.5  # a regime with fewer rows than this has none
# A regime has only a handful of rows, unless it has this many more than it has parameters for each column.
_HANDFUL = 5
# A variance is spurious under this share of the commonest regime's, with fewer than this many rows for a parameter.
_SPURIOUS = (0.1, 2), (0.01, 5)
# The slope of the log-likelihood just off a floor is a quarter for each row that has collapsed. With a variance that
# is simply zero, it is next to nothing.
_SLOPE_OF_A_COLLAPSE = 0.1
# A collapsed maximum must win by this much even without its gain, as it does for a long constant stretch.
PRICE_OF_A_COLLAPSE = 25.0
# With no floor to show it, a regime has collapsed if this share of its rows have one value.
_SHARE_OF_EQUAL_VALUES = 0.9
# A few nearby rows can hold a collapse just off the floor. So a regime has also collapsed if it has the first share of
# equal values, and under the second of the widest regime's variance.
_NEARLY_ON_A_POINT = 0.75, 0.1


class Usage(NamedTuple):
    """How a model shares out the scored rows among its regimes.

    Attributes:
        regime_probs: The smoothed probabilities at the packed rows, with zeros at those that are not scored.
        rows_by_regime: Their sum over the rows.
        rows_by_pair: About how many rows arrive in each regime from each regime, as `[from, to]`.
        num_parameters: How many free numbers one regime, or one pair of regimes, has of its own for each column.
    """

    regime_probs: RegimeProbs
    rows_by_regime: Float[np.ndarray, " K"]
    rows_by_pair: Float[np.ndarray, "K K"]
    num_parameters: float

    @classmethod
    def of(cls, space: ParameterMap, probs: RegimeProbs) -> "Usage":
        rows = probs.sum(tuple(range(probs.ndim - 1)))
        pairs = (probs[..., :-1, :].mT @ probs[..., 1:, :]).sum(tuple(range(probs.ndim - 2)))
        return cls(probs, np.asarray(rows, float), np.asarray(pairs, float), _parameters_of_a_regime(space))

    def fewest_rows(self, rows_for_a_parameter: int = 1) -> float:
        """Under this many, a regime has only a handful."""
        return _HANDFUL + rows_for_a_parameter * self.num_parameters

    def rows_of(self, owners: tuple[int, ...]) -> Float[np.ndarray, "..."]:
        """The rows of each owner of a parameter whose regime axes have this shape."""
        rows = (self.rows_by_regime.sum(), self.rows_by_regime, self.rows_by_pair)[len(owners)]
        # An axis may also tell apart auxiliary states, which take the rows of their regime.
        return np.tile(rows, [size // len(self.rows_by_regime) for size in owners]).reshape(owners)


class Soundness(NamedTuple):
    """What is wrong with a maximum, if anything.

    Attributes:
        usage: The rows of each regime.
        collapsed: By parameter, the variances on their floor that would fall further, and lift the likelihood with it.
        spurious: By parameter, the regimes whose variance is far under the commonest one's, and rests on few rows.
        on_a_point: The regimes that have closed in on equal values, without meeting a floor.
        unearned: The log-likelihood that is not counted for those.
    """

    usage: Usage
    collapsed: dict[str, Bool[np.ndarray, "... n"]]
    spurious: dict[str, Bool[np.ndarray, "..."]]
    on_a_point: list[int]
    unearned: float

    @property
    def has_collapsed(self) -> bool:
        return bool(self.collapsed or self.on_a_point)

    @property
    def flaw(self) -> str:
        """What is wrong with this maximum, in a few words; or empty."""
        if self.collapsed:
            return f"{', '.join(self.collapsed)} has collapsed"
        if self.on_a_point:
            return "a regime has collapsed onto equal values"
        if self.spurious:
            return f"{', '.join(self.spurious)} is small on few rows"
        return "a regime is empty" if (self.usage.rows_by_regime < EMPTY).any() else ""


def assess(objective: Objective, vector: Float[Numbers, " size"]) -> Soundness:
    """Judge the model of this vector. It takes one pass over the data, and another if a variance is on its floor."""
    space, surface = objective.space, Surface(objective)
    usage, values = Usage.of(space, surface.regime_probs(vector)), space._values(np.asarray(vector))
    variances = list(variances_of(space, values))
    collapsed, spurious = _collapsed(surface, vector, variances), {}
    on_a_point = [] if collapsed else _on_a_point(objective, usage, values, variances)
    unearned = PRICE_OF_A_COLLAPSE * bool(collapsed or on_a_point)
    if on_a_point:
        unearned -= float(usage.rows_by_regime[on_a_point].sum() * np.log(space._floor or 1) / 2)
    # Noise of unit variance narrows in its middle as its tails grow, which takes a collapse further than its floor.
    narrowing = TAIL_MARGIN if heaviest_tails(space, values) else 1
    for own in variances:
        name, owners = own.entry.name, own.values.shape[: own.entry.regime_axes]
        rows = usage.rows_of(owners)
        # Each row gains half the logarithm of each factor by which its variance is too small.
        logs = _log_narrowness(own, rows, usage)
        if name in collapsed:
            on_floor = collapsed[name].reshape(*owners, -1).sum(-1)
            logs = np.maximum(logs, -np.log(narrowing * own.entry.kind.floor_share(float(space._floor))) * on_floor)
        elif logs.any():
            spurious[name] = logs > 0
        unearned += float((rows * logs).sum() / 2)
    return Soundness(usage, collapsed, spurious, on_a_point, unearned)


def _parameters_of_a_regime(space: ParameterMap) -> float:
    model, total = space._model, 0.0
    for name, entry in space._entries().items():
        if entry.regime_axes and not entry.spec.initial:
            places, tied = space._fields[name].places, space._fields[name].tied
            own = places >= 0 if tied is None else (places >= 0) & ~tied
            total += own.reshape(np.prod(entry.owners), -1).sum(1).max() if own.size else 0
    return total / (model.observation_dim + (0 if space._hides_state else model.state_dim))


def _collapsed(surface: Surface, vector: Numbers, variances: list[Variances]) -> dict[str, np.ndarray]:
    # The noise of a hidden state may be zero, as between two shifts of a level, and the likelihood stays finite.
    suspects = [(own, mask) for own in variances if (mask := own.on_floor & ~own.is_hidden).any()]
    if not suspects:
        return {}
    lifted = np.array(vector)
    for own, mask in suspects:
        lifted[own.places[mask]] = np.broadcast_to(own.off_floor, mask.shape)[mask]
    is_steep = ~(abs(surface.num_rows * surface(lifted).gradient) < _SLOPE_OF_A_COLLAPSE)
    return {own.entry.name: found for own, mask in suspects if (found := mask & is_steep[own.places]).any()}


def _on_a_point(
    objective: Objective, usage: Usage, values: Mapping[str, Numbers], variances: list[Variances]
) -> list[int]:
    if objective.series.sharding is not None:
        return []
    y, probs = np.asarray(Packing(objective.series).pack(objective.series.y)), np.asarray(usage.regime_probs)
    # By regime and column, the share of equal values that would show a collapse.
    enough = np.full((probs.shape[-1], y.shape[-1]), np.inf)
    enough[:, columns_with_no_floor(objective.space, values)] = _SHARE_OF_EQUAL_VALUES
    for own in variances:
        enough[_is_narrow(own.entry, usage, y.shape[-1])] = _NEARLY_ON_A_POINT[0]

    def has_enough(regime: int, column: int) -> bool:
        seen = y[..., column][(probs[..., regime] > 0.5) & ~np.isnan(y[..., column])]
        return len(seen) > 1 and np.mean(seen == np.median(seen)) >= enough[regime, column]

    return sorted(
        {regime for regime, column in np.argwhere(np.isfinite(enough)).tolist() if has_enough(regime, column)}
    )


def _is_narrow(entry: Declared, usage: Usage, num_columns: int) -> Bool[np.ndarray, "K q"]:
    """Where this parameter gives a regime far less variance in a column of y than it gives another."""
    count, variances = len(usage.rows_by_regime), entry.kind.noise_variances(entry, "y", num_columns)
    if variances is None or entry.owners != (count,) or len(variances) != count or entry.spec.initial:
        return np.zeros((count, num_columns), bool)
    return variances < _NEARLY_ON_A_POINT[1] * variances[usage.rows_by_regime >= EMPTY].max(0, initial=0)


def _log_narrowness(own: Variances, rows: np.ndarray, usage: Usage) -> Float[np.ndarray, "..."]:
    """For each owner, the sum of the logarithms of the factors by which its variances are spuriously small."""
    threshold = np.max([share * (rows < usage.fewest_rows(count)) for share, count in _SPURIOUS], 0)
    threshold = threshold * (rows >= EMPTY) * (own.places >= 0).reshape(*rows.shape, -1).any(-1)
    if not rows.ndim or not threshold.any() or own.is_hidden.all():
        return np.zeros(rows.shape)
    commonest = np.unravel_index(rows.argmax(), rows.shape)
    with np.errstate(all="ignore"):
        shares = own.entry.kind.relative_variances(own.entry, ~own.is_hidden, commonest)
        logs = -np.log(np.maximum(shares, np.finfo(float).eps))
        return np.where(shares < threshold[..., None], logs, 0).sum(-1)
