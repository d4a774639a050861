"""Long tables: which series each row belongs to, however the user says so."""

import dataclasses
import functools
from collections.abc import Hashable, Mapping, Sequence
from typing import TYPE_CHECKING, Any, Self

import jax.numpy as jnp
import numpy as np
from jaxtyping import Int, Shaped

from jswitch.alerts import warn
from jswitch.series.arrays import Numbers, Values, check_aligned, is_list_of_series, is_traced, to_numbers
from jswitch.series.suspects import is_named_like_ids
from jswitch.series.tables import (
    Column,
    as_columns,
    column_labels,
    columns_of,
    index_of,
    is_groupby,
    is_pandas,
    is_table,
    plain_spelling,
    without_column,
)

if TYPE_CHECKING:
    import pandas

# The data arguments that were given, y included, by name.
Given = dict[str, Any]
# An index with such a level may well be one series, whose time is spread over several levels.
_PARTS_OF_A_DATE = {"year", "quarter", "month", "week", "day", "hour", "minute"}


@dataclasses.dataclass(frozen=True, eq=False)
class Grouping:
    """The series that each row of a table belongs to. Their rows may take turns.

    Attributes:
        owners: For each row, the number of its series.
        ids: The id of each series; `None` if the user only gave their lengths, or a list.
        name: What the ids are called.
        is_of_a_dict: Whether the series came apart, so that no table of the user's has its rows in this order.
    """

    owners: Int[np.ndarray, " rows"]
    ids: Sequence[Hashable] | None = None
    name: Hashable = "series"
    is_of_a_dict: bool = False

    @classmethod
    def end_to_end(cls, lengths: Values, ids: Sequence[Hashable] | None = None) -> Self:
        lengths = np.asarray(lengths, int).reshape(-1)
        return cls(np.repeat(np.arange(len(lengths)), lengths), ids)

    @functools.cached_property
    def lengths(self) -> Int[np.ndarray, " series"]:
        return np.bincount(self.owners)

    @functools.cached_property
    def places(self) -> Int[np.ndarray, " rows"]:
        """Each row's number in its own series."""
        places = np.empty_like(self.owners)
        places[self._order] = np.arange(len(places)) - np.repeat(self._ends - self.lengths, self.lengths)
        return places

    @functools.cached_property
    def before(self) -> Int[np.ndarray, " rows"]:
        """The row before each in its own series. A first row has itself."""
        before = np.empty_like(self.owners)
        before[self._order] = np.roll(self._order, 1)
        return np.where(self.places == 0, np.arange(len(before)), before)

    @property
    def last_rows(self) -> Int[np.ndarray, " series"]:
        return self._order[self._ends - 1]

    def rows(self, series: int) -> Int[np.ndarray, " length"]:
        return self._order[self._ends[series] - self.lengths[series] : self._ends[series]]

    def title(self, series: int) -> str:
        """What a message calls a series."""
        return f"series {series}" if self.ids is None else f"{self.name} {self.ids[series]!r}"

    def numbered_like(self, other: "Grouping | None") -> "Grouping":
        """The same rows, with each series numbered as in another grouping of the same ids."""
        if other is None or other.ids is None or self.ids is None:
            return self
        numbers = {one: number for number, one in enumerate(other.ids)}
        for one, length in zip(self.ids, self.lengths, strict=True):
            if one not in numbers or length != other.lengths[numbers[one]]:
                raise ValueError(f"y has {length} rows of {one!r}, unlike the result. Pass the y that it came from.")
        return dataclasses.replace(
            self, owners=np.array([numbers[one] for one in self.ids])[self.owners], ids=other.ids
        )

    def stacked(self, values: Shaped[Numbers, "rows ..."], count: int, num_steps: int) -> Numbers:
        """A batch of `count` padded series. Any spare ones are copies of the shortest."""
        shape, real, shortest = (count, num_steps, *values.shape[1:]), len(self.lengths), self.lengths.argmin()
        if is_traced(values):
            batch = jnp.zeros(shape, values.dtype).at[self.owners, self.places].set(values)
            return batch.at[real:].set(batch[shortest][None])
        stacked = np.zeros(shape, values.dtype)
        stacked[self.owners, self.places] = values
        stacked[real:, : self.lengths[shortest]] = np.asarray(values)[self.rows(int(shortest))]
        return stacked

    @functools.cached_property
    def _order(self) -> Int[np.ndarray, " rows"]:
        return np.argsort(self.owners, kind="stable")

    @functools.cached_property
    def _ends(self) -> Int[np.ndarray, " series"]:
        return np.cumsum(self.lengths)


