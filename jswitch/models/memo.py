"""What one model object remembers beside its pytree, where no program can depend on it."""

import dataclasses
import functools
import inspect
from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, NamedTuple, TypeVar

import numpy as np

from jswitch.habits import refuse_foreign_keywords
from jswitch.models.structure import Structure
from jswitch.parameters.component import read_regressors
from jswitch.series.arrays import Table
from jswitch.series.keywords import Data

if TYPE_CHECKING:
    from jswitch.models.base import Model


Builder = TypeVar("Builder", bound=Callable)


class Recipe(NamedTuple):
    """A call of `from_data` without its data, by which the same kind of start can be made from other rows."""

    build: Callable[..., "Model"]
    data_keywords: tuple[str, ...]

    def start(self, data: Mapping[str, Table]) -> "Model":
        return self.build(**{name: values for name, values in data.items() if name in self.data_keywords})


def keeps_recipe(from_data: Builder) -> Builder:
    signature = inspect.signature(from_data)

    @functools.wraps(from_data)
    def keeping(*arguments: object, **keywords: object) -> "Model":
        refuse_foreign_keywords(keywords)
        start = from_data(*arguments, **keywords)
        options = signature.bind(*arguments, **keywords).arguments
        cls, _ = options.pop("cls"), options.pop("y")
        given = tuple(name for name in Data.__annotations__ if options.pop(name, None) is not None)
        if options.get("regressors") is not None:
            # Later rows come as arrays, which have no names.
            options["regressors"] = read_regressors(options["regressors"], start._names.inputs)
        start._memo.recipe = Recipe(functools.partial(cls.from_data, **options), ("y", "lengths", *given))
        return start

    return keeping  # type: ignore[return-value]


@dataclasses.dataclass
class Memo:
    structure: Structure | None = None
    is_checked: bool = False
    is_guess: bool = False  # it came from `from_data`
    anchors: dict[str, np.ndarray] | None = None  # what the fit that made it held, to set the scale of its state
    has_noise: bool | None = None  # in every direction of the observations
    largest_y: np.ndarray | None = None  # in each column, beside whose noise float32 keeps enough digits
    recipe: Recipe | None = None
    built: "Model | None" = None  # for a `Parametric`
    has_float64: bool | None = None  # when that was built


class Remembering:
    # In a slot, since Equinox takes anything in `__dict__` for a part of the pytree's structure.
    __slots__ = ("_kept",)

    @property
    def _memo(self) -> Memo:
        if not hasattr(self, "_kept"):
            object.__setattr__(self, "_kept", Memo())
        return self._kept  # type: ignore[attr-defined]

    def __getstate__(self) -> tuple[dict[str, object], Memo]:
        return vars(self), Memo(is_guess=self._memo.is_guess, anchors=self._memo.anchors)

    def __setstate__(self, state: tuple[dict[str, object], Memo]) -> None:
        vars(self).update(state[0])
        object.__setattr__(self, "_kept", state[1])
