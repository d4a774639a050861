"""The data arguments that go with y, stated once for every function that takes them."""

import inspect
from collections.abc import Callable, Mapping
from typing import TypedDict, TypeVar

from jswitch.habits import refuse_foreign_keywords
from jswitch.series.arrays import Table, Values

Function = TypeVar("Function", bound=Callable)


class Data(TypedDict, total=False):
    inputs: Table | None
    regimes: Table | None
    auxiliary: Table | None
    states: Table | None
    lengths: Values | None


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
