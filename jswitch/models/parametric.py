import dataclasses
from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, PyTree

from jswitch.chains.base import Chain
from jswitch.compiling import default_promotion, has_float64, is_eager
from jswitch.functions import FrozenFunction
from jswitch.models.base import Model, check_once
from jswitch.models.hints import FitHints
from jswitch.models.origin import NO_ORIGIN
from jswitch.models.parts import Dependence, Parts
from jswitch.models.structure import Structure
from jswitch.models.user_params import ConstraintSet, Outline, UserParamsModel
from jswitch.parameters.component import Functions, cached, given_function
from jswitch.parameters.declared import Shape, Spec
from jswitch.parameters.kinds.numbers import OwnSize
from jswitch.series.arrays import is_traced, to_numbers
from jswitch.series.data import Series
from jswitch.series.names import UNNAMED, Names

if TYPE_CHECKING:
    from numpyro.distributions.constraints import Constraint


class Parametric(UserParamsModel):
    """Any function from parameters to a model, so that a fit or a sampler moves those parameters and nothing else.

    Every verb takes it, and it is as exact as the model that it builds.

    Args:
        build: `build(params)` returns a model, by `jax.numpy`. Any other variable is read when the model is made.
        params: A dict, or any pytree, of numbers, lists and arrays. All are parameters, whole numbers too.
        constraints: NumPyro constraints that a fit keeps, by the dotted name of an entry of `params`.

    Example:
        >>> def mirrored(params):
        ...     chain = js.MarkovChain([[0.9, 0.1], [0.1, 0.9]])
        ...     return js.SwitchingAutoregression(chain, mean=params["size"] * jnp.array([[-1], [1]]), noise_cov=[[1]])
        >>> fit = js.fit(js.Parametric(mirrored, {"size": 1.0}), [-5, -3, -4, 4, 5, 3])
        >>> round(float(fit.model.params["size"]), 2), fit.num_parameters
        (4.0, 1)
    """

    _arrays: dict[str, Array]
    _skeleton: Outline = eqx.field(static=True)
    _constraints: ConstraintSet = eqx.field(static=True)
    _rank: int = eqx.field(static=True)  # of the first array, before any batch axis is added
    _functions: Functions = eqx.field(static=True)

    build = given_function("build")

    def __init__(
        self, build: Callable[[Any], Model], params: PyTree, constraints: Mapping[str, "Constraint"] | None = None
    ) -> None:
        if not callable(build) or isinstance(build, Model):
            raise TypeError(
                f"build must be a function that returns a model, not {type(build).__name__}. It comes first."
            )
        self._names, self._origin = UNNAMED, NO_ORIGIN
        self._store_params(jax.tree.map(_as_parameter, params, is_leaf=_is_list_of_numbers), constraints)
        if not self._arrays:
            raise ValueError("params has no number or array. Put in it whatever should be fitted.")
        self._shapes, self._sizes, self._rank = (), (), self._arrays[min(self._arrays)].ndim
        super()._check_values()
        # The first call is on the values themselves, so that the constructors can check them.
        model = _built(build, self._params_as_arrays)
        self._functions = (("build", FrozenFunction.of(build, (self._params_as_arrays,))),)
        if model.batch_shape:
            raise ValueError("build returns a batch of models. Return one, and use jax.vmap over Parametric for many.")
        sizes = {"x": model.state_dim, "y": model.observation_dim, "input": model.input_dim}
        self._sizes, self._names = tuple(sorted((sizes | {"regime": model.num_regimes}).items())), model._names

    @property
    def params(self) -> PyTree:
        """The parameters, in the structure that was given. A single number is a NumPy scalar."""

        def plain(leaf: object) -> object:
            is_number = isinstance(leaf, jax.Array | np.ndarray) and not leaf.ndim and not is_traced(leaf)
            return np.asarray(leaf)[()] if is_number else leaf

        return jax.tree.map(plain, super().params)

    def _argument(self, name: str) -> PyTree:
        return super().params if name == "params" else super()._argument(name)

    @property
    def model(self) -> Any:
        """What `build` returns for these parameters."""
        if (model := self._by_precision.get(("model", has_float64()))) is not None:
            return model
        build: Callable[[Parametric], Model] = Parametric._call
        for _ in self.batch_shape:
            build = jax.vmap(build)
        model = build(self)._named(self._names)
        if is_eager(self):
            check_once(model)
            self._by_precision["model", has_float64()] = model
        return model

    def parts(self) -> Parts:
        return self.model.parts()

    def dependence(self) -> Dependence:
        return self.model.dependence()

    @property  # type: ignore[misc]
    def chain(self) -> Chain:  # type: ignore[override]
        return self.model.chain

    @property
    def num_regimes(self) -> int:
        return self._size("regime")

    @property
    def input_dim(self) -> int:
        return self._size("input")

    @property
    def batch_shape(self) -> Shape:
        first = self._arrays[min(self._arrays)]
        return first.shape[: first.ndim - self._rank]

    @property
    def _params_as_arrays(self) -> PyTree:
        return jax.tree.map(lambda leaf: jnp.asarray(leaf) if eqx.is_array(leaf) else leaf, super().params)

    def _call(self) -> Model:
        return _built(self._argument("build"), self._params_as_arrays)

    @property
    def _resolved(self) -> Model:
        return self.model

    @property
    def _structure(self) -> Structure:
        if (key := ("structure", has_float64())) not in self._by_precision:
            self._by_precision[key] = self.model._structure
        return self._by_precision[key]

    @cached
    def _by_precision(self) -> dict[tuple[str, bool], Any]:
        """What was built. A fit switches float64 on for a while, and what `build` returns then has other types."""
        return {}

    def _spec_of(self, name: str, shape: Shape) -> Spec:
        spec = super()._spec_of(name, shape)
        return spec if spec.constraint is not None else dataclasses.replace(spec, kind=OwnSize())

    def _check_data(self, series: Series, names: Names, first_row: int = 0) -> None:
        self.model._check_data(series, names, first_row)

    @property
    def _takes_text(self) -> bool:
        return self.model._takes_text

    @property
    def _fit_hints(self) -> FitHints:
        return FitHints(features=self.model._fit_hints.features, unlearnable=self._entries_of_the_state)

    def _is_valid(self) -> Bool[Array, ""]:
        return super()._is_valid() & self.model._is_valid()

    def _entries_of_the_state(self) -> dict[str, np.ndarray]:
        """The entries that move only the state's parameters, at a point where no derivative is zero by chance."""
        if not (masks := self.model._fit_hints.unlearnable()):
            return {}
        generator = np.random.default_rng(0)

        def seen(values: dict[str, Array]) -> Array:
            total = jnp.zeros(())
            for entry in self._with(values).model._declared():
                value = entry.array
                total += (value * generator.normal(size=value.shape) * ~np.asarray(masks.get(entry.name, False))).sum()
            return total

        values = {entry.name: np.asarray(entry.value) for entry in self._declared()}
        nearby = {name: (v + 1e-3 * generator.random(v.shape)).astype(v.dtype) for name, v in values.items()}
        return {name: np.asarray(slope) == 0 for name, slope in jax.jit(jax.grad(seen))(nearby).items()}


def _is_list_of_numbers(value: object) -> bool:
    return (
        isinstance(value, list)
        and len(value) > 0
        and all(isinstance(item, int | float) or _is_list_of_numbers(item) for item in value)
    )


@default_promotion()
def _built(build: Callable[[Any], Model], params: PyTree) -> Model:
    model = build(params)
    if not isinstance(model, Model):
        raise TypeError(f"build returned {type(model).__name__}, but must return a jswitch model.")
    return model._resolved


def _as_parameter(value: object) -> object:
    if isinstance(value, bool) or not (isinstance(value, int | list) or eqx.is_array(value)):
        return value
    array = to_numbers("params", value)
    return array.astype(jnp.result_type(float)) if array.dtype.kind in "iu" else array
