"""The data arguments that go with y, stated once for every function that takes them."""

import inspect
from collections.abc import Callable, Mapping
from typing import Any, TypeAlias, TypedDict, TypeVar

from jswitch.habits import refuse_foreign_keywords
from jswitch.series.arrays import Table, Values
from jswitch.series.times import Elapsed

Function = TypeVar("Function", bound=Callable)
# For each row: the id of its series, and its date or time. Or the name of the column of y that has them.
Groups: TypeAlias = Values | str
Dates: TypeAlias = Table | str | Elapsed


class Data(TypedDict, total=False):
    inputs: Table | None
    regimes: Table | None
    auxiliary: Table | None
    states: Table | None
    lengths: Values | None
    groups: Groups | None
    times: Dates | None


def as_keywords(arrays: dict[str, Any]) -> dict[str, Any]:
    """The arrays of a series that was read, as a verb or a `from_data` takes them."""
    times = {"times": Elapsed(arrays["elapsed"], arrays.get("last_time"))} if arrays.get("elapsed") is not None else {}
    return {name: values for name, values in arrays.items() if name not in ("elapsed", "last_time")} | times


def check_keywords(data: Mapping[str, object]) -> None:
    if unknown := data.keys() - Data.__optional_keys__:
        refuse_foreign_keywords(unknown)
        raise TypeError(
            f"Got an unexpected keyword argument {min(unknown)!r}. Check its spelling: the data arguments are "
            f"{', '.join(Data.__annotations__)}."
        )


def takes_data(function: Function) -> Function:
    """Spell out `**data: Unpack[Data]` in a signature, for `help`, editors and `jax.jit`."""
    signature, keyword = inspect.signature(function), inspect.Parameter.KEYWORD_ONLY
    *own, _ = signature.parameters.values()
    data = [
        inspect.Parameter(name, keyword, default=None, annotation=kind) for name, kind in Data.__annotations__.items()
    ]
    leading = [*(parameter for parameter in own if parameter.kind is not keyword), data[0]]
    beside_inputs = [parameter for parameter in own if parameter.name == "future_inputs"]
    options = [parameter for parameter in own if parameter not in leading + beside_inputs]
    function.__signature__ = signature.replace(parameters=leading + beside_inputs + data[1:] + options)  # type: ignore[attr-defined]
    return function