def take_groups(given: Given, num_columns: int | None) -> tuple[Given, Grouping | None]:
    """The other arguments, and their rows' grouping if they are a long table or a dict, which becomes a list.

    A column of y that gives the groups or the times is no longer in y.
    """
    given, grouping = dict(given), None
    groups = given.pop("groups", None)
    if isinstance(given["y"], Mapping):
        given, grouping = _from_dict(given, num_columns)
    elif (ungrouped := ungroup(given["y"])) is not None:
        given = {name: (ungroup(value) or [value])[0] for name, value in given.items()}
        given["y"], grouping = ungrouped
    if groups is not None and (grouping is not None or "lengths" in given or _is_several(given["y"])):
        raise ValueError("groups is for the rows of one table, but y is already cut into series. Drop groups=.")
    if grouping is not None and "lengths" in given:
        raise ValueError("lengths was given, but y is already cut into series. Drop lengths=.")
    if groups is not None:
        given["y"], groups = _taken_from("groups", given["y"], groups)
        check_aligned(given | {"groups": groups})
        grouping = grouping_of(groups)
    elif "lengths" in given and not _is_several(given["y"]):
        if (grouping := _of_joined(given)) is not None:
            del given["lengths"]
    elif (index := index_of(given["y"])) is not None and index.nlevels > 1 and grouping is None:
        grouping = _of_levels(index)
    if isinstance(times := given.get("times"), str) and is_list_of_series(given["y"]):
        given["y"], given["times"] = map(list, zip(*(_taken_from("times", y, times) for y in given["y"]), strict=True))
    elif times is not None:
        given["y"], given["times"] = _taken_from("times", given["y"], times)
    if groups is not None and grouping is not None and len(grouping.owners) != len(given["y"]):
        raise ValueError(f"groups has {len(grouping.owners)} rows, but y has {len(given['y'])}. Give each row its id.")
    if grouping is not None:
        _warn_of_misspelt(grouping.ids or ())
    return given, grouping


def _warn_of_misspelt(ids: Sequence[Hashable]) -> None:
    """A stray space in a file would cut a series in two."""
    spellings: dict[str, str] = {}
    for one in ids:
        if isinstance(one, str) and (other := spellings.setdefault(plain_spelling(one), one)) != one:
            warn(
                f"The ids {other!r} and {one!r} differ only in case or spacing, and are taken as two series. If they "
                "are one, spell them alike."
            )
            return


def grouping_of(groups: object) -> Grouping:
    """From a column of ids, or a table of several. The series come in the order of their ids."""
    if is_traced(groups):
        raise TypeError("groups sets the shapes, so it cannot be traced. Close over it, or pass a padded batch.")
    columns = as_columns(groups)
    if len(columns[0].values.shape) != 1 or not len(columns[0].values):
        raise ValueError(f"groups has shape {columns[0].values.shape}. Pass one id for each row of y.")
    codes, values = zip(*(column.factorized() for column in columns), strict=True)
    if (lacks := np.min(codes, 0) < 0).any():
        raise ValueError(f"groups has no id at row {lacks.argmax()}. Give that row one, or drop it.")
    if len(columns) == 1:
        return Grouping(codes[0], values[0], "series" if columns[0].label is None else columns[0].label)
    found, owners = np.unique(np.stack(codes, 1), axis=0, return_inverse=True)
    return Grouping(owners.ravel(), [tuple(own[i] for own, i in zip(values, one, strict=True)) for one in found])


def ungroup(value: Any) -> tuple[Any, Grouping] | None:
    """For a groupby of pandas or Polars: its table, without the keys, and their grouping."""
    if is_groupby(value):
        numbers, keys = value.ngroup(), value.keys if isinstance(value.keys, list) else [value.keys]
        owners = grouping_of(numbers).owners
        ids = sorted(value.indices, key=lambda key: owners[value.indices[key][0]])
        # `head` keeps the rows' order, and any choice of columns.
        table, names = value.head(len(numbers)), [getattr(key, "name", key) for key in keys]
        name = names[0] if len(names) == 1 and isinstance(names[0], str) else "series"
        for key in keys:
            table = _without(table, key)
        return table, Grouping(owners, [_plain(one) for one in ids], name)
    if type(value).__name__ not in ("GroupBy", "TableGroupBy"):
        return None
    keys = [key for by in getattr(value, "by", [None]) for key in (by if isinstance(by, list | tuple) else [by])]
    if not all(isinstance(key, str) for key in keys):
        raise TypeError("y is a groupby whose table cannot be read. Pass the table itself, and its ids as groups=.")
    return functools.reduce(without_column, keys, value.df), grouping_of(value.df[keys])


def time_level(index: "pandas.Index") -> int:
    """The level of an index that counts time: the last that holds dates, or else the last that is not named an id."""
    from jswitch.series.dates import holds_dates

    levels = getattr(index, "levels", ())
    dated = [i for i, level in enumerate(levels) if holds_dates(level)]
    others = [i for i, name in enumerate(index.names) if not is_named_like_ids(name)]
    return (dated or others or [index.nlevels - 1])[-1]


