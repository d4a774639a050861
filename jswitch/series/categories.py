"""Columns of text or categories. In y a level becomes its number, and in the inputs each but the first a dummy."""

import re
from collections.abc import Hashable, Sequence
from typing import NamedTuple

import numpy as np

from jswitch.series.tables import Column, Labels

# Digits, as a spreadsheet may have saved them: with a sign, a currency, separators or a percent sign.
_LIKE_A_NUMBER = re.compile(r"\s*[-+\u2212]?[$€£]?\s*\d[\d\s.,']*(e[-+]?\d+)?\s*%?\s*", re.IGNORECASE)
# Text with more distinct values than this, which hardly repeat, holds ids or dates and no categories.
_MANY_LEVELS, _FEWEST_ROWS_FOR_A_LEVEL = 10, 2


class Factor(NamedTuple):
    """The levels of one column, which a model remembers."""

    argument: str  # "y" or "inputs"
    column: str  # its label, or "" if it has none
    levels: Labels

    def labels(self, label: Hashable) -> list[Hashable]:
        """Those of the columns of numbers that it becomes."""
        return [label] if self.argument == "y" else [f"{self.column or 'input'}[{one}]" for one in self.levels[1:]]

    def place_among(self, labels: Labels | None) -> int:
        """The number of its column in y, which has these labels."""
        if labels and self.column in labels:
            return labels.index(self.column)
        return int(self.column) if self.column.isdigit() else 0

    def coded(self, column: Column, argument: str) -> list[Column]:
        """The columns of numbers. A missing value stays NaN, and a level that is not known is refused."""
        codes, found = column.factorized()
        texts, numbers = [_as_level(value) for value in found], {level: k for k, level in enumerate(self.levels)}
        if unseen := [text for text in texts if text and text not in numbers]:
            if self.argument == "y" and not column.is_text and not any(map(_LIKE_A_NUMBER.fullmatch, self.levels)):
                return [column]  # the levels' own numbers, as a simulation gives them
            raise ValueError(
                f"{column.title(argument)} has the level {unseen[0]!r}, which is not among the model's "
                f"{list(self.levels)}. Correct or merge it, or start the model again from data that has it."
            )
        places = np.array([*(numbers.get(text, np.nan) for text in texts), np.nan], np.float32)[codes]
        if self.argument == "y":
            return [Column(column.label, places)]
        return [
            Column(label, np.where(np.isnan(places), places, places == k))
            for k, label in enumerate(self.labels(column.label), 1)
        ]


def key_of(column: Column) -> str:
    return "" if column.label is None else str(column.label)


def factor_of(argument: str, parts: Sequence[Column], keeps_unseen: bool) -> Factor:
    """The levels of a column, from its part in each series: in the order of its categories, or else alphabetically.

    With `keeps_unseen`, a category that its type lists counts even if no row has it.
    """
    seen = {_as_level(value) for part in parts for value in part.factorized()[1]} - {""}
    declared = [_as_level(value) for part in parts for value in part.declared_categories or ()]
    if not declared:
        _check_is_categorical(parts[0].title(argument), sorted(seen), sum(len(part.values) for part in parts))
    levels = tuple(dict.fromkeys([level for level in declared if keeps_unseen or level in seen] + sorted(seen)))
    if len(levels) < 2 and argument != "y":
        raise ValueError(f"{parts[0].title(argument)} has only the levels {list(levels)}, so it says nothing. Drop it.")
    return Factor(argument, key_of(parts[0]), levels)


def _as_level(value: Hashable) -> str:
    """A missing value turns a column's whole numbers into floats. Blank text is missing."""
    return str(int(value) if isinstance(value, float) and value.is_integer() else value).strip()


def _check_is_categorical(title: str, levels: list[str], num_rows: int) -> None:
    """One stray word makes a file's whole column of numbers text, and each of its values would become a level."""
    others = [level for level in levels if not _LIKE_A_NUMBER.fullmatch(level)]
    if 2 * len(others) < len(levels):
        cause = f"holds text that is mostly numbers, such as {(others or levels)[0]!r}. Convert it to numbers"
    elif len(levels) > max(_MANY_LEVELS, num_rows / _FEWEST_ROWS_FOR_A_LEVEL):
        cause = f"holds text with {len(levels):,} distinct values, such as {levels[0]!r}. Drop it"
    else:
        return
    raise TypeError(f"{title} {cause}; or if its values are categories, give it a categorical type.")
