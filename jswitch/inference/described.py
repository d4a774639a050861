"""NumPy arrays that remember what they are about."""

from typing import Any, Self

import numpy as np

from jswitch.series.arrays import Values


class DescribedArray(np.ndarray):
    """Indexing it, or computing with it, gives a plain array."""

    @classmethod
    def _of(cls, values: Values, **facts: object) -> Self:
        array = np.array(values).view(cls)
        vars(array).update(facts)
        return array

    def __array_finalize__(self, source: object) -> None:
        vars(self).update(getattr(source, "__dict__", {}) if isinstance(source, DescribedArray) else {})

    def __array_wrap__(self, array: np.ndarray, context: object = None, return_scalar: bool = False) -> Any:
        return np.asarray(array)[()] if return_scalar else np.asarray(array)

    def __getitem__(self, index: Any) -> Any:
        return np.asarray(self)[index]

    def __repr__(self) -> str:
        return repr(np.asarray(self))

    def __reduce__(self) -> tuple:
        return _rebuilt, (type(self), np.asarray(self), vars(self))


def _rebuilt(cls: type[DescribedArray], values: np.ndarray, facts: dict[str, object]) -> DescribedArray:
    return cls._of(values, **facts)
