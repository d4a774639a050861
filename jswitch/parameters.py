"""How chains and models declare their parameters.

One declaration gives a parameter its shape checks, its value checks, its constraint and units in a fit, its prior,
its rows in a summary and its place in a saved file.
"""

import dataclasses
import enum
import inspect
import textwrap
from collections.abc import Callable, Iterator
from types import ModuleType
from typing import Any, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jswitch.recursions import linalg
from jswitch.series.arrays import is_traced, to_numbers

_SYMBOLS = {"x": "m", "y": "q", "z": "d", "input": "n", "lag": "lags", "regime": "K", "auxiliary": "U", "duration": "D"}


class PerStep(eqx.Module):
    """A parameter that varies with time: `values[t]` applies to the step into row `t`.

    It needs a row for every row of the data, and of any forecast. A fit leaves it as it is.
    """

    values: Float[Array, "time ..."]

    def __init__(self, values: Any) -> None:
        self.values = values


class Kind(enum.Enum):
    LEVEL = "a vector in the units of its dimension"
    SLOPE = "a matrix from the units of its columns to those of its rows"
    COVARIANCE = "a covariance matrix"
    PROBABILITIES = "a probability distribution"
    NUMBER = "a number without units"


@dataclasses.dataclass(frozen=True)
class Spec:
    kind: Kind
    dims: tuple[str, ...]  # "x", "y", "z" (both), "input", "lag", "regime", "auxiliary", "duration"
    regime_axes: int = 0  # the most that may lead: one for the arriving regime, two for the pair
    slopes: tuple[str, ...] = ()  # for an offset, the slopes in the same equation
    initial: bool = False  # belongs to row 0 alone
    recurrent: bool = False  # feeds its own output back, so that it can be unstable
    definite: bool = False  # a covariance that may not be singular
    event_axes: int = 1  # how many last axes of a distribution sum to one
    constraint: Any = None  # for a number, a NumPyro constraint


def parameter(kind: Kind, *dims: str, **options: Any) -> Any:
    return eqx.field(metadata={"spec": Spec(kind, dims, **options)})


class Rule(NamedTuple):
    """`holds(xp, value)` gives flags that must all be true, and is written for both NumPy and `jax.numpy`."""

    name: str
    holds: Callable[[Any, Any], Any]
    complaint: str


class Declared(NamedTuple):
    """One parameter of a model, or of a component inside it."""

    path: tuple[str, ...]
    spec: Spec
    value: Any
    regime_axes: int

    @property
    def name(self) -> str:
        return ".".join(self.path)


