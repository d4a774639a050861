"""A frozen pytree of declared parameters: what chains and models have in common."""

import dataclasses
import functools
import inspect
import itertools
import re
import textwrap
from collections.abc import Callable, Iterable, Iterator, Mapping
from types import ModuleType
from typing import TYPE_CHECKING, Any, Self, TypeAlias, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, PyTree

from jswitch.compiling import Answer
from jswitch.functions import FrozenFunction
from jswitch.limits import check_count
from jswitch.parameters.declared import Declared, Parameter, PerStep, Rule, Shape, Spec, array_of
from jswitch.parameters.kinds.base import ParameterKind
from jswitch.series.arrays import Numbers, as_floats, is_traced
from jswitch.series.tables import Labels

_SYMBOLS = {"x": "m", "y": "q", "z": "d", "input": "n", "lag": "lags", "regime": "K", "auxiliary": "U", "duration": "D"}


# Columns of the inputs, by number or by name.
Regressors: TypeAlias = Iterable[int | str] | int | str


def parameter(kind: ParameterKind, *dims: str, **options: Any) -> Any:
    """Declare a field of a model as a parameter.

    Args:
        kind: One of `Kind`.
        dims: The name of each axis: `"y"`, `"x"`, `"z"` for both, `"input"`, `"lag"`, or a name of your own.
        options: `regime_axes=1` allows a leading axis for the arriving regime, and 2 for the pair `[from, to]`.
            `initial=True` marks a parameter of row 0 alone. A `Kind.NUMBER` takes a NumPyro `constraint`. A level
            names the `slopes` of its equation, so that a fit can move them independently.
    """
    if not isinstance(kind, ParameterKind):
        raise TypeError(f"kind is {kind!r}. Pass one of Kind and then the axes, as in parameter(Kind.SCALE, 'y').")
    if len(dims) < kind.min_axes:
        example = ", ".join(["'y'"] * kind.min_axes)
        raise ValueError(
            f"dims is {dims}, but a {type(kind).__name__} has at least {kind.min_axes} axes. Name them, as in "
            f"{example}, or use another kind, such as Kind.NUMBER."
        )
    options.setdefault("constraint", kind.constraint)
    return eqx.field(metadata={"spec": Spec(kind, dims, **options)})


# What a component that takes a user's functions keeps in a static field `_functions`.
Functions = tuple[tuple[str, FrozenFunction], ...]


def given_function(name: str) -> Any:
    """A property that gives one of a component's `Functions` as the user passed it, or `None`."""
    return property(lambda component: frozen.function if (frozen := component._function(name)) else None)


class _Caching:
    """Room for what `cached` finds. It is a slot, since Equinox takes anything in `__dict__` for a field."""

    __slots__ = ("_cache",)

    def __getstate__(self) -> dict[str, object]:
        return vars(self)


Owner = TypeVar("Owner", bound=_Caching)
_SLOT = vars(_Caching)["_cache"]


def remembered(component: Owner, find: Callable[[Owner], Answer]) -> Answer:
    """`find(component)`, worked out once. A component is frozen, so that changes no answer."""
    try:
        cache = _SLOT.__get__(component)
    except AttributeError:
        _SLOT.__set__(component, cache := {})
    if find not in cache:
        cache[find] = find(component)
    return cache[find]


if TYPE_CHECKING:
    cached = property
else:

    def cached(method: Callable[[_Caching], object]) -> property:
        """`functools.cached_property` for a component."""
        return property(lambda component: remembered(component, method), doc=method.__doc__)


