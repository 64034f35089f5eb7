"""Modified Bessel functions without their exponential factor, so that quotients can be enclosed."""

from typing import NamedTuple

import numpy as np

from layerfem.expressions.arithmetic import Array
from layerfem.expressions.intervals import INTERVALS, Interval

_SLACK = 1e-9  # Far above the error of SciPy's scaled functions.
_FAR = 1e9  # SciPy ends here, and the first asymptotic term is right to (1 + order^2)/x.


class Scaled(NamedTuple):
    """(i I + k K) exp(-z), or k K exp(z) if i is 0, for an order >= 0 and Re z > 0."""

    order: float
    i: float
    k: float

    def in_intervals(self, x: Interval) -> Interval:
        """Enclosures on the real line.

        K exp(x) falls. With g = I exp(-x): x g rises, g/x^order falls, and g is below that of I_0.
        """
        low, high = np.maximum(x.low, 0.0), x.high
        slack = _SLACK + (1 + self.order**2) / _FAR * (high > _FAR)
        own = Interval(_kve(self.order, high) * (1 - slack), _kve(self.order, low) * (1 + slack))
        if not self.i:
            return INTERVALS.mul(Interval.point(self.k), own)
        first, last, ratio = _ive(self.order, low), _ive(self.order, high), high / low
        least = np.fmax(first / ratio, last / ratio**self.order) * (1 - slack)
        most = np.fmin(first * ratio**self.order, _ive(0, low)) * (1 + slack)
        rest = abs(self.k) * own.high * np.exp(-2 * low) if self.k else 0.0
        return Interval(self.i * least - rest, self.i * most + rest)

    def steepness(self, x: Interval, _: Array) -> Array:
        """A bound of the derivative for Re z in x, by Cauchy's estimate on discs of half Re z.

        By their integrals, |K e^z| is at most its value at Re z, and |I e^-z| at most that of
        I_0 e^-x + K_0 e^-x/pi.
        """
        half = np.maximum(x.low, 0.0) / 2
        size, decay = abs(self.k) * _kve(self.order, half) if self.k else 0.0, np.exp(-2 * half)
        if self.i:
            size = size * decay + self.i * (_ive(0, half) + _kve(0, half) * decay / np.pi)
        return np.fmin(1.01 * size / half, np.inf)


class FarField(NamedTuple):
    """For z > 0: f(z) = z^power m(w) exp(w) with w = z^rate/rate, or with exp(-w) if m has no I.

    Attributes:
        parity: f(-z)/f(z), or 0 if there is no such symmetry.
    """

    mantissa: Scaled
    power: float = 0.0
    rate: float = 1.0
    parity: int = 0


def _ive(order: float, x: Array) -> Array:
    from scipy.special import ive  # Takes as long to import as DOLFINx; few problems need it.

    return np.where(x > _FAR, (2 * np.pi * x) ** -0.5, ive(order, np.minimum(x, _FAR)))


def _kve(order: float, x: Array) -> Array:
    from scipy.special import kve

    return np.where(x > _FAR, (2 / np.pi * x) ** -0.5, kve(order, np.minimum(x, _FAR)))
