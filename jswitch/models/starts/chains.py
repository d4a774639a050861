"""The chain of a start: the user's own, or one of the class that they ask for, made from the data."""

import functools
from collections.abc import Callable, Mapping
from types import MappingProxyType
from typing import Any, NamedTuple, TypeAlias

from jswitch.chains.base import Chain, ChainSketch
from jswitch.chains.continuous_time import ContinuousTimeChain
from jswitch.chains.input_driven import InputDrivenChain
from jswitch.chains.markov import MarkovChain
from jswitch.chains.state_driven import StateDrivenChain
from jswitch.limits import UnsupportedError, check_count
from jswitch.series.spacing import Spacing
from jswitch.series.tables import Labels

# A chain; or its class, which `functools.partial` may give some of its arguments; or `None` to suit the data.
ChainChoice: TypeAlias = Chain | Callable[..., Chain] | None
_WITH_A_START = MarkovChain, InputDrivenChain, StateDrivenChain, ContinuousTimeChain


class ChainPlan(NamedTuple):
    """A `ChainChoice`, as it was read. With neither a chain nor a class, the data decides."""

    given: Chain | None = None
    kind: type[Chain] | None = None
    options: Mapping[str, Any] = MappingProxyType({})
    takes_inputs: bool = False  # whether they are for the chain, since nothing else would read them

    @classmethod
    def of(cls, choice: ChainChoice, takes_inputs: bool = False) -> "ChainPlan":
        if choice is None or isinstance(choice, Chain):
            return cls(choice, takes_inputs=takes_inputs)
        is_partial = isinstance(choice, functools.partial) and not choice.args
        kind, options = (choice.func, choice.keywords) if is_partial else (choice, {})  # type: ignore[attr-defined]
        if not any(kind is known for known in _WITH_A_START):
            raise TypeError(
                f"chain is {choice!r}. Pass a chain, such as MarkovChain(matrix); or to start one from the data, one "
                f"of the classes {', '.join(known.__name__ for known in _WITH_A_START)}, with any keywords by "
                "functools.partial."
            )
        return cls(None, kind, options, takes_inputs or kind is InputDrivenChain or "regressors" in options)  # type: ignore[arg-type]

    @property
    def is_open(self) -> bool:
        return self.given is None and self.kind is None

    @property
    def spacing(self) -> Spacing:
        if self.given is not None:
            return Spacing.OWN if self.given._reads_time or self.given._varies_with_time else Spacing.EVEN
        return Spacing.OPEN if self.kind is None else Spacing.READ if self.kind._reads_time else Spacing.EVEN

    def num_regimes(self, asked: int) -> int:
        return check_count("num_regimes", asked) if self.given is None else self.given.num_regimes

    def chain(self, sketch: ChainSketch, inputs: Labels | None, is_uneven: bool) -> Chain:
        """`sketch` counts all the inputs that there are."""
        if self.given is not None:
            return self.given._for_inputs(inputs, may_widen=True)
        sketch = sketch if self.takes_inputs else sketch._replace(num_inputs=0)
        if not sketch.num_inputs and (self.kind is InputDrivenChain or self.options.get("regressors")):
            raise ValueError("inputs is missing, but the chain is to be driven by some. Pass inputs=.")
        if self.kind is StateDrivenChain and not sketch.state_dim:
            raise UnsupportedError(
                "chain is to be driven by the state, but this model has none, or none to start from. Pass states= if "
                "it takes them, or use another chain."
            )
        suited = ContinuousTimeChain if is_uneven else InputDrivenChain if sketch.num_inputs else MarkovChain
        return (self.kind or suited)._from_sketch(sketch, **self.options)._for_inputs(inputs, may_widen=True)
