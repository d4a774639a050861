"""A report, as text, as HTML and as a frame."""

import html
import math
import textwrap
from collections.abc import Sequence
from typing import TYPE_CHECKING, NamedTuple

from jswitch.series.placing import build_frame

if TYPE_CHECKING:
    import pandas

_MOST_LINES = 120


class Line(NamedTuple):
    """One entry of one parameter."""

    parameter: str  # such as "intercept[1, 0]"
    label: str  # the same in the user's own names, such as "intercept[regime 1, growth]"
    numbers: tuple[float, ...]
    mark: str
    printed: bool = True


class Summary:
    """A report on a fit or on draws. Print it, show it in a notebook, or take its table with `to_frame`."""

    _title: str

    def __init__(
        self, title: str, facts: dict[str, str], headers: dict[str, str], lines: Sequence[Line], notes: Sequence[str]
    ) -> None:
        """`headers` has the printed heading of each number, under its name in the frame."""
        self._title, self._facts, self._headers, self._lines, self._notes = title, facts, headers, lines, notes

    def to_frame(self) -> "pandas.DataFrame":
        """One row for each entry of each parameter, free or not. `label` names it after the data's own columns."""
        numbers = {name: [line.numbers[i] for line in self._lines] for i, name in enumerate(self._headers)}
        texts = {name: [getattr(line, name) for line in self._lines] for name in ("mark", "label", "parameter")}
        return build_frame(numbers | texts, None).set_index("parameter")

    def _text(self, number: float) -> str:
        return f"{number:#.5g}"

    def _table(self) -> list[list[str]]:
        rows, lines = [["", *self._headers.values(), ""]], [line for line in self._lines if line.printed]
        for _, label, numbers, mark, _ in lines[:_MOST_LINES]:
            rows.append([label, *("" if math.isnan(number) else self._text(number) for number in numbers), mark])
        if (more := len(lines) - _MOST_LINES) > 0:
            rows.append([f"and {more} more, in to_frame()"] + [""] * (len(self._headers) + 1))
        return rows

    def __repr__(self) -> str:
        table = self._table()
        widths = [max(map(len, column)) for column in zip(*table, strict=True)]
        lines = [
            "  ".join([name.ljust(widths[0]), *map(str.rjust, numbers, widths[1:]), mark]).rstrip()
            for name, *numbers, mark in table
        ]
        rule, indent = "-" * max(map(len, [self._title, *lines])), max(map(len, self._facts), default=0)
        facts = [f"{name:<{indent}}  {value}" for name, value in self._facts.items()]
        notes = [
            textwrap.fill(note, max(len(rule), 72), initial_indent="* ", subsequent_indent="  ") for note in self._notes
        ]
        return "\n".join([self._title, rule, *facts, *[rule] * bool(facts), *lines, rule, *notes])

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


class TextSummary(Summary, str):
    """A summary that is also its own text, since `Draws.summary` was released as giving a string."""

    def __new__(cls, summary: Summary) -> "TextSummary":
        return super().__new__(cls, repr(summary))

    def __init__(self, summary: Summary) -> None:
        vars(self).update(vars(summary))

    def __reduce__(self) -> tuple[type, tuple[Summary]]:
        return TextSummary, (Summary(self._title, self._facts, self._headers, self._lines, self._notes),)


class PlainSummary(Summary):
    """A table of numbers under plain labels."""

    def to_frame(self) -> "pandas.DataFrame":
        """One row for each line."""
        return super().to_frame().drop(columns=["mark", "label"]).rename_axis(None)