class Component(eqx.Module, _Caching):
    """A frozen pytree of declared parameters, which remembers the shapes that it was built with.

    Equinox builds a pytree for each method that is read from an instance, which takes some 50 microseconds. So what
    every call needs is a property, or is called through the class.
    """

    _shapes: tuple[tuple[str, Shape], ...] = eqx.field(static=True)
    _sizes: tuple[tuple[str, int], ...] = eqx.field(static=True)

    def _store(
        self, sizes: dict[str, int], label_counts: tuple[int, ...] | None = None, **values: Parameter | None
    ) -> None:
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
                setattr(self, name, jax.tree.map(own_copy, array))

    def __repr__(self) -> str:
        """The constructor's arguments, with the values of small arrays."""
        names = [name for name in self._argument_names() if hasattr(self, name)]
        lines = [f"{name}={show(value)},\n" for name in names if (value := self._argument(name)) is not None]
        return f"{type(self).__name__}(\n{textwrap.indent(''.join(lines), '  ')})"

    def replace(self, **changes: Any) -> Self:
        """A copy with these constructor arguments changed, which the constructor checks as usual."""
        kind, names = type(self).__name__, self._argument_names()
        if unknown := sorted(changes.keys() - set(names)):
            raise TypeError(f"replace was given {unknown}, which {kind} does not take. Choose from {names}.")
        # The constructor could take a batch axis for a regime axis.
        if self.batch_shape:
            raise ValueError(f"This {kind} is a batch, and its constructor builds one. Call replace under jax.vmap.")
        return type(self)(**{name: changes[name] if name in changes else self._argument(name) for name in names})

    def _argument(self, name: str) -> PyTree:
        """What to give the constructor under this name, for an identical copy."""
        return self._function(name) or getattr(self, name)

    def _function(self, name: str) -> FrozenFunction | None:
        """The user's function of this name, as it was when the component was made."""
        return dict(getattr(self, "_functions", ())).get(name)

    @classmethod
    def _argument_names(cls) -> list[str]:
        """The constructor's arguments. If it takes any keywords, they are the fields."""
        _, *parameters = inspect.signature(cls.__init__).parameters.values()
        takes_any = any(one.kind is one.VAR_KEYWORD for one in parameters)
        return cls._field_names() if takes_any else [one.name for one in parameters]

    @classmethod
    def _field_names(cls) -> list[str]:
        return [field.name for field in dataclasses.fields(cls) if not field.name.startswith("_")]

    @property
    def _user_functions(self) -> frozenset[FrozenFunction]:
        own = frozenset(function for _, function in getattr(self, "_functions", ()))
        return own.union(*(part._user_functions for part in self._components().values()))

    @classmethod
    @functools.cache
    def _specs(cls) -> dict[str, Spec]:
        return {field.name: field.metadata["spec"] for field in dataclasses.fields(cls) if "spec" in field.metadata}

    @property
    def _size(self) -> Callable[[str], int]:
        """From the name of a dimension to its size, which is 0 if there is none."""
        sizes = dict(self._sizes)
        return lambda dim: sizes.get(dim, 0)

    def _regime_axes(self, name: str) -> int:
        return len(dict(self._shapes)[name]) - len(self._specs()[name].dims)

    @classmethod
    @functools.cache
    def _possible_components(cls) -> tuple[str, ...]:
        return tuple(f.name for f in dataclasses.fields(cls) if not f.metadata.get("static"))

    @classmethod
    @functools.cache
    def _layout(cls, shapes: tuple[tuple[str, Shape], ...]) -> tuple[tuple[str, Spec, int], ...]:
        given = dict(shapes)
        return tuple((n, spec, len(given[n]) - len(spec.dims)) for n, spec in cls._specs().items() if n in given)

    def _components(self) -> dict[str, "Component"]:
        return {
            name: part for name in self._possible_components() if isinstance(part := getattr(self, name), Component)
        }

    def _declared(self) -> Iterator[Declared]:
        for name, part in type(self)._components(self).items():
            for path, spec, value, regime_axes in type(part)._declared(part):
                yield Declared((name, *path), spec, value, regime_axes)
        for name, spec, regime_axes in self._layout(self._shapes):
            yield Declared((name,), spec, getattr(self, name), regime_axes)

    @cached
    def _declared_by_name(self) -> dict[str, Declared]:
        return {entry.name: entry for entry in self._declared()}

    def _with(self, values: Mapping[str, PyTree]) -> Self:
        """A copy with other values, by dotted name, and with no checks."""
        changes = {name: value for name, value in values.items() if "." not in name}
        for part in {name.partition(".")[0] for name in values} - changes.keys():
            inside = {name[len(part) + 1 :]: value for name, value in values.items() if name.startswith(f"{part}.")}
            changes[part] = getattr(self, part)._with(inside)
        return self._setting(**changes)

    def _resized(self, values: Mapping[str, Numbers], num_regimes: int) -> Self:
        """`_with`, for values that are for another number of regimes."""
        changed = self._with(values)
        return changed._setting(
            **{name: part._resized({}, num_regimes) for name, part in changed._components().items()},
            _shapes=tuple((name, getattr(changed, name).shape) for name, _ in self._shapes),
            _sizes=tuple((dim, num_regimes if dim == "regime" else size) for dim, size in self._sizes),
        )

    def _setting(self, **fields: PyTree) -> Self:
        changed = object.__new__(type(self))
        vars(changed).update(vars(self) | fields)
        return changed

    @property
    def batch_shape(self) -> Shape:
        """The leading axes that `jax.vmap` over the constructor has added."""
        for part in self._components().values():
            return part.batch_shape
        name, shape = self._shapes[0]
        value = getattr(self, name)
        array, core = (value.values, len(shape) + 1) if isinstance(value, PerStep) else (value, len(shape))
        return array.shape[: array.ndim - core]

    @property
    def _varies_with_time(self) -> bool:
        return any(entry.varies for entry in self._declared())

    def _at(self, time: Array) -> Self:
        """This component with the values of one step."""
        if not self._varies_with_time:
            return self

        def resolve(leaf: PyTree) -> PyTree:
            if isinstance(leaf, PerStep):
                return jnp.take(leaf.values, time, axis=0, mode="clip")
            return leaf._at(time) if isinstance(leaf, Component) else leaf

        return jax.tree.map(
            resolve, self, is_leaf=lambda leaf: isinstance(leaf, PerStep | Component) and leaf is not self
        )

    def _structural(self) -> dict[str, np.ndarray]:
        """Masks of the entries that define the form of this component, which no fit may change."""
        masks = {name: part._structural() for name, part in self._components().items()}
        inside = {f"{name}.{inner}": mask for name in masks for inner, mask in masks[name].items()}
        return inside | self._unread_inputs()

    def _tied(self) -> dict[str, np.ndarray]:
        """Masks, with no regime axes, of the entries that all regimes share by the form of this component."""
        inside = {
            f"{name}.{own}": mask for name, part in self._components().items() for own, mask in part._tied().items()
        }
        shared, count = getattr(self, "shared_regressors", None), self._size("input")
        if not shared:
            return inside
        if max(shared) >= count:
            raise ValueError(
                f"shared_regressors is {shared}, but the weights are for {count} inputs. Count them from 0."
            )
        switching = [name for name in self._input_weights() if self._regime_axes(name)]
        return inside | dict.fromkeys(switching, np.isin(np.arange(count), shared))

    def _for_inputs(self, inputs: Labels | None, may_widen: bool) -> Self:
        """With the numbers of these inputs in place of any names. `may_widen` lets weights gain a column for each."""
        parts = {name: part._for_inputs(inputs, may_widen) for name, part in self._components().items()}
        return self if all(part is getattr(self, name) for name, part in parts.items()) else self._setting(**parts)

    def _unread_inputs(self) -> dict[str, np.ndarray]:
        """Masks of the weights on the inputs that a component's `regressors` leave out."""
        regressors, count = getattr(self, "regressors", None), self._size("input")
        if regressors is None:
            return {}
        if max(regressors, default=-1) >= count:
            raise ValueError(
                f"regressors is {regressors}, but the weights are for {count} inputs. Give each input a column."
            )
        return dict.fromkeys(self._input_weights(), ~np.isin(np.arange(count), regressors))

    def _input_weights(self) -> list[str]:
        return [name for name, _ in self._shapes if self._specs()[name].dims[-1:] == ("input",)]

    def _value(self, name: str) -> Numbers:
        """What a rule of this name applies to."""
        return array_of(getattr(self, name))

    def _rules(self) -> Iterator[Rule]:
        for name, _ in self._shapes:
            spec = self._specs()[name]
            yield from spec.kind.rules(name, spec)
        for name, unread in self._unread_inputs().items():
            yield zero_rule(name, unread)
        if getattr(self, "shared_regressors", None):
            yield from itertools.starmap(_shared_rule, self._tied().items())

    def _check_own_values(self) -> None:
        for name, holds, complaint in self._rules():
            value = self._value(name)
            if not is_traced(value) and not np.all(holds(np, np.asarray(value))):
                raise ValueError(f"{name} {complaint}.")

    def _check_values(self) -> None:
        for part in self._components().values():
            part._check_values()
        self._check_own_values()

    def _is_valid(self) -> Bool[Array, ""]:
        """`_check_values` for traced values."""
        checks = [holds(jnp, jax.lax.stop_gradient(self._value(name))) for name, holds, _ in self._rules()]
        checks += [part._is_valid() for part in self._components().values()]
        return jnp.concatenate([check.ravel() for check in checks]).all()


