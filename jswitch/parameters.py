"""How chains and models declare their parameters.

One declaration gives a parameter its shape checks, its value checks, its constraint and units in a fit, its prior,
its rows in a summary and its place in a saved file.
"""

import dataclasses
import enum
import functools
import inspect
import textwrap
from collections.abc import Callable, Iterable, Iterator, Mapping
from types import ModuleType
from typing import TYPE_CHECKING, Any, NamedTuple, Self, TypeAlias

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, PyTree

from jswitch.limits import check_count
from jswitch.recursions import linalg
from jswitch.series.arrays import Numbers, Values, as_floats, is_traced, namespace
from jswitch.series.tables import Labels

if TYPE_CHECKING:
    from numpyro.distributions.constraints import Constraint

_SYMBOLS = {"x": "m", "y": "q", "z": "d", "input": "n", "lag": "lags", "regime": "K", "auxiliary": "U", "duration": "D"}


class PerStep(eqx.Module):
    """A parameter that varies with time: `values[t]` applies to the step into row `t`.

    It needs a row for every row of the data, and of any forecast. A fit leaves it as it is.
    """

    values: Float[Array, "time ..."]

    def __init__(self, values: Values) -> None:
        self.values = values  # type: ignore[assignment]


# What a constructor takes for a parameter.
Parameter: TypeAlias = Values | PerStep
Shape = tuple[int, ...]
# Columns of the inputs, by number or by name.
Regressors: TypeAlias = Iterable[int | str] | int | str


class Kind(enum.Enum):
    LEVEL = "a vector in the units of its dimension"
    SLOPE = "a matrix from the units of its columns to those of its rows"
    COVARIANCE = "a covariance matrix"
    PROBABILITIES = "a probability distribution"
    NUMBER = "a number without units"


class Role(enum.Enum):
    """How a plain number follows the units of a column of y, which gives it its steps, its floor and its prior."""

    NONE = "has no units"
    LOCATION = "is in the column's units"
    LOG_LOCATION = "is in those of its logarithm"
    SPREAD = "is a standard deviation, which can collapse"
    LOG_SPREAD = "is that of its logarithm"
    INVERSE_SPREAD = "is one over a standard deviation"
    VARIANCE = "adds up to a variance over many rows"
    SIZE = "grows with its values"
    RATE = "falls with them"
    SHARPNESS = "grows without bound as the law collapses"
    TAIL = "grows without bound as the law nears a simpler one"
    ANGLE = "is in radians"
    OWN_SIZE = "is in units that only its own value shows"


class Measure(NamedTuple):
    role: Role
    columns: np.ndarray | int = 0  # of y, shaped to broadcast against the parameter


class Range(NamedTuple):
    """Bounds on each entry. A NumPyro constraint serves too, but is slow to import."""

    lower_bound: float
    upper_bound: float = np.inf
    event_dim: int = 0


# The other parameters of a component, by name -> the lower and upper bounds that they leave to this one.
Limits = Callable[[Mapping[str, Numbers]], tuple[Numbers | float, Numbers | float]]


@dataclasses.dataclass(frozen=True)
class Spec:
    kind: Kind
    dims: tuple[str, ...]  # "x", "y", "z" (both), "input", "lag", "regime", "auxiliary", "duration"
    regime_axes: int = 0  # the most that may lead: one for the arriving regime, two for the pair
    slopes: tuple[str, ...] = ()  # for an offset, the slopes in the same equation
    initial: bool = False  # belongs to row 0 alone
    weighs_moves: bool = False  # part of a law for the last observation, by which the chain's moves are weighed
    recurrent: bool = False  # feeds its own output back, so that it can be unstable
    definite: bool = False  # a covariance that may not be singular
    event_axes: int = 1  # how many last axes of a distribution sum to one
    constraint: "Constraint | Range | None" = None  # for a number
    limits: Limits | None = None  # tighter bounds, which a fit and a prior keep, from the parameters before it
    measure: Measure | None = None  # for a number, or for the slope of one

    @property
    def role(self) -> Role:
        return Role.NONE if self.measure is None else self.measure.role

    def measured(self, measure: Measure) -> "Spec":
        return dataclasses.replace(self, measure=measure)

    @property
    def is_bounded(self) -> bool:
        """Whether its constraint is nothing but bounds on each entry."""
        has_bound = hasattr(self.constraint, "lower_bound") or hasattr(self.constraint, "upper_bound")
        return has_bound and not getattr(self.constraint, "is_discrete", False)

    @property
    def is_distribution(self) -> bool:
        return self.kind is Kind.PROBABILITIES or repr(self.constraint) == "Simplex()"

    @property
    def bounds(self) -> tuple[Numbers, Numbers]:
        """Those of a constraint on each entry, or else infinite."""
        lower, upper = getattr(self.constraint, "lower_bound", -np.inf), getattr(self.constraint, "upper_bound", np.inf)
        return np.asarray(lower), np.asarray(upper)


def parameter(kind: Kind, *dims: str, **options: Any) -> Any:
    return eqx.field(metadata={"spec": Spec(kind, dims, **options)})


