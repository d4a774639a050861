"""Numbers that are valid, but that look like a slip in reading a file."""

import re

import numpy as np
from jaxtyping import Float, Int

from jswitch.alerts import warn
from jswitch.series.tables import Column, Labels, columns_of, index_of

_CODES = np.array([99, 99.9, 99.99, 999, 999.9, 999.99, 9999, 9999.9, 99_999, 999_999, 9_999_999, 32_768, 1e20, 1e30])
_INDEX_NAMES = "Unnamed: 0", "index", "level_0", "rownames"
_LIKE_AN_ID = re.compile(r"(?i:(^|[\W_])id$|^(subject|patient|animal|individual|participant)$)|[a-z]I[Dd]$")


def warn_of_suspects(
    name: str,
    values: Float[np.ndarray, "... time n"],
    lengths: Int[np.ndarray, "..."] | None,
    labels: Labels | None,
    size: float,
) -> None:
    """`size` is the largest magnitude, or NaN."""
    first = values[(0,) * (values.ndim - 2)][: None if lengths is None else lengths.flat[0]]

    def where(column: int) -> str:
        return name if values.shape[-1] == 1 else f"Column {repr(labels[column]) if labels else column} of {name}"

    if len(first) >= 8 and (values.shape[-1] > 1 or labels):
        for column in np.flatnonzero(first[1] == first[0] + 1.0).tolist():
            # A trend is a usual input, and a lone series is the user's own choice.
            is_named_so = labels is not None and labels[column] in _INDEX_NAMES
            if (is_named_so or (name == "y" and values.shape[-1] > 1)) and (
                np.diff(first[:, column].astype(float)) == 1
            ).all():
                warn(f"{where(column)} counts the rows, as a saved index does. Drop it, or read it with index_col=.")
    if not size < _CODES[0]:
        rows = values if lengths is None else values[np.arange(values.shape[-2]) < lengths[..., None]]
        columns = rows.reshape(-1, values.shape[-1]).T
        is_empty = np.isnan(columns).all(1)
        for column, entries in enumerate(columns):
            if name == "y" and labels and len(entries) >= 8 and is_empty[column] and not is_empty.all():
                warn(f"{where(column)} has no value at all. Drop it, unless that is meant.")
            elif (code := _missing_code(entries)) is not None:
                warn(
                    f"{where(column)} has the value {code:g}, far from all its others, which looks like a code for a "
                    "missing value. If it is one, replace it with NaN."
                )


def is_named_like_ids(label: object) -> bool:
    return _LIKE_AN_ID.search(str(label)) is not None


def warn_of_ids(y: object, unread: list[Column]) -> None:
    """For a table that is about to be taken as one series, though a column seems to tell several apart.

    That is one which is named like an id, or one that the model does not read and whose values come in blocks.
    """
    index, left_out = index_of(y), [column.label for column in unread]
    if index is not None and index.dtype.kind in "MO" and index.is_unique:
        return  # Its dates tell the order.
    for column in columns_of(y) or ():
        is_named_so = is_named_like_ids(column.label)
        if not (is_named_so or column.label in left_out):
            continue
        codes, values = column.factorized()
        in_blocks = np.count_nonzero(np.diff(codes)) == len(values) - 1
        if 1 < len(values) <= len(codes) / 2 and (is_named_so or in_blocks):
            warn(
                f"Column {column.label!r} of y seems to tell {len(values):,} series apart, but y is taken as one. Pass "
                f"groups={column.label!r}; or if it is one series, drop that column."
            )
            return


def _missing_code(entries: np.ndarray) -> float | None:
    for extreme in (float(np.fmin.reduce(entries)), float(np.fmax.reduce(entries))):
        # A large positive value may well be real, unless it is very large.
        if (extreme < 0 or extreme >= 999) and (abs(abs(extreme) / _CODES - 1) < 1e-6).any():
            rest = entries[(entries != extreme) & ~np.isnan(entries)].astype(float)
            is_of_other_sign = extreme < 0 <= rest.min(initial=0)
            if len(rest) >= 5 and (is_of_other_sign or abs(rest - extreme).min() > 3 * np.ptp(rest)):
                return extreme
    return None
