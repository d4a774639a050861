"""Whether a function is affine in its argument, as read from the operations that it performs.

Each value gets a degree in the argument. An operation that is not known to keep a degree is taken to be nonlinear, so
an affine function may be missed, but no other passes for one. A constant derivative would prove less: `sign` has one.
"""

import enum
from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
from jax.extend.core import Jaxpr, JaxprEqn, Literal, Var
from jaxtyping import Array, PyTree


class Degree(enum.IntEnum):
    CONSTANT = 0
    AFFINE = 1
    NONLINEAR = 2


_SUMS = {"add", "add_any", "sub", "neg", "reduce_sum", "cumsum", "scatter-add"}
_COPIES = {"broadcast_in_dim", "convert_element_type", "copy", "reshape", "rev", "squeeze", "transpose"}
_SELECTIONS = {"dynamic_slice", "gather", "select_n", "slice", "split", "unstack"}
_ASSEMBLIES = {"concatenate", "dynamic_update_slice", "pad", "scatter", "stack"}
_LINEAR, _PRODUCTS = _SUMS | _COPIES | _SELECTIONS | _ASSEMBLIES, {"mul", "dot_general"}


def degrees_of(function: Callable[[Array], PyTree], argument: Array) -> PyTree:
    """The `Degree` of each of the function's results. Nothing is run."""
    closed, shapes = jax.make_jaxpr(function, return_shape=True)(argument)
    return jax.tree.unflatten(jax.tree.structure(shapes), _through(closed.jaxpr, [Degree.AFFINE]))


def _through(jaxpr: Jaxpr, arguments: Sequence[int]) -> list[int]:
    known = dict(zip(jaxpr.invars, arguments, strict=True))

    def degree(value: Var | Literal) -> int:
        return Degree.CONSTANT if isinstance(value, Literal) else known.get(value, Degree.CONSTANT)

    for equation in jaxpr.eqns:
        found = _of_results(equation, [degree(value) for value in equation.invars])
        for result, own in zip(equation.outvars, found, strict=True):
            # An index or a flag that depends on the argument jumps.
            jumps = own and not jnp.issubdtype(getattr(result.aval, "dtype", bool), jnp.floating)
            known[result] = Degree.NONLINEAR if jumps else min(own, Degree.NONLINEAR)
    return [degree(value) for value in jaxpr.outvars]


def _of_results(equation: JaxprEqn, operands: list[int]) -> list[int]:
    name, count = equation.primitive.name, len(equation.outvars)
    if not any(operands):
        return [Degree.CONSTANT] * count
    if name == "jit":
        return _through(equation.params["jaxpr"].jaxpr, operands)
    if name == "cond":
        branches = [_through(branch.jaxpr, operands[1:]) for branch in equation.params["branches"]]
        return [max(operands[0], *degrees) for degrees in zip(*branches, strict=True)]
    if name in _LINEAR or (name == "div" and not operands[1]):
        return [max(operands)] * count
    return [sum(operands) if name in _PRODUCTS else Degree.NONLINEAR] * count
