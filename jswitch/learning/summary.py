"""The fit report, as text, as HTML and as a frame."""

import dataclasses
import html
import math
import textwrap
from collections.abc import Iterator
from statistics import NormalDist
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from jswitch.learning.errors import Errors, Mark
from jswitch.learning.freedom import learnable_entries
from jswitch.models.base import Model
from jswitch.parameters import Kind
from jswitch.series.frames import build_frame

if TYPE_CHECKING:
    import pandas

_MOST_LINES = 120


class _Line(NamedTuple):
    parameter: str
    estimate: float
    standard_error: float
    lower: float
    upper: float
    mark: str


@dataclasses.dataclass(frozen=True, repr=False)
class Summary:
    """A fit's report. Print it, show it in a notebook, or take its table with `to_frame`."""

    _title: str
    _facts: dict[str, str]
    _lines: list[_Line]
    _level: float
    _notes: list[str]

    def to_frame(self) -> "pandas.DataFrame":
        """One row for each entry of each parameter."""
        return build_frame(dict(zip(_Line._fields, zip(*self._lines, strict=True), strict=True)), None).set_index(
            "parameter"
        )

    def _table(self) -> list[list[str]]:
        tail = 50 * (1 - self._level)
        rows = [["", "estimate", "std. error", f"[{tail:g}%", f"{100 - tail:g}%]", ""]]
        for name, *numbers, mark in self._lines[:_MOST_LINES]:
            rows.append([name, *("" if math.isnan(number) else f"{number:#.5g}" for number in numbers), mark])
        if (more := len(self._lines) - _MOST_LINES) > 0:
            rows.append([f"and {more} more, in to_frame()"] + [""] * 5)
        return rows

    def __repr__(self) -> str:
        table = self._table()
        widths = [max(map(len, column)) for column in zip(*table, strict=True)]
        lines = [
            "  ".join([name.ljust(widths[0]), *map(str.rjust, numbers, widths[1:]), mark]).rstrip()
            for name, *numbers, mark in table
        ]
        rule, indent = "-" * max(map(len, [self._title, *lines])), max(map(len, self._facts))
        facts = [f"{name:<{indent}}  {value}" for name, value in self._facts.items()]
        notes = [
            textwrap.fill(note, max(len(rule), 72), initial_indent="* ", subsequent_indent="  ") for note in self._notes
        ]
        return "\n".join([self._title, rule, *facts, rule, *lines, rule, *notes])

    def _repr_html_(self) -> str:
        def table(rows: list[list[str]], head: str) -> str:
            cells = [
                "".join(f"<{tag}>{html.escape(text)}</{tag}>" for text in row)
                for row, tag in zip(rows, [head] + ["td"] * len(rows), strict=False)
            ]
            return "<table>" + "".join(f"<tr>{row}</tr>" for row in cells) + "</table>"

        facts = table([list(fact) for fact in self._facts.items()], "td")
        notes = "".join(f"<li>{html.escape(note)}</li>" for note in self._notes)
        return f"<div><b>{html.escape(self._title)}</b>{facts}{table(self._table(), 'th')}<ul>{notes}</ul></div>"


def lines_of(model: Model, errors: Errors, level: float) -> Iterator[_Line]:
    """Intervals are symmetric in the log-odds of a probability and in the log of a variance, so they stay in range."""
    reach = NormalDist().inv_cdf((1 + level) / 2)
    for entry in learnable_entries(model):
        values, kind = np.asarray(entry.value, float), entry.spec.kind
        for index in np.ndindex(values.shape):
            value, error, mark = values[index], errors.errors[entry.name][index], errors.marks[entry.name][index]
            if mark == Mark.FORM or (kind is Kind.COVARIANCE and index[-2] > index[-1]):
                continue
            steps = np.array([-reach, reach]) * error
            with np.errstate(all="ignore"):
                if kind is Kind.PROBABILITIES:
                    ends = 1 / (1 + (1 - value) / value * np.exp(-steps / (value * (1 - value))))
                elif kind is Kind.COVARIANCE and index[-2] == index[-1]:
                    ends = value * np.exp(steps / value)
                else:
                    ends = value + steps
            name = entry.name + (str(list(index)) if index else "")
            yield _Line(name, float(value), float(error), float(ends[0]), float(ends[1]), str(mark))
