"""How much loads on cells and mesh lines can raise the solution of -d_1 e_xx - d_2 e_yy + c e.

Green's function is the time integral of exp(-c t) times a product of two heat kernels on an
interval. Each kernel has mass at most 1 and a known height, which is all that is used here.
docs/explanation/bounds-2d.md has the argument.
"""

import math
from collections.abc import Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from layergrid.grid import Floats

_STEEPEST = 2 / math.sqrt(2 * math.pi * math.e)

# Heuristics. They choose the times of an upper sum, which is a bound for any times.
_LONG_STEP, _SHORT_STEP = 16, 2
_NEGLIGIBLE = 0.02


class Direction:
    """One axis of the rectangle.

    Args:
        diffusion: d.
        bands: The widths of the bands into which each cell is cut, indexed by cell.
        closed: Whether u is given at its two ends.
    """

    def __init__(self, diffusion: float, bands: Floats, closed: tuple[bool, bool]) -> None:
        self.diffusion, self.widths, self._closed = diffusion, bands.ravel(), any(closed)
        self.length = float(bands.sum())
        self.decay = diffusion * (sum(closed) * math.pi / (2 * self.length)) ** 2
        ends = (
            np.append(0, np.cumsum(self.widths)),
            np.append(np.cumsum(self.widths[::-1])[::-1], 0),
        )
        left, right = (
            e if c else np.full_like(e, np.inf) for e, c in zip(ends, closed, strict=True)
        )
        # How far each band, and each line between cells, is at most from a closed end.
        self._bands = np.minimum(left[1:], right[:-1])
        self._lines = np.minimum(left, right)[:: bands.shape[1]]

    def robin_rate(self, transfer: float) -> float:
        """1/max φ, where -d φ'' = 1, with φ' = 0 at one end and d φ' + α φ = 0 at the other.

        If z is the response with this reaction, z + max(z) φ/max(φ) is a barrier with none.
        """
        return transfer / (self.length * (1 + transfer * self.length / (2 * self.diffusion)))

    def height(self, time: float) -> float:
        """A bound on the heat kernel, which falls at least like exp(-decay * time)."""
        peak = 1 / math.sqrt(math.pi * self.diffusion) / math.sqrt(time)
        return ((1 + self._closed) / self.length + peak) * math.exp(-self.decay * time)

    def limits(self, time: float) -> tuple[Floats, Floats]:
        """Bounds on the kernel's mass in each band and on its height at each line, from now on."""
        height, slope = self.height(time), _STEEPEST / self.diffusion / time
        in_bands, on_lines = (np.minimum(height, slope * far) for far in (self._bands, self._lines))
        return in_bands * self.widths, on_lines


class Loads(NamedTuple):
    """Upper bounds on a residual.

    Attributes:
        areas: On each product of two bands.
        lines: Per length on each line x = x_i, by band in y; and the same for the lines y = y_j.
    """

    areas: Floats
    lines: Sequence[Floats]


class _Heaviest:
    """For each row of loads f: the maximum of Σ m_k f_k, over 0 <= m_k <= M_k with Σ m_k <= 1.

    The greedy solution of this fractional knapsack problem fills the largest loads first.
    """

    def __init__(self, loads: Floats) -> None:
        self._order = np.argsort(-loads, axis=-1)
        self._drops = -np.diff(np.take_along_axis(loads, self._order, axis=-1), append=0)

    def __call__(self, masses: Floats) -> Floats:
        covered = masses.take(self._order)
        np.cumsum(covered, axis=-1, out=covered)
        return np.einsum("...k,...k->...", self._drops, np.minimum(covered, 1, out=covered))


class Green(NamedTuple):
    """Green's function for a constant `reaction` >= 0, times a factor."""

    x: Direction
    y: Direction
    reaction: float
    factor: float = 1.0

    @property
    def rate(self) -> float:
        """The least eigenvalue."""
        return self.reaction + self.x.decay + self.y.decay

    def __call__(self, loads: Loads) -> float:
        """A bound on the solution for these loads."""
        if not any(part.any() for part in (loads.areas, *loads.lines)):
            return 0.0
        return self.factor * _Response(self, loads).total() if self.rate else math.inf


class _Response:
    """The integral of exp(-c t) F(t), where F, the most that the kernels collect, falls with t."""

    def __init__(self, green: Green, loads: Loads) -> None:
        self._green, (x, y, *_) = green, green
        self._rows, self._on_x, self._on_y = map(_Heaviest, (loads.areas, *loads.lines))
        self._peak = float(loads.areas.max())
        self._line_peaks = [float(lines.max(axis=1).sum()) for lines in loads.lines]
        on_lines = (loads.lines[0] @ y.widths).sum() + (loads.lines[1] @ x.widths).sum()
        self._weight = float(x.widths @ loads.areas @ y.widths + on_lines)
        self._collected: dict[float, float] = {}

    def total(self) -> float:
        """An upper sum, on times that are added where its gap to the lower sum is widest."""
        first = last = 1 / self._green.rate
        while first > 1e-290 and self._before(first) > _NEGLIGIBLE * self._at_least(first):
            first /= _LONG_STEP
        while self._after(last) > _NEGLIGIBLE * self._at_least(last):
            last += 1 / self._green.rate
        self._collect(first)
        while True:
            steps = list(pairwise(sorted(self._collected.items())))
            upper = sum(high * self._between(a, b) for (a, high), (b, _) in steps)
            gaps = [
                ((high - low) * self._between(a, b), math.sqrt(a) * math.sqrt(b))
                for (a, high), (b, low) in steps
                if b > 1.01 * _SHORT_STEP * a
            ]
            if not gaps or not max(gaps)[0] > 2 * _NEGLIGIBLE * upper:
                return self._before(first) + upper + self._after(last)
            self._collect(max(gaps)[1])

    def _collect(self, time: float) -> float:
        if time not in self._collected:
            (in_x, at_x), (in_y, at_y) = self._green.x.limits(time), self._green.y.limits(time)
            on_lines = at_x @ self._on_x(in_y) + at_y @ self._on_y(in_x)
            self._collected[time] = float(_Heaviest(self._rows(in_y))(in_x) + on_lines)
        return self._collected[time]

    def _at_least(self, time: float) -> float:
        """A lower bound on the integral, from this time and all that were tried before."""
        self._collect(time)
        return max(amount * self._between(0, t) for t, amount in self._collected.items())

    def _between(self, start: float, stop: float) -> float:
        """The integral of exp(-c t)."""
        c, step = self._green.reaction, stop - start
        return math.exp(-c * start) * (-math.expm1(-c * step) / c if c else step)

    def _before(self, time: float) -> float:
        """The integral up to a time, from the kernels' masses and the integrals of the heights."""
        return time * self._peak + sum(
            2 * (time / a.length + math.sqrt(time / math.pi) / math.sqrt(a.diffusion)) * peak
            for a, peak in zip((self._green.x, self._green.y), self._line_peaks, strict=True)
        )

    def _after(self, time: float) -> float:
        """The integral from a time on, as the heights decay, or else the reaction's factor."""
        (x, y, c, _), amount = self._green, self._collect(time)
        by_heights = self._weight * x.height(time) * y.height(time) / self._green.rate
        return math.exp(-c * time) * min(by_heights, amount / c if c else math.inf)
