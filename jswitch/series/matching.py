"""How a table's columns are matched to the names that a model remembers, and made numbers."""

import dataclasses
from collections.abc import Mapping, Sequence

import numpy as np

from jswitch.alerts import warn
from jswitch.compiling import is_staged
from jswitch.series.arrays import Numbers, Table, is_list_of_series, is_traced, to_numbers
from jswitch.series.categories import Factor, factor_of, key_of
from jswitch.series.labels import regime_names
from jswitch.series.names import COLUMNS, UNNAMED, Names
from jswitch.series.tables import (
    Column,
    Labels,
    as_columns,
    as_names,
    columns_of,
    columns_to_numbers,
    is_pandas,
    is_table,
    names_of,
    plain_spelling,
)


def names_in(
    given: Mapping[str, object], known: Names, num_regimes: int | None, is_start: bool, takes_text: bool = False
) -> Names:
    """The names that hold for this data: the model's own, unless the data has wholly other ones.

    With `takes_text`, y may have columns of categories, as the inputs always may.
    """
    found: dict = {}
    factors = known.factors
    for name in filter(given.__contains__, COLUMNS):
        values, wanted = given[name] if is_list_of_series(given[name]) else [given[name]], getattr(known, name)
        own = known.factors_of(name)
        if name == "inputs" or (name == "y" and takes_text):
            tables = [columns for value in values if (columns := _columns_or_text(value))]  # type: ignore[attr-defined]
            own = _factors_in(name, tables, known, is_start) if tables else own
        if own:
            each = [_coded_names(_columns_or_text(value), own) for value in values]  # type: ignore[attr-defined]
            factors = (*(factor for factor in factors if factor.argument != name), *own)
        else:
            each = [names_of(value) for value in values]  # type: ignore[attr-defined]
        if any(each):
            check_trusted(name, max(each, key=lambda labels: len(labels or ())), known)
            found[name] = _agree(name, [labels for labels in each if labels], wanted)
    if set(factors) != set(known.factors):
        found["factors"] = factors
    if "regimes" in given and (regimes := regime_names(given["regimes"], known.regimes, num_regimes, is_start)):
        check_trusted("regimes", regimes, known)
        found["regimes"] = regimes
    return dataclasses.replace(known, **found) if found else known


def names_of_columns(inputs: Table, wanted: Labels) -> Names:
    """The names and the levels that a start would take from these columns of its inputs. None, if it lacks some."""
    parts = list(inputs.values()) if isinstance(inputs, Mapping) else inputs if is_list_of_series(inputs) else [inputs]
    tables = [columns_of(part) or [] for part in parts]  # type: ignore[union-attr]
    by_key = {key_of(column): column for column in tables[0]}
    if not set(wanted) <= set(by_key):
        return UNNAMED
    factors = _discovered("inputs", [key for key in wanted if by_key[key].is_text], tables, is_start=True)
    return Names(inputs=coded_labels(wanted, factors), factors=factors)


def _columns_or_text(value: object) -> list[Column] | None:
    """The columns of a table, or the one column that a plain list or array of text is."""
    if (columns := columns_of(value)) is not None:
        return columns
    is_list = isinstance(value, list | tuple) and any(isinstance(entry, str) for entry in value[:100])
    if not (is_list or (getattr(getattr(value, "dtype", None), "kind", "f") in "OUT" and not is_traced(value))):
        return None
    (column,) = as_columns(value)
    return [column] if len(column.values.shape) == 1 and column.is_text else None


def _factors_in(name: str, tables: list[list[Column]], known: Names, is_start: bool) -> tuple[Factor, ...]:
    """The model's own, for the columns that it knows; and otherwise those that the data shows."""
    own, wanted, first = known.factors_of(name), getattr(known, name), tables[0]
    if wanted and has_all(_coded_names(first, own), wanted):
        # The other columns are not read. A dict of distributions names y's columns before it has seen their levels.
        read = [column for column in first if _respelled([key_of(column)], wanted)[0] in wanted]
        keys = [key_of(column) for column in read if name == "y" and column.is_text and not _factor_for(column, own)]
        return own + _discovered(name, keys, tables, is_start)
    keys = [key_of(column) for column in first if column.is_text]
    if not own:
        return _discovered(name, keys, tables, is_start)
    _check_trusted_levels(name, known, bool(keys))
    if len(keys) == len(own) and not any(_factor_for(column, own) for column in first):
        # Columns of other names are taken in order, and so are their levels.
        return tuple(factor._replace(column=key) for factor, key in zip(own, keys, strict=True))
    return own


def _discovered(name: str, keys: list[str], tables: list[list[Column]], is_start: bool) -> tuple[Factor, ...]:
    factors = []
    for key in keys:
        parts = [column for columns in tables for column in columns if key_of(column) == key]
        # A dummy that is always zero could not be fitted.
        factors.append(factor_of(name, parts, keeps_unseen=name == "y" or not is_start))
        if not is_start and parts[0].declared_categories is None:
            warn(
                f"{parts[0].title(name)} has levels that the model does not know, so they are numbered in the order "
                f"{list(factors[-1].levels)}. Pass a pandas.Categorical whose categories are in the model's order."
            )
    return tuple(factors)


def _factor_for(column: Column, factors: Sequence[Factor]) -> Factor | None:
    (key,) = _respelled([key_of(column)], [factor.column for factor in factors])
    return next((factor for factor in factors if factor.column == key), None)


def _coded_names(columns: list[Column] | None, factors: Sequence[Factor]) -> Labels | None:
    labels = []
    for column in columns or ():
        factor = _factor_for(column, factors)
        labels += [column.label] if factor is None else factor.labels(column.label)
    return as_names(labels)