def show(value: PyTree) -> str:
    if isinstance(value, Mapping):
        return "{" + ", ".join(f"{name!r}: {show(item)}" for name, item in value.items()) + "}"
    if not eqx.is_array(value) or is_traced(value) or value.size > 36:
        return repr(value) if dataclasses.is_dataclass(value) else eqx.tree_pformat(value)
    return " ".join(np.array2string(np.asarray(value), precision=5, separator=", ").split())


def own_copy(array: Numbers) -> Array:
    """A copy on the device. On a CPU, JAX might otherwise share a NumPy array's memory, which its owner can change."""
    return jax.device_put(np.array(array)) if isinstance(array, np.ndarray) else array


def _as_floats(name: str, value: Parameter) -> Numbers | PerStep:
    if isinstance(value, PerStep):
        return PerStep(array_of(_as_floats(name, value.values)))
    return as_floats(name, value)


def _check_shape(
    name: str, spec: Spec, value: Numbers | PerStep, sizes: dict[str, int], label_counts: tuple[int, ...] | None
) -> Shape:
    varies = isinstance(value, PerStep)
    if varies and spec.initial:
        raise ValueError(f"{name} belongs to row 0 alone, so it cannot be a PerStep. Pass a plain array.")
    shape = array_of(value).shape[varies:]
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


