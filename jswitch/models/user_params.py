"""A user's own pytree of parameters, with constraints by name, as the declared parameters of a model."""

import dataclasses
from collections.abc import Iterator, Mapping
from typing import TYPE_CHECKING, Self

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, PyTree

from jswitch.compiling import default_promotion
from jswitch.models.base import Model
from jswitch.parameters import Kind
from jswitch.parameters.declared import Declared, Shape, Spec
from jswitch.parameters.kinds.probabilities import ConstrainedToSimplex
from jswitch.series.arrays import inspectable, is_traced

if TYPE_CHECKING:
    from numpyro.distributions.constraints import Constraint

# The pytree's structure, the dotted name of each leaf, and the leaves that are no arrays.
Outline = tuple[jax.tree_util.PyTreeDef, tuple[str, ...], tuple[object, ...]]


@dataclasses.dataclass(frozen=True)
class ConstraintSet:
    """NumPyro's constraints cannot be hashed, so `jit` compares their descriptions."""

    by_name: dict[str, "Constraint"] = dataclasses.field(compare=False)
    description: str


class UserParamsModel(Model):
    _arrays: eqx.AbstractVar[dict[str, Array]]
    _skeleton: eqx.AbstractVar[Outline]
    _constraints: eqx.AbstractVar[ConstraintSet]

    @property
    def params(self) -> PyTree:
        structure, names, others = self._skeleton
        return structure.unflatten([self._arrays.get(name, other) for name, other in zip(names, others, strict=True)])

    @property
    def constraints(self) -> dict[str, "Constraint"]:
        return dict(self._constraints.by_name)

    def _store_params(self, params: PyTree, constraints: Mapping[str, "Constraint"] | None) -> None:
        leaves, structure = jax.tree.flatten_with_path(params)
        named = {jax.tree_util.keystr(path, simple=True, separator="."): leaf for path, leaf in leaves}
        arrays = {n: jnp.asarray(v) for n, v in named.items() if eqx.is_array(v) or isinstance(v, float)}
        self._arrays = {name: array.astype(array.dtype) for name, array in arrays.items()}  # no weak types
        self._skeleton = structure, tuple(named), tuple(None if n in arrays else v for n, v in named.items())
        if hasattr(constraints, "check"):
            example = {min(arrays, default="name"): constraints}
            raise TypeError(f"constraints is one constraint, with no name of an entry. Pass a dict, such as {example}.")
        self._constraints = ConstraintSet(dict(constraints or {}), repr(dict(constraints or {})))
        if unknown := sorted(self._constraints.by_name.keys() - arrays.keys()):
            raise ValueError(f"constraints names {unknown}, which params lacks. Use names from {sorted(arrays)}.")
        if wrong := [name for name, constraint in self.constraints.items() if not hasattr(constraint, "check")]:
            raise TypeError(
                f"constraints[{wrong[0]!r}] is no constraint. Pass one from numpyro.distributions.constraints, such as "
                "positive or interval(-1, 1)."
            )

    def _spec_of(self, name: str, shape: Shape) -> Spec:
        dims = tuple(f"{name}_{axis}" for axis in range(len(shape)))
        constraint = self._constraints.by_name.get(name)
        return Spec(
            ConstrainedToSimplex() if repr(constraint) == "Simplex()" else Kind.NUMBER, dims, constraint=constraint
        )

    def _declared(self) -> Iterator[Declared]:
        yield from super()._declared()
        for name, array in self._arrays.items():
            if eqx.is_inexact_array(array):
                spec = self._spec_of(name, array.shape[len(self.batch_shape) :])
                yield Declared(("params", name) if name else ("params",), spec, array, 0)

    def _with(self, values: Mapping[str, PyTree]) -> Self:
        own = {name[len("params.") :]: value for name, value in values.items() if name.startswith("params")}
        model = super()._with({name: value for name, value in values.items() if not name.startswith("params")})
        return model._setting(_arrays=model._arrays | own)

    def _check_values(self) -> None:
        super()._check_values()
        for name, array in self._arrays.items():
            if not is_traced(array) and not is_traced(valid := self._holds(name)) and not valid:
                wanted = self._constraints.by_name.get(name, "free of NaN")
                raise ValueError(f"params has a bad entry in {name!r}. Make it {wanted}.")

    def _is_valid(self) -> Bool[Array, ""]:
        return jnp.stack(
            [*(part._is_valid() for part in self._components().values()), *map(self._holds, self._arrays)]
        ).all()

    @default_promotion()
    def _holds(self, name: str) -> Array:
        constraint, array = self._constraints.by_name.get(name), self._arrays[name]
        values = array if is_traced(array) else inspectable(array)[1]
        return (values == values if constraint is None else constraint.check(values)).all()
