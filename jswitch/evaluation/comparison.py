"""Fits side by side, on the rows that they all score."""

import dataclasses
import math
from collections.abc import Hashable, Mapping, Sequence
from typing import TYPE_CHECKING

import numpy as np
from jaxtyping import Array, Bool, Float, PyTree

from jswitch.alerts import warn
from jswitch.evaluation.shared_rows import Subject, read_subjects
from jswitch.evaluation.windows import Arrays, arrays_of
from jswitch.inference.methods.base import Method, Task
from jswitch.inference.methods.defaults import default_method
from jswitch.inference.verbs.posteriors import path_of_one, posterior_of_one
from jswitch.inference.verbs.request import Request, prepare
from jswitch.learning.reports.fit import Fit
from jswitch.learning.reports.summary import Line, Summary
from jswitch.learning.surface import Surface
from jswitch.models.base import Model
from jswitch.series.arrays import Table, is_list_of_series
from jswitch.series.data import Series
from jswitch.series.frames import import_pandas
from jswitch.series.keywords import Data, Dates, Groups, as_keywords
from jswitch.series.reading import read
from jswitch.series.scored import scored_rows
from jswitch.series.tables import is_pandas
from jswitch.series.times import Clock, between

if TYPE_CHECKING:
    import pandas

# Held-out rows are looked for in the fitted data by this many of the first, of which this many must differ.
_ROWS_TO_RECOGNISE, _VARIED_ROWS = 16, 6
_HEADERS = {
    "log_likelihood": "log-likelihood",
    "num_parameters": "parameters",
    "aic": "AIC",
    "bic": "BIC",
    "icl": "ICL",
    "held_out": "held out",
}


class Comparison(Summary):
    """The table of `compare`. Print it, plot it with `plot.comparison`, or take it with `to_frame`."""

    _names: list[Hashable]
    _flags: dict[str, list[bool]]

    def to_frame(self) -> "pandas.DataFrame":
        """A row for each fit, under its name, with the columns `log_likelihood`, `num_parameters`, `aic`, `bic`,
        `icl`, any `held_out`, `exact` and `converged`."""
        pandas = import_pandas()
        index = pandas.Index(self._names, name="fit", tupleize_cols=False)
        return pandas.DataFrame(self._columns | self._flags, index)

    @property
    def _columns(self) -> dict[str, list[float]]:
        return {name: [line.numbers[i] for line in self._lines] for i, name in enumerate(self._headers)}

    def _text(self, number: float) -> str:
        return f"{number:d}" if isinstance(number, int) else f"{number:.2f}"