def zero_rule(name: str, unread: np.ndarray) -> Rule:
    complaint = (
        f"is not zero on the inputs {np.flatnonzero(unread).tolist()}, which regressors leaves out. Make it zero there"
    )
    return Rule(name, lambda xp, weights: (weights == 0) | np.broadcast_to(~unread, weights.shape), complaint)


def _shared_rule(name: str, is_shared: np.ndarray) -> Rule:
    def holds(xp: ModuleType, weights: Numbers) -> Numbers:
        return (weights == weights[..., :1, :, :]) | np.broadcast_to(~is_shared, weights.shape)

    inputs = np.flatnonzero(is_shared).tolist()
    return Rule(
        name, holds, f"differs between regimes on the inputs {inputs} of shared_regressors. Make it equal there"
    )


def inputs_named(name: str, inputs: Labels | None) -> list[int]:
    """The input of this name; or those that a category or a formula's term has become, such as "season[wet]:x"."""
    exact = [i for i, label in enumerate(inputs or ()) if label == name]
    return exact or [i for i, label in enumerate(inputs or ()) if name in (_term_of(label), _factor_of(label))]


def _term_of(label: str) -> str:
    """Without the levels, each of which ends a factor."""
    return re.sub(r"\[[^\[\]]*\](?=:|$)", "", label)


def _factor_of(label: str) -> str | None:
    """The column of a dummy, whose level may itself have brackets."""
    column, bracket, rest = label.partition("[")
    return column if bracket and ":" not in rest.partition("]")[2] else None


def read_regressors(regressors: Regressors | None, inputs: Labels | None = None) -> tuple[int, ...] | None:
    """Column numbers. Names are looked up among those of the inputs."""
    if regressors is None:
        return None
    names = list(inputs or ())
    wanted = [regressors] if isinstance(regressors, str | int) else list(regressors)
    if unknown := [name for name in wanted if isinstance(name, str) and not inputs_named(name, inputs)]:
        remedy = f"Choose from {names}" if names else "Pass the numbers of the columns, from 0"
        raise ValueError(f"regressors names {unknown}, but no input is known by that name. {remedy}.")
    each = (
        inputs_named(one, inputs) if isinstance(one, str) else [check_count("regressors", one, 0)] for one in wanted
    )
    return tuple(sorted(set().union(*each)))