class Rule(NamedTuple):
    """`holds(xp, value)` gives flags that must all be true, and is written for both NumPy and `jax.numpy`."""

    name: str
    holds: Callable[[ModuleType, Numbers], Numbers | np.bool_]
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

    @property
    def slope_names(self) -> list[str]:
        return [".".join((*self.path[:-1], slope)) for slope in self.spec.slopes]

    def limits(self, values: Mapping[str, Numbers], shared: bool = False) -> tuple[Numbers, Numbers]:
        """Its bounds, given the model's parameters by full name. A number that regimes share must suit them all."""
        assert self.spec.limits is not None
        prefix, xp = self.name.removesuffix(self.path[-1]), namespace(values)
        found = self.spec.limits({name.removeprefix(prefix): value for name, value in values.items()})
        lower, upper = (xp.asarray(bound, self.value.dtype) for bound in found)
        return (lower.max(), upper.min()) if shared or not self.regime_axes else (lower, upper)


class Component(eqx.Module):
    """A frozen pytree of declared parameters, which remembers the shapes that it was built with."""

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
        return getattr(self, name)

    @classmethod
    def _argument_names(cls) -> list[str]:
        return list(inspect.signature(cls.__init__).parameters)[1:]

    @classmethod
    @functools.cache
    def _specs(cls) -> dict[str, Spec]:
        return {field.name: field.metadata["spec"] for field in dataclasses.fields(cls) if "spec" in field.metadata}

    def _size(self, dim: str) -> int:
        return dict(self._sizes).get(dim, 0)

    def _regime_axes(self, name: str) -> int:
        return len(dict(self._shapes)[name]) - len(self._specs()[name].dims)

    @classmethod
    @functools.cache
    def _possible_parts(cls) -> tuple[str, ...]:
        return tuple(f.name for f in dataclasses.fields(cls) if not f.metadata.get("static"))

    @classmethod
    @functools.cache
    def _layout(cls, shapes: tuple[tuple[str, Shape], ...]) -> tuple[tuple[str, Spec, int], ...]:
        given = dict(shapes)
        return tuple((n, spec, len(given[n]) - len(spec.dims)) for n, spec in cls._specs().items() if n in given)

    def _parts(self) -> dict[str, "Component"]:
        return {name: part for name in self._possible_parts() if isinstance(part := getattr(self, name), Component)}

    def _declared(self) -> Iterator[Declared]:
        for name, part in self._parts().items():
            for path, spec, value, regime_axes in part._declared():
                yield Declared((name, *path), spec, value, regime_axes)
        for name, spec, regime_axes in self._layout(self._shapes):
            yield Declared((name,), spec, getattr(self, name), regime_axes)

    def _with(self, values: Mapping[str, PyTree]) -> Self:
        """A copy with other values, by dotted name, and with no checks."""
        changes = {name: value for name, value in values.items() if "." not in name}
        for part in {name.partition(".")[0] for name in values} - changes.keys():
            inside = {name[len(part) + 1 :]: value for name, value in values.items() if name.startswith(f"{part}.")}
            changes[part] = getattr(self, part)._with(inside)
        return self._setting(**changes)

    def _setting(self, **fields: PyTree) -> Self:
        changed = object.__new__(type(self))
        vars(changed).update(vars(self) | fields)
        return changed

    @property
    def batch_shape(self) -> Shape:
        """The leading axes that `jax.vmap` over the constructor has added."""
        for part in self._parts().values():
            return part.batch_shape
        name, shape = self._shapes[0]
        value = getattr(self, name)
        array, core = (value.values, len(shape) + 1) if isinstance(value, PerStep) else (value, len(shape))
        return array.shape[: array.ndim - core]

    def _at(self, time: Array) -> Self:
        """This component with the values of one step."""
        if not any(isinstance(entry.value, PerStep) for entry in self._declared()):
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
        masks = {name: part._structural() for name, part in self._parts().items()}
        inside = {f"{name}.{inner}": mask for name in masks for inner, mask in masks[name].items()}
        return inside | self._unread_inputs()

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
        return _array_of(getattr(self, name))

    def _rules(self) -> Iterator[Rule]:
        for name, _ in self._shapes:
            yield from rules_of(name, self._specs()[name])
        for name, unread in self._unread_inputs().items():
            yield zero_rule(name, unread)

    def _check_own_values(self) -> None:
        for name, holds, complaint in self._rules():
            value = self._value(name)
            if not is_traced(value) and not np.all(holds(np, np.asarray(value))):
                raise ValueError(f"{name} {complaint}.")

    def _check_values(self) -> None:
        for part in self._parts().values():
            part._check_values()
        self._check_own_values()

    def _is_valid(self) -> Bool[Array, ""]:
        """`_check_values` for traced values."""
        checks = [holds(jnp, jax.lax.stop_gradient(self._value(name))) for name, holds, _ in self._rules()]
        checks += [part._is_valid() for part in self._parts().values()]
        return jnp.concatenate([check.ravel() for check in checks]).all()


