"""The kinds of parameter. Each owns its check, its bijection, its floor, its units, its prior and its interval."""

from jswitch.parameters.kinds import numbers
from jswitch.parameters.kinds.covariance import Covariance
from jswitch.parameters.kinds.linear import Level, Slope
from jswitch.parameters.kinds.probabilities import Probabilities


class Kind:
    """What a parameter can be. Its kind tells a fit how to move it, and where it could collapse.

    The last seven are numbers that follow a column of y: the only one, or with a last dimension `"y"` each its own.

    Attributes:
        LEVEL: A vector in the units of its dimension, such as a mean.
        SLOPE: A matrix from the units of its last dimension to those of the one before.
        COVARIANCE: A covariance matrix. A fit keeps it above a floor.
        PROBABILITIES: Numbers that sum to 1 along the last axis.
        NUMBER: Numbers without units, within any `constraint`.
        LOCATION: A number in the column's units.
        SCALE: A positive number that acts as a standard deviation. A fit keeps it above a floor.
        SIZE: A positive number that grows with the column's values, such as a mean count.
        RATE: A positive number that falls with the column's values.
        CONCENTRATION: A positive number that grows without bound as the law narrows. A fit keeps it under a ceiling.
        DEGREES_OF_FREEDOM: A positive number that grows without bound as the law nears a simpler one.
        ANGLE: A number in radians.
    """

    LEVEL = Level()
    SLOPE = Slope()
    COVARIANCE = Covariance()
    PROBABILITIES = Probabilities()
    NUMBER = numbers.Number()
    LOCATION = numbers.Location()
    SCALE = numbers.StandardDeviation()
    SIZE = numbers.Size()
    RATE = numbers.Rate()
    CONCENTRATION = numbers.Concentration()
    DEGREES_OF_FREEDOM = numbers.DegreesOfFreedom()
    ANGLE = numbers.Angle()
