"""The names that a model remembers for its columns and regimes, and how later data is matched to them."""

import dataclasses
from collections.abc import Iterable, Mapping, Sequence

import jax

from jswitch.alerts import warn
from jswitch.compiling import is_eager, is_staged
from jswitch.releases import trace_state
from jswitch.series.arrays import Numbers, Table, is_list_of_series, to_numbers
from jswitch.series.labels import regime_names
from jswitch.series.tables import Labels, is_pandas, is_table, names_of

COLUMNS = "y", "states", "inputs"


@dataclasses.dataclass(frozen=True)
class Names:
    """A pytree with no leaves, whose structure is the same whatever the names, so that they compile nothing."""

    y: Labels | None = None
    states: Labels | None = None
    inputs: Labels | None = None
    regimes: Labels | None = None
    # These came into a transformation as an argument. A compiled trace is reused for models with other names.
    is_traced: bool = False
    certain: tuple[str, ...] = ()  # the arguments whose names the model's structure also holds, so that `jit` sees them
    nothing: object = None  # the one child, since orbax refuses a node with none


UNNAMED = Names()


@dataclasses.dataclass(frozen=True)
class _Unseen:
    """The names as a pytree's structure holds them: all compare equal."""

    names: Names = dataclasses.field(compare=False, repr=False)
    trace: object = dataclasses.field(compare=False, repr=False)  # in which they were flattened


def _flatten(names: Names) -> tuple[tuple[object], _Unseen]:
    return (names.nothing,), _Unseen(names, trace_state())


def _flatten_with_keys(names: Names) -> tuple[tuple[tuple[object, object]], _Unseen]:
    return ((jax.tree_util.GetAttrKey("nothing"), names.nothing),), _flatten(names)[1]


def _unflatten(unseen: _Unseen, children: Iterable[object]) -> Names:
    (nothing,), names = children, unseen.names
    if is_eager():
        # `jit` would give the names in its first result to every later one, so those that went in do not come out.
        names = UNNAMED if names.is_traced else names
    elif not names.is_traced and unseen.trace != trace_state():
        names = dataclasses.replace(names, is_traced=True)
    return names if nothing is names.nothing else dataclasses.replace(names, nothing=nothing)


jax.tree_util.register_pytree_with_keys(Names, _flatten_with_keys, _unflatten, _flatten)


def names_in(given: Mapping[str, object], known: Names, num_regimes: int | None, is_start: bool) -> Names:
    """The names that hold for this data: the model's own, unless the data has wholly other ones."""
    found: dict[str, Labels | None] = {}
    for name in given.keys() & COLUMNS:
        value = given[name]
        each = [names_of(table) for table in (value if is_list_of_series(value) else [value])]
        if any(each):
            check_trusted(name, max(each, key=lambda labels: len(labels or ())), known)
            found[name] = _agree(name, [labels for labels in each if labels], getattr(known, name))
    if "regimes" in given and (regimes := regime_names(given["regimes"], known.regimes, num_regimes, is_start)):
        check_trusted("regimes", regimes, known)
        found["regimes"] = regimes
    return dataclasses.replace(known, **found) if found else known  # type: ignore[arg-type]


def check_trusted(name: str, labels: Labels | None, known: Names) -> None:
    """A compiled function cannot match data by the names of a model that is its argument, since those may change."""
    if not (known.is_traced and len(labels or ()) > 1 and name not in known.certain and is_staged()):
        return
    what, plain = ("labels", "their numbers") if name == "regimes" else ("columns", "an array")
    cause = f"{name} has named {what}, but the model is an argument of a compiled function, which cannot see its names"
    if getattr(known, name):
        raise ValueError(f"{cause}. Pass {plain} in the model's order of {what}, or close over the model.")
    warn(f"{cause}. So the {what} are taken in order, for every model that it is given. Pass {plain} to accept that.")


def _agree(name: str, each: Sequence[Labels], known: Labels | None) -> Labels | None:
    """Series that each have a name of their own, such as a country's, give no names."""
    wanted = known if known and set(known) <= set(each[0]) else each[0]
    check_overlap(name, each[0], known, "the model")
    for labels in each[1:]:
        check_overlap(name, labels, wanted, f"{name}[0]")
    return wanted if all(set(wanted) <= set(labels) for labels in each) else known


def check_overlap(name: str, labels: Labels | None, known: Labels | None, owner: str) -> None:
    """Columns can be matched if all the known names are there, and taken in order if none is."""
    if not (labels and known) or set(known) <= set(labels) or set(known).isdisjoint(labels):
        return
    cause = f"{name} has the columns {list(labels)}, but {owner} has {list(known)}"
    if len(labels) != len(known) or any(a != b and a in known for a, b in zip(labels, known, strict=True)):
        raise ValueError(f"{cause}. Add or rename those that are missing, or pass an array to take them in order.")
    warn(f"{cause}, so they are taken in order. Rename those that differ, or pass an array.")


def positions(labels: Sequence[str] | None, wanted: Labels | None) -> list[int] | None:
    """Where each wanted column is, or `None` if the columns are to be taken as they are."""
    if labels is None or wanted is None or tuple(labels) == wanted or not set(wanted) <= set(labels):
        return None
    return [labels.index(name) for name in wanted]


def matched(name: str, value: Table, wanted: Labels | None) -> Numbers:
    """An argument as numbers, with the wanted columns in their order."""
    array = to_numbers(name, value)
    order = positions(names_of(value), wanted) if wanted else None
    return array if order is None else array[:, order]


def matched_row(name: str, value: object, wanted: Labels | None) -> Numbers:
    """One row: numbers, a row of a pandas frame, a dict by column, or a table with a single row."""
    if is_pandas(value) and value.ndim == 1:
        value = value.to_frame().T.infer_objects()
    if isinstance(value, Mapping):
        labels, array = tuple(map(str, value)), to_numbers(name, list(value.values()))
    else:
        labels, array = names_of(value) or (), to_numbers(name, value)
        array = array[0] if is_table(value) and array.shape[:-1] == (1,) else array
    check_overlap(name, labels, wanted, "the model")
    return array if (order := positions(labels, wanted)) is None else array[..., order]
