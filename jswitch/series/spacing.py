"""How a model takes the time between rows, and what to say when rows that it takes as even are not."""

import enum

import numpy as np
from jaxtyping import Bool, Float

# A step that is within this share of the usual one is as good as even: a month's length, or a sensor's jitter.
_JITTER = 0.25
_UNITS_IN_A_DAY = {"days": 1, "hours": 24, "minutes": 24 * 60, "seconds": 24 * 60 * 60}
_TO_FOLLOW = "pass times= to a model that follows them, such as one with a ContinuousTimeChain"


class Spacing(enum.Enum):
    EVEN = enum.auto()  # it takes the rows as evenly spaced
    OWN = enum.auto()  # its parameters have a value for each step, which may well stand for that step's length
    READ = enum.auto()  # it reads the time since the row before
    OPEN = enum.auto()  # it is yet to be made, and will read `times` if they are given and uneven


def is_uneven(gaps: Float[np.ndarray, " steps"], usual: float) -> Bool[np.ndarray, " steps"]:
    return abs(gaps - usual) > _JITTER * usual


def about_uneven_rows(gaps: Float[np.ndarray, " steps"], in_days: bool) -> str:
    shortest, longest = (_in_words(gap) if in_days else f"{gap:.3g}" for gap in (gaps.min(), gaps.max()))
    return (
        f"has rows from {shortest} to {longest} apart, but the model takes them as evenly spaced. Put them on a "
        f"regular grid, with NaN where there is no data; or {_TO_FOLLOW}."
    )


def about_missing_dates(count: int, first: object) -> str:
    return (
        f"lacks {count} date(s) of its regular calendar, from {first} on, so the rows on either side count as "
        f"neighbours. Give each missing date a row of NaN, with asfreq or reindex; or {_TO_FOLLOW}."
    )


def _in_words(days: float) -> str:
    unit = next((unit for unit, count in _UNITS_IN_A_DAY.items() if days * count >= 2), "seconds")
    return f"{days * _UNITS_IN_A_DAY[unit]:.3g} {unit}"