def coded_labels(labels: Labels, factors: Sequence[Factor]) -> Labels | None:
    """Those of a table once its categories are dummies."""
    return _coded_names([Column(label, None) for label in labels], factors)


def check_trusted(name: str, labels: Labels | None, known: Names) -> None:
    """A compiled function cannot match data by the names of a model that is its argument, since those may change."""
    _check_trusted_levels(name, known, bool(labels))
    if not (known.is_traced and len(labels or ()) > 1 and name not in known.certain and is_staged()):
        return
    what, plain = ("labels", "their numbers") if name == "regimes" else ("columns", "an array")
    cause = f"{name} has named {what}, but the model is an argument of a compiled function, which cannot see its names"
    if getattr(known, name):
        raise ValueError(f"{cause}. Pass {plain} in the model's order of {what}, or close over the model.")
    warn(f"{cause}. So the {what} are taken in order, for every model that it is given. Pass {plain} to accept that.")


def _check_trusted_levels(name: str, known: Names, is_table: bool) -> None:
    if is_table and known.is_traced and known.factors_of(name) and is_staged():
        raise ValueError(
            f"{name} has categories, but the model is an argument of a compiled function, which cannot see their "
            "levels. Pass an array of their numbers or dummies, or close over the model."
        )


def _agree(name: str, each: Sequence[Labels], known: Labels | None) -> Labels | None:
    """Series that each have a name of their own, such as a country's, give no names."""
    wanted = known if known and has_all(each[0], known) else each[0]
    check_overlap(name, each[0], known, "the model")
    for labels in dict.fromkeys(each[1:]):
        check_overlap(name, labels, wanted, f"{name}[0]")
    return wanted if all(has_all(labels, wanted) for labels in each) else known


def _respelled(labels: Sequence[str], known: Sequence[str]) -> list[str]:
    """The labels, with the known name for each that differs from one only in case, spaces or underscores."""
    if set(known) <= set(labels):
        return list(labels)
    lacking = {plain_spelling(name): name for name in known if name not in labels}
    return [label if label in known else lacking.pop(plain_spelling(label), label) for label in labels]


def has_all(labels: Sequence[str] | None, known: Labels) -> bool:
    return set(known) <= set(_respelled(labels or (), known))


def check_overlap(name: str, labels: Labels | None, known: Labels | None, owner: str) -> None:
    """Columns can be matched if all the known names are there, and taken in order if none is."""
    if not (labels and known) or has_all(labels, known) or set(known).isdisjoint(own := _respelled(labels, known)):
        return
    cause = f"{name} has the columns {list(labels)}, but {owner} has {list(known)}"
    if len(own) != len(known) or any(a != b and a in known for a, b in zip(own, known, strict=True)):
        raise ValueError(f"{cause}. Add or rename those that are missing, or pass an array to take them in order.")
    warn(f"{cause}, so they are taken in order. Rename those that differ, or pass an array.")


def positions(labels: Sequence[str] | None, wanted: Labels | None) -> list[int] | None:
    """Where each wanted column is, or `None` if the columns are to be taken as they are."""
    if labels is None or wanted is None or not has_all(labels, wanted):
        return None
    own = _respelled(labels, wanted)
    return None if tuple(own) == wanted else [own.index(name) for name in wanted]


def unread_columns(value: object, wanted: Labels | None) -> list[Column]:
    """Those of a table that are left out, since the model knows others."""
    order = positions(names_of(value), wanted)
    return [] if order is None else [column for i, column in enumerate(columns_of(value) or ()) if i not in order]


def matched(name: str, value: Table, wanted: Labels | None, factors: Sequence[Factor] = ()) -> Numbers:
    """An argument as numbers, with the wanted columns in their order. Any others may hold anything."""
    if (columns := _columns_or_text(value) if factors else columns_of(value)) is None:
        return to_numbers(name, value)
    return columns_to_numbers(name, _wanted_columns(name, columns, wanted, factors), value)


def matched_row(name: str, value: object, wanted: Labels | None, factors: Sequence[Factor] = ()) -> Numbers:
    """One row: numbers, a category, a row of a pandas frame, a dict by column, or a table with a single row."""
    if is_pandas(value) and value.ndim == 1:
        value = value.to_frame().T.infer_objects()
    if isinstance(value, Mapping) and is_traced(value):
        labels = tuple(map(str, value))
        check_overlap(name, labels, wanted, "the model")
        array, order = to_numbers(name, list(value.values())), positions(labels, wanted)
        return array if order is None else array[np.array(order)]
    if isinstance(value, Mapping):
        columns = [Column(str(key), _one_entry(entry)) for key, entry in value.items()]
    elif isinstance(value, str) and len(factors) == 1:
        columns = [Column(factors[0].column or None, _one_entry(value))]
    elif not is_table(value):
        return to_numbers(name, value)
    else:
        columns = columns_of(value) or []
    check_overlap(name, _coded_names(columns, factors), wanted, "the model")
    found = [column.numbers(name) for column in _wanted_columns(name, columns, wanted, factors)]
    array = np.stack(found, -1)
    return array[0] if len(array) == 1 else array[:, 0] if len(getattr(value, "shape", ())) < 2 else array


def _one_entry(entry: object) -> np.ndarray:
    return np.ravel(entry) if hasattr(entry, "dtype") else np.array([entry], object)  # type: ignore[call-overload]


def _wanted_columns(name: str, columns: list[Column], wanted: Labels | None, factors: Sequence[Factor]) -> list[Column]:
    coded = []
    for column in columns:
        factor = _factor_for(column, factors)
        coded += [column] if factor is None else factor.coded(column, name)
    order = positions(as_names([column.label for column in coded]), wanted)
    return coded if order is None else [coded[i] for i in order]