def show(value: PyTree) -> str:
    if isinstance(value, Mapping):
        return "{" + ", ".join(f"{name!r}: {show(item)}" for name, item in value.items()) + "}"
    if not eqx.is_array(value) or is_traced(value) or value.size > 36:
        return repr(value) if dataclasses.is_dataclass(value) else eqx.tree_pformat(value)
    return " ".join(np.array2string(np.asarray(value), precision=5, separator=", ").split())


def own_copy(array: Numbers) -> Array:
    """On a CPU, JAX may share a NumPy array's memory, which its owner can go on to change."""
    return jax.device_put(np.array(array)) if isinstance(array, np.ndarray) else array


def _array_of(value: Numbers | PerStep) -> Numbers:
    return value.values if isinstance(value, PerStep) else value


def _as_floats(name: str, value: Parameter) -> Numbers | PerStep:
    if isinstance(value, PerStep):
        return PerStep(_array_of(_as_floats(name, value.values)))
    return as_floats(name, value)


def _check_shape(
    name: str, spec: Spec, value: Numbers | PerStep, sizes: dict[str, int], label_counts: tuple[int, ...] | None
) -> Shape:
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


def rules_of(name: str, spec: Spec) -> Iterator[Rule]:
    yield Rule(name, lambda xp, a: xp.isfinite(a), "has a NaN or an infinite entry. Make every one finite")
    if spec.kind is Kind.PROBABILITIES:
        yield from _probability_rules(name, spec.event_axes)
    if spec.kind is Kind.COVARIANCE:
        yield Rule(name, _is_symmetric, "is not symmetric. Pass a covariance, not its square root")
        yield definite_rule(name, slice(None), spec.definite)


def _probability_rules(name: str, event_axes: int) -> Iterator[Rule]:
    def sums_to_one(xp: ModuleType, probs: Numbers) -> Numbers:
        tolerance = max(2e-6, 100 * float(jnp.finfo(probs.dtype).eps))
        return abs(probs.sum(tuple(range(-event_axes, 0))) - 1) <= tolerance

    yield Rule(name, lambda xp, probs: probs >= 0, "has a negative entry. Pass probabilities, not logarithms")
    where = "along its last axis" if event_axes == 1 else "over all its entries"
    yield Rule(name, sums_to_one, f"does not sum to 1 {where}. Divide it by that sum, or transpose it")


def zero_rule(name: str, unread: np.ndarray) -> Rule:
    complaint = (
        f"is not zero on the inputs {np.flatnonzero(unread).tolist()}, which regressors leaves out. Make it zero there"
    )
    return Rule(name, lambda xp, weights: (weights == 0) | ~unread, complaint)


def read_regressors(regressors: Regressors | None, inputs: Labels | None = None) -> tuple[int, ...] | None:
    """Column numbers. Names are looked up among those of the inputs."""
    if regressors is None:
        return None
    names = list(inputs or ())
    wanted = [regressors] if isinstance(regressors, str | int) else list(regressors)
    if unknown := [name for name in wanted if isinstance(name, str) and name not in names]:
        remedy = f"Choose from {names}" if names else "Pass the numbers of the columns, from 0"
        raise ValueError(f"regressors names {unknown}, but no input is known by that name. {remedy}.")
    return tuple(sorted({names.index(n) if isinstance(n, str) else check_count("regressors", n, 0) for n in wanted}))


def _is_symmetric(xp: ModuleType, cov: Numbers) -> Numbers:
    scale = xp.sqrt(abs(xp.diagonal(cov, axis1=-2, axis2=-1)))
    slack = float(jnp.finfo(cov.dtype).eps) ** 0.4 * scale[..., :, None] * scale[..., None, :]
    return abs(cov - xp.swapaxes(cov, -1, -2)) <= slack


def least_correlation_eigenvalue(cov: Float[Numbers, "... n n"]) -> Float[np.ndarray, "..."]:
    """How far each covariance is from singular, whatever its units: 1 if it is diagonal, and 0 if it is singular."""
    scale = np.sqrt(abs(np.diagonal(cov, axis1=-2, axis2=-1)))
    scale = np.where(scale == 0, 1, scale).astype(float)
    return np.linalg.eigvalsh(cov / scale[..., :, None] / scale[..., None, :]).min(-1, initial=1)


def definite_rule(name: str, part: slice, strict: bool, where: str = "") -> Rule:
    def holds(xp: ModuleType, cov: Numbers) -> Numbers:
        cov = cov[..., part, part]
        if xp is jnp:
            return (linalg.is_definite if strict else linalg.is_semidefinite)(jnp.asarray(cov))
        lowest = least_correlation_eigenvalue(cov).min(initial=1)
        eps = np.finfo(cov.dtype).eps
        return lowest > 4 * cov.shape[-1] * eps if strict else lowest >= -(eps**0.5)

    if strict:
        return Rule(name, holds, f"is not positive definite{where}. Give every direction a positive variance")
    return Rule(name, holds, "is not positive semi-definite. Give no direction a negative variance")