class Component(eqx.Module):
    """A frozen pytree of declared parameters, which remembers the shapes that it was built with."""

    _shapes: tuple[tuple[str, tuple[int, ...]], ...] = eqx.field(static=True)
    _sizes: tuple[tuple[str, int], ...] = eqx.field(static=True)

    def _store(self, sizes: dict[str, int], label_counts: tuple[int, ...] | None = None, **values: Any) -> None:
        """Check and set the parameters. A dimension that is not in `sizes` takes the first size that it is given."""
        arrays = {name: _as_floats(name, value) for name, value in values.items() if value is not None}
        sizes, specs = dict(sizes), self._specs()
        self._shapes = tuple(
            (name, _check_shape(name, specs[name], a, sizes, label_counts)) for name, a in arrays.items()
        )
        self._sizes = tuple(sorted(sizes.items()))
        for name in values:
            setattr(self, name, arrays.get(name))
        self._check_own_values()
        with jax.ensure_compile_time_eval():
            for name, array in arrays.items():
                setattr(self, name, jax.tree.map(jnp.asarray, array))

    def __repr__(self) -> str:
        """The constructor's arguments, with the values of small arrays."""

        def show(value: Any) -> str:
            if not eqx.is_array(value) or is_traced(value) or value.size > 36:
                return repr(value) if isinstance(value, Component) else eqx.tree_pformat(value)
            return " ".join(np.array2string(np.asarray(value), precision=5, separator=", ").split())

        names = self._argument_names()
        lines = [f"{name}={show(value)},\n" for name in names if (value := getattr(self, name, None)) is not None]
        return f"{type(self).__name__}(\n{textwrap.indent(''.join(lines), '  ')})"

    def replace(self, **changes: Any) -> Self:
        """A copy with these constructor arguments changed, which the constructor checks as usual."""
        kind, names = type(self).__name__, self._argument_names()
        if unknown := sorted(changes.keys() - set(names)):
            raise TypeError(f"replace was given {unknown}, which {kind} does not take. Choose from {names}.")
        # The constructor could take a batch axis for a regime axis.
        if self.batch_shape:
            raise ValueError(f"This {kind} is a batch, and its constructor builds one. Call replace under jax.vmap.")
        return type(self)(**{name: changes[name] if name in changes else getattr(self, name) for name in names})

    @classmethod
    def _argument_names(cls) -> list[str]:
        return list(inspect.signature(cls.__init__).parameters)[1:]

    @classmethod
    def _specs(cls) -> dict[str, Spec]:
        return {field.name: field.metadata["spec"] for field in dataclasses.fields(cls) if "spec" in field.metadata}

    def _size(self, dim: str) -> int:
        return dict(self._sizes).get(dim, 0)

    def _regime_axes(self, name: str) -> int:
        return len(dict(self._shapes)[name]) - len(self._specs()[name].dims)

    def _parts(self) -> dict[str, "Component"]:
        values = {field.name: getattr(self, field.name) for field in dataclasses.fields(self)}
        return {name: value for name, value in values.items() if isinstance(value, Component)}

    def _declared(self) -> Iterator[Declared]:
        for name, part in self._parts().items():
            yield from (entry._replace(path=(name, *entry.path)) for entry in part._declared())
        for name, spec in self._specs().items():
            if name in dict(self._shapes):
                yield Declared((name,), spec, getattr(self, name), self._regime_axes(name))

    def _with(self, values: dict[str, Any]) -> Self:
        """A copy with other values, by dotted name, and with no checks."""

        def find(component: Any) -> list[Any]:
            return [_follow(component, name.split(".")) for name in values]

        return eqx.tree_at(find, self, list(values.values())) if values else self

    @property
    def batch_shape(self) -> tuple[int, ...]:
        """The leading axes that `jax.vmap` over the constructor has added."""
        for part in self._parts().values():
            return part.batch_shape
        name, shape = self._shapes[0]
        value = getattr(self, name)
        array, core = (value.values, len(shape) + 1) if isinstance(value, PerStep) else (value, len(shape))
        return array.shape[: array.ndim - core]

    def _at(self, time: Array) -> Self:
        """This component with the values of one step."""

        def resolve(leaf: Any) -> Any:
            if isinstance(leaf, PerStep):
                return jnp.take(leaf.values, time, axis=0, mode="clip")
            return leaf._at(time) if isinstance(leaf, Component) else leaf

        return jax.tree.map(
            resolve, self, is_leaf=lambda leaf: isinstance(leaf, PerStep | Component) and leaf is not self
        )

    def _structural(self) -> dict[str, np.ndarray]:
        """Masks of the entries that define the form of this component, which no fit may change."""
        masks = {name: part._structural() for name, part in self._parts().items()}
        return {f"{name}.{inner}": mask for name in masks for inner, mask in masks[name].items()}

    def _rules(self) -> Iterator[Rule]:
        for name, _ in self._shapes:
            spec = self._specs()[name]
            yield Rule(name, lambda xp, a: xp.isfinite(a), "has a NaN or an infinite entry. Make every one finite")
            if spec.kind is Kind.PROBABILITIES:
                yield from _probability_rules(name, spec.event_axes)
            if spec.kind is Kind.COVARIANCE:
                yield Rule(name, _is_symmetric, "is not symmetric. Pass a covariance, not its square root")
                yield definite_rule(name, slice(None), spec.definite)

    def _check_own_values(self) -> None:
        for name, holds, complaint in self._rules():
            value = _array_of(getattr(self, name))
            if not is_traced(value) and not np.all(holds(np, np.asarray(value))):
                raise ValueError(f"{name} {complaint}.")

    def _check_values(self) -> None:
        for part in self._parts().values():
            part._check_values()
        self._check_own_values()

    def _is_valid(self) -> Bool[Array, ""]:
        """`_check_values` for traced values."""
        checks = [holds(jnp, jax.lax.stop_gradient(_array_of(getattr(self, name)))) for name, holds, _ in self._rules()]
        checks += [part._is_valid() for part in self._parts().values()]
        return jnp.concatenate([check.ravel() for check in checks]).all()


