"""How much loads on cells and mesh lines can raise the solution of -d_1 e_xx - d_2 e_yy + c e.

Green's function is the time integral of exp(-c t) times a product of two heat kernels on an
interval. Each kernel has mass at most 1 and a known height, which is all that is used here.
docs/explanation/bounds-2d.md has the argument.
"""

import math
from typing import NamedTuple

import numpy as np

from layergrid.grid import Floats

_STEEPEST = 2 / math.sqrt(2 * math.pi * math.e)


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
    lines: tuple[Floats, Floats]


class _Heaviest:
    """For each row of loads f: the maximum of Σ m_k f_k, over 0 <= m_k <= M_k with Σ m_k <= 1.

    The greedy solution of this fractional knapsack problem fills the largest loads first.
    """

    def __init__(self, loads: Floats) -> None:
        self._order = np.argsort(-loads, axis=-1)
        self._drops = -np.diff(np.take_along_axis(loads, self._order, axis=-1), append=0)

    def __call__(self, masses: Floats) -> Floats:
        covered = np.cumsum(masses[self._order], axis=-1)
        return np.einsum("...k,...k->...", self._drops, np.minimum(covered, 1, out=covered))


def response(x: Direction, y: Direction, reaction: float, loads: Loads) -> float:
    """A bound on the solution for these loads and a constant `reaction` >= 0."""
    rate = reaction + x.decay + y.decay
    rows, on_x, on_y = map(_Heaviest, (loads.areas, *loads.lines))
    time = 1e-4 * min(1 / rate, *(a.widths.min() ** 2 / a.diffusion for a in (x, y)))
    time = max(time, 1e-300)
    total = float(time * loads.areas.max())
    for a, lines in zip((x, y), loads.lines, strict=True):
        heights = 2 * time / a.length + 2 * math.sqrt(time / (math.pi * a.diffusion))
        total += heights * lines.max(axis=1).sum()
    weight = x.widths @ loads.areas @ y.widths
    weight += (loads.lines[0] @ y.widths).sum() + (loads.lines[1] @ x.widths).sum()
    while True:
        left = math.exp(-reaction * time)
        remainder = weight * x.height(time) * y.height(time) * left / rate
        if not remainder > 1e-2 * total:
            return float(total + remainder)
        (in_x, at_x), (in_y, at_y) = x.limits(time), y.limits(time)
        collected = float(_Heaviest(rows(in_y))(in_x) + at_x @ on_x(in_y) + at_y @ on_y(in_x))
        step = min(time, 1 / rate)
        total += collected * left * (-math.expm1(-reaction * step) / reaction if reaction else step)
        time += step