def without_id_levels(value: Any) -> Any:
    """A pandas table with only the level of its index that counts time."""
    if not is_pandas(value) or value.index.nlevels == 1:
        return value
    return value.set_axis(value.index.get_level_values(time_level(value.index)))


def _of_levels(index: "pandas.MultiIndex") -> Grouping:
    from jswitch.series.dates import is_years

    ids = index.droplevel(time_level(index)).to_frame(index=False)
    for name, level in zip(index.droplevel(time_level(index)).names, ids, strict=True):
        if is_years(ids[level]) if name is None else str(name).lower() in _PARTS_OF_A_DATE:
            raise ValueError(
                f"y has a MultiIndex with the levels {list(index.names)}, which may be the parts of a date. For one "
                "series, give it an index of dates. For several, pass their ids as groups=."
            )
    grouping = grouping_of(ids)
    return grouping if isinstance(grouping.name, str) else dataclasses.replace(grouping, name="series")


def _from_dict(given: Given, num_columns: int | None) -> tuple[Given, Grouping]:
    y = given["y"]
    tables, ids = list(y.values()), list(y)
    is_flat = all(len(getattr(one, "shape", ())) == 1 for one in tables)
    are_columns = is_flat and len(set(map(len, tables))) == 1 and num_columns != 1 < len(tables)
    are_columns &= all(not is_table(one) or column_labels(one) == [key] for key, one in y.items())
    if are_columns or not is_list_of_series(tables):
        raise TypeError(
            "y is a dict, which must hold a frame for each series. If its entries are columns, make one table of "
            "them. If they are series, pass a list of arrays."
        )
    lists = {name: for_each_id(name, value, ids) for name, value in given.items()}
    return lists, dataclasses.replace(Grouping.end_to_end([len(one) for one in tables], ids), is_of_a_dict=True)


def for_each_id(name: str, value: Any, ids: Sequence[Hashable] | None) -> Any:
    """A dict as a list, in the order of the series."""
    if not isinstance(value, Mapping) or ids is None:
        return value
    if lacking := [key for key in ids if key not in value]:
        raise ValueError(f"{name} has no entry for the series {lacking[0]!r}. Give it one for each.")
    return [value[key] for key in ids]


def _of_joined(given: Given) -> Grouping | None:
    """Of series that lie end to end, as in hmmlearn. `None` if the lengths are not those of such series."""
    lengths = to_numbers("lengths", given["lengths"])
    if lengths.ndim != 1 or not (is_table(given["y"]) or np.ndim(given["y"])):
        return None
    if is_traced(lengths):
        raise TypeError("lengths cuts y into series, so it cannot be traced. Pass a list, or a padded (B, T, q) batch.")
    lengths = np.asarray(lengths)
    for name, value in given.items():
        if name == "lengths" or not hasattr(value, "__len__") or isinstance(value, str):
            continue
        if (lengths < 1).any() or (lengths % 1).any() or lengths.sum() != len(value):
            raise ValueError(
                f"lengths has shape {lengths.shape} and adds up to {lengths.sum():g}, but {name} has {len(value)} "
                "rows. For series joined end to end, give each one's rows. A padded batch is (B, T, columns)."
            )
    return Grouping.end_to_end(lengths)


def _is_several(y: object) -> bool:
    return is_list_of_series(y) or (not is_table(y) and np.ndim(y) > 2)  # type: ignore[arg-type]


def _taken_from(argument: str, y: Any, value: Any) -> tuple[Any, Any]:
    """y without the column that an argument names or is, and that argument's values."""
    if not isinstance(value, str):
        return _without(y, value), value
    labels, index = column_labels(y) or [], index_of(y)
    alike = [label for label in labels if isinstance(label, str) and plain_spelling(label) == plain_spelling(value)]
    value = alike[0] if len(alike) == 1 else value
    if value in labels and len(labels) > 1:
        return without_column(y, value), y[value]
    if index is not None and value in index.names:
        return y, index.get_level_values(value)
    choices = [label for label in (*labels, *(() if index is None else index.names)) if isinstance(label, str)]
    raise ValueError(
        f"{argument} is {value!r}, which is not among the columns of y, {choices}. Pass the column itself."
    )


def _without(table: Any, key: Any) -> Any:
    """The table without the column of this name, or without the one that this is."""
    labels = column_labels(table) or []
    if len(labels) < 2:
        return table
    if isinstance(key, str | int):
        return without_column(table, key) if key in labels else table
    for column in columns_of(key) or ():
        if column.label in labels and _is_same(column, as_columns(table[column.label])[0]):
            table = without_column(table, column.label)
    return table


def _is_same(first: Column, second: Column) -> bool:
    return np.array_equal(first.values.to_numpy(), second.values.to_numpy())


def _plain(value: Hashable) -> Hashable:
    return value.item() if isinstance(value, np.number | np.bool_ | np.str_) else value
