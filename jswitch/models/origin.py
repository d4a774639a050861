"""Where a model's values came from, as far as a fit must know: from `from_data`, or from a fit that set their scale."""

import dataclasses
import functools
import hashlib
import inspect
import itertools
import pickle
from collections.abc import Callable, Container, Iterable, Mapping
from typing import Any, NamedTuple, TypeVar

import jax
import numpy as np
from jaxtyping import PyTree

from jswitch.chains.base import Chain
from jswitch.habits import refuse_foreign_keywords
from jswitch.limits import is_key
from jswitch.models.hints import Masks
from jswitch.parameters.component import Component, inputs_named, read_regressors
from jswitch.series.arrays import Table, is_traced
from jswitch.series.data import Series
from jswitch.series.keywords import Data
from jswitch.series.scored import shares_seen

Builder = TypeVar("Builder", bound=Callable)
SomeModel = TypeVar("SomeModel", bound=Component)


class Recipe(NamedTuple):
    """A call of `from_data` without its data, by which the same kind of start can be made from other rows."""

    build: Callable[..., Any]
    options: dict[str, Any]
    data_keywords: tuple[str, ...]

    def start(self, data: Mapping[str, Table]) -> Any:
        return self.build(**self.options, **{name: data[name] for name in data.keys() & self.data_keywords})


@dataclasses.dataclass(frozen=True)
class Origin:
    """A static field of a model, which holds for as long as the model's values have this digest.

    All origins compare equal, so that one compiles nothing, and a start has the structure of any other model.

    Attributes:
        recipe: For a guess from `from_data`, how to make it from other rows, if that is known.
        anchors: For a fitted model, the entries that were held to set its state's scale. A guess has `None`.
    """

    digest: bytes | None = dataclasses.field(default=None, compare=False, repr=False)
    recipe: Recipe | None = dataclasses.field(default=None, compare=False, repr=False)
    anchors: Masks | None = dataclasses.field(default=None, compare=False, repr=False)

    def describes(self, model: PyTree) -> bool:
        return self.digest is not None and self.digest == _digest(model)

    def __reduce__(self) -> tuple[type, tuple[bytes | None, Recipe | None, Masks | None]]:
        try:
            pickle.dumps(self.recipe)
        except (AttributeError, TypeError, pickle.PicklingError):  # an option is a local function
            return Origin, (self.digest, None, self.anchors)
        return Origin, (self.digest, self.recipe, self.anchors)


NO_ORIGIN = Origin()


def as_guess(model: SomeModel, recipe: Recipe | None) -> SomeModel:
    """A copy that is marked as a guess."""
    return model if is_traced(model) else model._setting(_origin=Origin(_digest(model), recipe))


def as_anchored(model: SomeModel, anchors: Masks) -> SomeModel:
    """A copy of a fitted model, of which the next fit holds these entries again."""
    return model._setting(_origin=Origin(_digest(model), None, anchors) if anchors else NO_ORIGIN)


def anchors_of(model: Any, series: Series) -> Masks:
    """The entries that set the scale of a state which is never recorded. A model of the user's own values has none."""
    if not model._origin.describes(model):
        return {}
    return model._origin.anchors or model._fit_hints.anchors(shares_seen(series))


def recipe_of(model: Any) -> Recipe | None:
    """How a model was made from data, if it still has those values."""
    return model._origin.recipe if model._is_guess else None


def start_from_data(from_data: Builder) -> Builder:
    """Mark what a classmethod `from_data(cls, y, ...)` returns as a guess. Put it under `@classmethod`.

    `fit` then searches beyond that start by default, and `fit_each` and `backtest` make it again from each series.
    Its data arguments must have the names that `log_likelihood` gives them.
    """
    signature = inspect.signature(from_data)
    of_class, of_y = list(signature.parameters)[:2]

    @functools.wraps(from_data)
    def marking(*arguments: object, **keywords: object) -> object:
        refuse_foreign_keywords(keywords.keys() - signature.parameters.keys())
        start = from_data(*arguments, **keywords)
        options = signature.bind(*arguments, **keywords).arguments
        cls, _ = options.pop(of_class), options.pop(of_y)
        given = [name for name in Data.__annotations__ if options.pop(name, None) is not None]
        given = [name for name in given if name != "groups"]
        # Later rows come as a batch of arrays, which have no names.
        options = _by_number(options, start, cls._specs())
        if "times" in signature.parameters and "chain" in signature.parameters and start.chain._reads_time:
            options["chain"] = options.get("chain") or type(start.chain)
        takes = dict.fromkeys([of_y, *given, *sorted({"lengths", "times"} & signature.parameters.keys())])
        return as_guess(start, Recipe(getattr(cls, from_data.__name__), options, tuple(takes)))

    return marking  # type: ignore[return-value]


def _by_number(options: dict[str, Any], start: Any, parameters: Container[str]) -> dict[str, Any]:
    """The options of `from_data`, with the numbers of any inputs that they name."""
    inputs, chain, found = start._names.inputs, options.get("chain"), dict(options)
    if options.get("regressors") is not None:
        found["regressors"] = read_regressors(options["regressors"], inputs)
    if inputs and isinstance(switching := options.get("switching"), Iterable):
        wanted = [switching] if isinstance(switching, str) else list(switching)
        each = ([one] if one in parameters else inputs_named(str(one), inputs) or [one] for one in wanted)
        found["switching"] = tuple(itertools.chain.from_iterable(each))
    if options.get("family") is not None and isinstance(getattr(start, "family", None), str):
        found["family"] = start.family  # by its name, which a file can hold
    if isinstance(chain, functools.partial) and chain.keywords.get("regressors") is not None:
        found["chain"] = functools.partial(chain, regressors=start.chain.regressors)
    elif isinstance(chain, Chain) and chain._named_regressors:
        found["chain"] = start.chain
    return found


def _digest(model: PyTree) -> bytes:
    """Of its values, whatever their precision and wherever they lie."""
    digest = hashlib.sha256()
    for leaf in jax.tree.leaves(model):
        values = np.asarray(jax.random.key_data(leaf) if is_key(leaf) else leaf, np.float64)
        digest.update(repr(values.shape).encode() + values.tobytes())
    return digest.digest()
