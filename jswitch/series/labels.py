"""Regime labels that are text or categories."""

from typing import NamedTuple

import numpy as np

from jswitch.alerts import warn
from jswitch.series.arrays import Numbers, is_list_of_series, is_traced, to_numbers
from jswitch.series.tables import Labels, is_pandas, other_columns


class _Texts(NamedTuple):
    values: np.ndarray  # of objects, with "" where the label is unknown
    categories: Labels | None


def _texts(value: object) -> _Texts | None:
    """`None` for labels that are numbers."""
    categories = getattr(getattr(value, "dtype", None), "categories", None)
    if (columns := other_columns(value)) is not None:
        entries = np.array(columns[0].to_list(), object) if len(columns) == 1 else np.zeros(0)
        categories = getattr(columns[0].dtype, "categories", None)
    elif getattr(getattr(value, "dtype", None), "kind", "O") not in "OUST" or is_traced(value):
        return None
    else:
        entries = np.asarray(value.astype(object) if is_pandas(value) else value, object)
    if not any(isinstance(entry, str) for entry in entries.flat) and (categories is None or columns is not None):
        return None
    texts = [str(entry) if _is_known(entry) else "" for entry in entries.flat]
    return _Texts(
        np.array(texts, object).reshape(entries.shape), None if categories is None else tuple(map(str, categories))
    )


def _is_known(entry: object) -> bool:
    is_missing = entry is None or type(entry).__name__ == "NAType" or entry != entry
    return not is_missing and str(entry).strip() not in ("", "-1", "-1.0")


def regime_names(value: object, known: Labels | None, count: int | None, is_start: bool) -> Labels | None:
    """The label of each regime in turn: as the model knows them, in the categories' order, or alphabetically."""
    each = [texts for item in (value if is_list_of_series(value) else [value]) if (texts := _texts(item))]
    if not each:
        return None
    seen = sorted({text for texts in each for text in texts.values.flat} - {""})
    if count is not None and set(seen) <= {form % k for k in range(count) for form in ("%d", "%d.0")} - set(
        known or ()
    ):
        return None
    names = known or each[0].categories or tuple(seen)
    if unknown := [text for text in seen if text not in names]:
        raise ValueError(f"regimes has the label {unknown[0]!r}, which is not among {list(names)}. Use those, or None.")
    if count is not None and len(names) > count:
        raise ValueError(
            f"regimes has the {len(names)} labels {list(names)}, but there are {count} regimes. Merge some labels, or "
            "use more regimes."
        )
    if not (known or each[0].categories or is_start):
        remedy = "Pass a pandas.Categorical whose categories are in the order of the regimes"
        if len(names) != count:
            raise ValueError(f"regimes has the labels {seen}, and the model does not know which are which. {remedy}.")
        warn(f"regimes has labels that the model does not know, so they are numbered in the order {seen}. {remedy}.")
    return names


def numbered(name: str, value: object, names: Labels | None) -> Numbers:
    if (texts := _texts(value)) is None:
        return to_numbers(name, value)
    numbers = {text: k for k, text in enumerate(names or ())} | {"": -1}
    return np.reshape(
        [numbers[text] if text in numbers else float(text) for text in texts.values.flat], texts.values.shape
    )