def compare(
    fits: Mapping[Hashable, Fit] | Sequence[Fit],
    held_out: Table | None = None,
    *,
    inputs: Table | None = None,
    groups: Groups | None = None,
    times: Dates | None = None,
) -> Comparison:
    """The log-likelihood and the criteria of several fits of the same data. For AIC, BIC and ICL, lower is better.

    All are scored on the rows that every fit scores, so that the units of y cannot choose the order of an
    autoregression. ICL is BIC less twice the log-probability of the best path of regimes, so it also asks that regimes
    be distinct.

    Args:
        fits: By name, or in a list.
        held_out: The rows of y that follow those of the fits, or a list of other series. Their log-likelihood is
            added to the table, and there higher is better.
        inputs: Those of the held-out rows, for the models that take any.
        groups: The ids of the held-out rows, if they are a long table of other series.
        times: Their times, for the models that read them.

    Example:
        >>> y = js.datasets.hamilton_gnp().values
        >>> fits = {order: js.fit(js.SwitchingAutoregression.from_data(y, 1, order=order), y) for order in (0, 1)}
        >>> int(js.compare(fits).to_frame()["bic"].idxmin())
        1
    """
    if not isinstance(fits, Mapping | Sequence) or not len(fits):
        raise TypeError(f"fits must be a dict or a list of fits, such as {{'one': a, 'two': b}}, not {fits!r}.")
    data: Data = {"inputs": inputs, "groups": groups, "times": times}
    if held_out is None and (given := [name for name, value in data.items() if value is not None]):
        raise ValueError(f"{given[0]} is for the held-out rows, and there are none. Pass held_out, or drop {given[0]}.")
    named = dict(fits.items() if isinstance(fits, Mapping) else enumerate(fits))
    subjects = read_subjects({f"fits[{name!r}]": fit for name, fit in named.items()})
    shared = np.logical_and.reduce([subject.scored for subject in subjects])
    if not (count := int(shared.sum())):
        raise ValueError("fits have no scored row in common. Lower the largest order or burn-in.")
    scores = [()] * len(subjects) if held_out is None else [(x,) for x in _held_out(subjects, held_out, data)]
    lines = []
    for name, subject, score in zip(named, subjects, scores, strict=True):
        fit, (total, of_path) = subject.fit, _log_likelihoods(subject, shared)
        size, price = fit.num_parameters, fit.num_parameters * math.log(count)
        numbers = total, size, 2 * size - 2 * total, price - 2 * total, price - 2 * of_path, *score
        marks = ["approximate"] * (not fit.exact) + ["not converged"] * (not fit.converged)
        lines.append(Line(str(name), str(name), numbers, ", ".join(marks)))
    notes = ["Lower is better for AIC, BIC and ICL" + ("." if held_out is None else ", and higher for held-out rows.")]
    if any(subject.scored.sum() > count for subject in subjects):
        notes.append("Some fits used more rows than these. To fit all on the same ones, give them the same burn_in.")
    if any(subject.findings.objective.penalty for subject in subjects):
        notes.append("A penalty is left out of the likelihood, and its parameters count in full.")
    if len({subject.fit.model._structure.traits.discrete_columns for subject in subjects}) > 1:
        notes.append("Some fits give probabilities where others give densities, so they compare only roughly.")
        warn(f"{notes[-1]} Use laws of one kind.")
    headers = dict(list(_HEADERS.items())[: len(lines[0].numbers)])
    table = Comparison("Comparison", {"Data": f"{count:,} rows that every fit scores"}, headers, lines, notes)
    table._names = list(named)
    table._flags = {flag: [getattr(fit, flag) for fit in named.values()] for flag in ("exact", "converged")}
    return table


def _steps_of_one(model: Model, series: Series, method: Method, _: None) -> tuple[Array, Array]:
    found, log_likelihood = posterior_of_one(model, series, method, None, False)
    return found.step_log_likelihoods, log_likelihood


def _sum(request: Request, rows: Bool[np.ndarray, "... time"]) -> float:
    steps = np.asarray(request.run(_steps_of_one, explain=False), float)
    return float(steps[..., : rows.shape[-1]][rows].sum())


def _log_likelihoods(subject: Subject, shared: Bool[np.ndarray, "... time"]) -> tuple[float, float]:
    """Of the shared rows: alone, and jointly with the best path of regimes."""
    findings, series = subject.findings, subject.findings.objective.series
    rows = np.pad(shared, [(0, 0)] * (shared.ndim - 1) + [(0, series.num_steps - shared.shape[-1])])
    has_path = subject.fit.model.num_regimes > 1 and not series.regimes_known

    def total_with_path(on_path: Bool[np.ndarray, "... time"]) -> float:
        objective = findings.objective.about(findings.model, findings.constraints)
        if (steps := Surface(objective).log_likelihoods(objective.space.start, on_path)) is not None:
            return float(steps[rows].sum())
        request = findings.request()
        regimes: PyTree = np.full(rows.shape, -1, np.int32) if series.regimes is None else np.asarray(series.regimes)
        # Kim's best path cannot see through a gate, and may take one that is shut.
        decoder = request
        if request.model._structure.has_gates and request.method == default_method(request.model, series):
            decoder = request._replace(method=default_method(request.model, series, looks_back=True))
        regimes = np.where(on_path, np.asarray(decoder.run(path_of_one)), regimes) if on_path.any() else regimes
        return _sum(request._replace(series=dataclasses.replace(request.series, regimes=regimes)), shared)

    with findings.in_precision():
        is_whole = (subject.scored == shared).all()
        total = subject.fit.log_likelihood if is_whole else total_with_path(np.zeros_like(rows))
        if not has_path or not findings.objective.inference._serves(Task.DECODE):
            return total, math.nan if has_path else total
        return total, total_with_path(rows)