def _follow(component: Any, path: list[str]) -> Any:
    return _follow(getattr(component, path[0]), path[1:]) if path else component


def _array_of(value: Any) -> Any:
    return value.values if isinstance(value, PerStep) else value


def _as_floats(name: str, value: Any) -> Any:
    if isinstance(value, PerStep):
        return PerStep(_as_floats(name, value.values))
    array = to_numbers(name, value)
    return array if jnp.issubdtype(array.dtype, jnp.floating) else array.astype(jnp.result_type(float))


def _check_shape(
    name: str, spec: Spec, value: Any, sizes: dict[str, int], label_counts: tuple[int, ...] | None
) -> tuple[int, ...]:
    varies = isinstance(value, PerStep)
    if varies and spec.initial:
        raise ValueError(f"{name} belongs to row 0 alone, so it cannot be a PerStep. Pass a plain array.")
    shape = _array_of(value).shape[varies:]
    axes = len(shape) - len(spec.dims)
    fits = 0 <= axes <= spec.regime_axes and (label_counts is None or all(n in label_counts for n in shape[:axes]))
    if fits and all(sizes.setdefault(dim, n) == n for dim, n in zip(spec.dims, shape[axes:], strict=True)):
        return shape
    core = [str(sizes.get(dim, _SYMBOLS.get(dim, dim))) for dim in spec.dims]
    count = str(label_counts[0]) if label_counts else "K"
    meanings = ["", " with one for each regime", " with one for each pair of regimes"]
    forms = [str((*[count] * n, *core)).replace("'", "") + meanings[n] for n in range(spec.regime_axes + 1)]
    found = f"{shape} at each step" if varies else shape
    if axes > spec.regime_axes and not varies:
        hint = "Wrap a parameter that varies with time in PerStep, and batch models with jax.vmap"
    else:
        one = "[" * len(spec.dims) + "a" + "]" * len(spec.dims)
        each = f", and one for each regime is [{one}, {one.replace('a', 'b')}]" if spec.regime_axes else ""
        hint = f"Keep every axis: a single number is {one}{each}"
    raise ValueError(f"{name} has shape {found}, but must be {', or '.join(forms)}. {hint}.")


def _probability_rules(name: str, event_axes: int) -> Iterator[Rule]:
    def sums_to_one(xp: Any, probs: Any) -> Any:
        tolerance = max(2e-6, 100 * float(jnp.finfo(probs.dtype).eps))
        return abs(probs.sum(tuple(range(-event_axes, 0))) - 1) <= tolerance

    yield Rule(name, lambda xp, probs: probs >= 0, "has a negative entry. Pass probabilities, not logarithms")
    where = "along its last axis" if event_axes == 1 else "over all its entries"
    yield Rule(name, sums_to_one, f"does not sum to 1 {where}. Divide it by that sum, or transpose it")


def _is_symmetric(xp: ModuleType, cov: Any) -> Any:
    scale = xp.sqrt(abs(xp.diagonal(cov, axis1=-2, axis2=-1)))
    slack = float(jnp.finfo(cov.dtype).eps) ** 0.4 * scale[..., :, None] * scale[..., None, :]
    return abs(cov - xp.swapaxes(cov, -1, -2)) <= slack


def definite_rule(name: str, part: slice, strict: bool, where: str = "") -> Rule:
    def holds(xp: ModuleType, cov: Any) -> Any:
        cov = cov[..., part, part]
        if xp is jnp:
            return (linalg.is_definite if strict else linalg.is_semidefinite)(cov)
        scale = np.sqrt(abs(np.diagonal(cov, axis1=-2, axis2=-1)))
        scale = np.where(scale == 0, 1, scale).astype(float)
        lowest = np.linalg.eigvalsh(cov / scale[..., :, None] / scale[..., None, :]).min(initial=1)
        eps = np.finfo(cov.dtype).eps
        return lowest > 4 * cov.shape[-1] * eps if strict else lowest >= -(eps**0.5)

    if strict:
        return Rule(name, holds, f"is not positive definite{where}. Give every direction a positive variance")
    return Rule(name, holds, "is not positive semi-definite. Give no direction a negative variance")
