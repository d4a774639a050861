"""The names that a model remembers for its columns, their categories, its regimes and its kind of times."""

import dataclasses
from collections.abc import Iterable, Mapping, Sequence

import jax

from jswitch.compiling import is_eager
from jswitch.releases import trace_state
from jswitch.series.categories import Factor
from jswitch.series.tables import Labels

COLUMNS = "y", "states", "inputs"
# The fields of `Names` that last in a file, and in a batch whose models agree on them.
LASTING = *COLUMNS, "regimes", "times", "factors", "chosen"


@dataclasses.dataclass(frozen=True)
class Names:
    """A pytree with no leaves, whose structure is the same whatever the names, so that they compile nothing."""

    y: Labels | None = None
    states: Labels | None = None
    inputs: Labels | None = None
    regimes: Labels | None = None
    times: str | None = None  # the kind of times that were read, which sets the unit of any rates
    factors: tuple[Factor, ...] = ()  # the levels of the columns of y and of the inputs that are categories
    # The arguments that the user named by `with_names`. A frame's columns keep their numbers for the others.
    chosen: tuple[str, ...] = ()
    # These came into a transformation as an argument. A compiled trace is reused for models with other names.
    is_traced: bool = False
    certain: tuple[str, ...] = ()  # the arguments whose names the model's structure also holds, so that `jit` sees them
    nothing: object = None  # the one child, since orbax refuses a node with none

    def with_chosen(self, given: Mapping[str, Sequence[str] | None], sizes: Mapping[str, int]) -> "Names":
        """With the names that a user has given, for each argument whose value is not `None`."""
        found: dict = {}
        for argument, value in given.items():
            if value is None:
                continue
            found[argument] = labels = (value,) if isinstance(value, str) else tuple(map(str, value))
            if not len(labels) == len(set(labels)) == sizes[argument]:
                raise ValueError(f"{argument} is {value!r}, but the model needs {sizes[argument]} distinct name(s).")
            if self.factors_of(argument) and labels != getattr(self, argument):
                raise ValueError(f"{argument} has categories, which keep their column's name. Rename it in the data.")
        return dataclasses.replace(self, **found, chosen=tuple(sorted({*self.chosen, *found})))

    def if_chosen(self, argument: str) -> Labels | None:
        return getattr(self, argument) if argument in self.chosen else None

    @property
    def unordered_columns(self) -> list[str]:
        """Those of y that are text of three levels or more. With two, a mean is the probability of the second."""
        return [factor.column for factor in self.factors_of("y") if len(factor.levels) > 2]

    def factors_of(self, argument: str) -> tuple[Factor, ...]:
        return tuple(factor for factor in self.factors if factor.argument == argument)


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