def _held_out(subjects: list[Subject], y: Table, data: Data) -> list[float]:
    """Of y alone, given the fits' own rows if it follows them."""
    requests, rows = [], []
    for subject in subjects:
        model, method = subject.fit.model, None if "states" in subject.arrays else subject.findings.objective.inference
        if model.input_dim and data["inputs"] is None:
            raise ValueError(f"inputs is missing: {subject.name} takes some. Pass those of the held-out rows.")
        given: Data = data if model.input_dim else data | {"inputs": None}
        own: Arrays = {"y": y, **given}
        later, extent = read(y, model._expected._replace(min_steps=1), **given)
        is_sequel = not (later.batched or is_list_of_series(y) or "lengths" in subject.arrays)
        if subject is subjects[0]:
            _warn_if_seen(subject, y, later, is_sequel)
        if is_sequel:
            parts = arrays_of(later).items()
            own = {name: np.concatenate([subject.arrays[name].astype(part.dtype), part]) for name, part in parts}
            if (past := subject.findings.clock) is not None and "elapsed" in own:
                own["elapsed"][-extent.num_steps] = _gap_before(extent.layout.clock, past)
            own = as_keywords(own)
        requests.append(prepare(model, own.pop("y"), method, of_y_alone=True, **own).padded())
        scored = scored_rows(requests[-1].series, model._structure.conditioned_rows)
        scored = np.array(scored)[..., : requests[-1].extent.num_steps]
        if is_sequel:
            scored[: -extent.num_steps] = False
        rows.append(scored[: extent.num_series] if later.batched else scored)
    return [_sum(request, np.logical_and.reduce(rows)) for request in requests]


def _gap_before(later: Clock | None, past: Clock) -> float:
    """The time from the last row of a fit to the first that is held out."""
    if later is None or later.times.kind != past.times.kind:
        raise ValueError(f"held_out needs times, as {past.times.kind}, to follow those of the fits. Pass times=.")
    if (gap := float(between(past.times.values[-1], later.times.values[0]))) < 0:
        raise ValueError(
            f"held_out starts at {later.times.shown(0)}, which is before the fits' last row. Pass only the rows that "
            "follow it; or for another series, a list with that series in it."
        )
    return gap


def _warn_if_seen(subject: Subject, y: Table, later: Series, is_sequel: bool) -> None:
    """Rows that a fit has seen favour the largest model. They are known by their dates, or else by their values."""
    if is_sequel and is_pandas(y) and (past := subject.findings.index) is not None:
        from jswitch.series.indexes import is_after

        if is_after(y.index, past) is False:
            warn(
                f"held_out starts at {y.index[0]}, which is not after the fits' last row, {past[-1]}. Pass only the "
                "rows that follow it; or for another series, a list with that series in it."
            )
            return
    seen = subject.arrays["y"].astype(np.float32).reshape(-1, later.y.shape[-1])
    for rows in np.asarray(later.y, np.float32).reshape(-1, *later.y.shape[-2:]):
        if _is_among(rows[:_ROWS_TO_RECOGNISE], seen):
            warn("held_out begins with rows that the fits have seen, which flatters them. Pass only new rows.")
            return


def _is_among(rows: Float[np.ndarray, "few q"], others: Float[np.ndarray, "many q"]) -> bool:
    """Whether these rows come in this order among the others, and are too varied to do so by chance."""
    if len(np.unique(rows[~np.isnan(rows).any(1)], axis=0)) < _VARIED_ROWS:
        return False
    starts = np.arange(len(others) - len(rows) + 1)
    for lag, row in enumerate(rows):
        starts = starts[((others[starts + lag] == row) | np.isnan(row)).all(1)]
    return bool(len(starts))
