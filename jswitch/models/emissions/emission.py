"""A NumPyro distribution as its class and its constructor's arguments, with none of the fields that it derives."""

import dataclasses
import inspect
from collections.abc import Iterable
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp

from jswitch.parameters.component import show
from jswitch.series.arrays import namespace

if TYPE_CHECKING:
    from numpyro.distributions import Distribution

# The family, the names of the arguments that hold arrays, and the other arguments.
_Statics = tuple[type, tuple[str, ...], tuple[tuple[str, object], ...]]


@jax.tree_util.register_pytree_with_keys_class
@dataclasses.dataclass(frozen=True, eq=False)
class Emission:
    family: type
    arguments: dict[str, Any]  # arrays, emissions, and pytrees of them
    settings: tuple[tuple[str, object], ...] = ()

    def tree_flatten_with_keys(self) -> tuple[list[tuple[object, object]], _Statics]:
        children = [(jax.tree_util.GetAttrKey(name), value) for name, value in self.arguments.items()]
        return children, (self.family, tuple(self.arguments), self.settings)  # type: ignore[return-value]

    @classmethod
    def tree_unflatten(cls, statics: _Statics, children: Iterable[object]) -> "Emission":
        return cls(statics[0], dict(zip(statics[1], children, strict=True)), statics[2])

    def __repr__(self) -> str:
        arguments = ", ".join(f"{name}={show(value)}" for name, value in self.arguments.items())
        return f"{self.family.__name__}({arguments})"

    def distribution(self) -> "Distribution":
        """Unchecked, since the model has checked the values, and those of a fit may be traced."""
        arguments = jax.tree.map(
            lambda value: value.distribution() if isinstance(value, Emission) else value,
            self.arguments,
            is_leaf=lambda value: isinstance(value, Emission),
        )
        constraints = getattr(self.family, "arg_constraints", None)
        for name in arguments.keys() & (constraints if isinstance(constraints, dict) else ()):
            if "Integer" in type(constraints[name]).__name__:  # type: ignore[index]
                arguments[name] = namespace(arguments[name]).round(arguments[name]).astype(jnp.result_type(int))
        unchecked = {"validate_args": False} if "validate_args" in inspect.signature(self.family).parameters else {}
        return self.family(**arguments, **dict(self.settings), **unchecked)
